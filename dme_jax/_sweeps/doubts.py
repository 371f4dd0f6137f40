"""Which of a sweep's members cannot be trusted, for its warning and for its picture."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._prediction.error import TOLERATED
from .._prediction.orders import DOUBTFUL
from .kernel import ORDER_ERROR

if TYPE_CHECKING:
    import xarray as xr

VERDICTS = (ORDER_ERROR, "error", "variance_error", "past_limits")  # One for each member.


class Doubt(NamedTuple):
    """Some members, a few words for a legend, and a warning with room for their count."""

    members: Bool[np.ndarray, "*members"]
    reason: str
    warning: str


def doubts(dataset: "xr.Dataset") -> list[Doubt]:
    """Those that apply to any member, as far as the dataset has the variables to tell."""
    known = {name: dataset[name].to_numpy() for name in VERDICTS if name in dataset}
    found, solved = [], dataset["ok"].to_numpy() if known and "ok" in dataset else True
    if ORDER_ERROR in known:
        warning = (
            "In {count} members the adaptive method's two orders do not agree. See `order_error`, "
            'and use predict(), which raises the order, or method="diffusion".'
        )
        found.append(Doubt(solved & ~(known[ORDER_ERROR] <= DOUBTFUL), "not converged", warning))
    if checked := [known[name] for name in ("error", "variance_error") if name in known]:
        errors = np.max(checked, axis=0)
        reason = f"more than {TOLERATED:.0%}"
        warning = (
            "In {count} of {size} members the {method} method is off from the exact diffusion by "
            f"{reason}, and at worst by {np.nanmax(errors, initial=0):.0%}. See `error` and "
            '`variance_error`, or use method="diffusion".'
        )
        found.append(Doubt(errors > TOLERATED, f"off by {reason}", warning))
        warning = "The error of {count} members is unknown: the exact diffusion failed."
        found.append(Doubt(solved & np.isnan(errors), "of unknown error", warning))
    if "past_limits" in known:
        warning = (
            "{count} of {size} members are past the limits of the closure for stabilising "
            "selection or selection on individuals. See `past_limits`, and use simulate() for "
            "those."
        )
        found.append(Doubt(known["past_limits"], "past the closure's limits", warning))
    return [doubt for doubt in found if doubt.members.any()]


def warning_of(dataset: "xr.Dataset", method: str) -> str:
    """Empty if there is no doubt."""
    return " ".join(
        warning.format(count=members.sum(), size=members.size, method=method)
        for members, _, warning in doubts(dataset)
    )
