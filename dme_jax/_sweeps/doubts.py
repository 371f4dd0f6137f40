"""Which of a sweep's members cannot be trusted, for its warning and for its picture."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._prediction.error import TOLERATED
from .._prediction.orders import DOUBTFUL
from .kernel import ORDER_ERROR

if TYPE_CHECKING:
    import xarray as xr


class Doubt(NamedTuple):
    """Some members, a few words for a legend, and a warning with room for their count."""

    members: "xr.DataArray"
    reason: str
    warning: str


def doubts(dataset: "xr.Dataset") -> list[Doubt]:
    """Those that apply to any member, as far as the dataset has the variables to tell."""
    found, solved = [], dataset.get("ok", True)
    if ORDER_ERROR in dataset:
        warning = (
            "In {count} members the adaptive method's two orders do not agree. See `order_error`, "
            'and use predict(), which raises the order, or method="diffusion".'
        )
        found.append(Doubt(solved & ~(dataset[ORDER_ERROR] <= DOUBTFUL), "not converged", warning))
    if checked := [dataset[name] for name in ("error", "variance_error") if name in dataset]:
        errors: Any = functools.reduce(np.maximum, checked)
        reason = f"more than {TOLERATED:.0%}"
        warning = (
            "In {count} of {size} members the {method} method is off from the exact diffusion by "
            f"{reason}, and at worst by {errors.fillna(0).max().item():.0%}. See `error` and "
            '`variance_error`, or use method="diffusion".'
        )
        found.append(Doubt(errors > TOLERATED, f"off by {reason}", warning))
        warning = "The error of {count} members is unknown: the exact diffusion failed."
        found.append(Doubt(solved & errors.isnull(), "of unknown error", warning))
    if "past_limits" in dataset:
        warning = (
            "{count} of {size} members are past the limits of the closure for stabilising "
            "selection or selection on individuals. See `past_limits`, and use simulate() for "
            "those."
        )
        found.append(Doubt(dataset["past_limits"], "past the closure's limits", warning))
    return [doubt for doubt in found if doubt.members.any()]


def warning_of(dataset: "xr.Dataset", method: str) -> str:
    """Empty if there is no doubt."""
    return " ".join(
        warning.format(count=members.sum().item(), size=members.size, method=method)
        for members, _, warning in doubts(dataset)
    )
