"""How a fit was made: what a report needs to describe it and to repeat it."""

import platform
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

_LIBRARIES = ("dme_jax", "jax", "diffrax", "equinox", "optax", "numpy", "scipy")
OWN_OPTIMIZER = "own"  # In place of the name of an optimiser that was given as an object.

# How an approximate method compared with the exact diffusion, or "" if the method was exact.
Check = Literal["", "passed", "failed", "replaced"]


class Procedure(NamedTuple):
    """What was asked of `fit` beyond its specification, and what then ran. It is plain data.

    Attributes:
        versions: Of Python and the libraries that had been loaded.
        options: `method`, `refine`, `optimizer` and `shared_founders`, as a model file has them.
            A fit from a file of format 1 or 2 has none, and nothing below is known of it.
        check: The outcome of the check of the approximation.
        profiled: The parameters whose intervals are from their profile likelihood.
        is_restricted: Whether intervals came from the restricted likelihood (REML).
        blocks: The blocks of the genome from which the errors came, after any merging.
    """

    versions: Mapping[str, str] = {}
    options: Mapping[str, Any] = {}
    check: Check = ""
    profiled: Sequence[str] = ()
    is_restricted: bool = False
    blocks: int = 0


def loaded_versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return loaded | {"Python": platform.python_version()}
