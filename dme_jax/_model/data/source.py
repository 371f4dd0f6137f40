"""A sample of the population that migrants come from."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..numbers import FREQUENCY, Domain, as_numbers

PerLocus = Float[np.ndarray, "*loci"]

_COPIES = Domain("a number of gene copies, 0 or more, or math.inf", lower=0, allows_infinity=True)


def _per_locus(name: str, values: Any, shape: tuple[int, ...]) -> PerLocus:
    numbers = np.asarray(as_numbers(name, values))
    if numbers.shape not in ((), shape):
        loci = f"{shape[0]} loci" if shape else "one locus"
        raise ValueError(
            f"{name} has shape {numbers.shape}, but `frequency` is of {loci}. The source is the "
            f"same at all times, so give one number{' for each locus' * bool(shape)}."
        )
    return np.broadcast_to(numbers, shape)


def as_source_sample(
    frequency: Any, sample_size: Any, counted: Float[np.ndarray, "times *loci"] | None
) -> tuple[PerLocus, PerLocus] | tuple[None, None]:
    """The source's checked frequency and gene copies, at each locus of the series `counted`.

    Where the source has no sample they are NaN and 0.
    """
    if frequency is None and sample_size is None:
        return None, None
    if frequency is None or sample_size is None:
        raise ValueError(
            "A sample of the source needs `source_frequency` and `source_sample_size`. Give both, "
            "with a size of math.inf for a frequency that is known exactly."
        )
    if counted is None:
        raise ValueError(
            "source_frequency goes with allele counts. Give `frequency` and `sample_sizes` too, or "
            "describe the source in the model's Migration."
        )
    p = _per_locus("source_frequency", frequency, counted.shape[1:])
    copies = _per_locus("source_sample_size", sample_size, counted.shape[1:])
    is_missing = np.isnan(p) | (copies == 0)
    FREQUENCY.check("source_frequency", np.where(np.isnan(p), 0.5, p))
    _COPIES.check("source_sample_size", np.where(is_missing, 0.0, copies))
    p, copies = np.where(is_missing, np.nan, p), np.where(is_missing, 0.0, copies)
    p.flags.writeable = copies.flags.writeable = False
    return p, copies
