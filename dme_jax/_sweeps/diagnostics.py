"""Diagnostics of a sweep: the members that are unreliable, for its warning and its plot."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool

from .._prediction.error import TOLERATED
from .._prediction.orders import DOUBTFUL
from .kernel import ORDER_ERROR

if TYPE_CHECKING:
    import xarray as xr

CHECKS = (ORDER_ERROR, "error", "variance_error", "past_limits")  # Variables of a member.


class Diagnostic(NamedTuple):
    """The members that fail one check, its label in a legend, and a format for its warning."""

    members: Bool[np.ndarray, "*members"]
    reason: str
    warning: str


def diagnostics(dataset: "xr.Dataset") -> list[Diagnostic]:
    """The checks that any member fails, among those whose variables the dataset has."""
    known = {name: dataset[name].to_numpy() for name in CHECKS if name in dataset}
    found, solved = [], dataset["ok"].to_numpy() if known and "ok" in dataset else True
    if ORDER_ERROR in known:
        warning = (
            "In {count} members the adaptive method's two orders do not agree. See `order_error`, "
            'and use predict(), which raises the order, or method="diffusion".'
        )
        found.append(
            Diagnostic(solved & ~(known[ORDER_ERROR] <= DOUBTFUL), "not converged", warning)
        )
    if checked := [known[name] for name in ("error", "variance_error") if name in known]:
        errors = np.max(checked, axis=0)
        reason = f"more than {TOLERATED:.0%}"
        warning = (
            "In {count} of {size} members the {method} method is off from the exact diffusion by "
            f"{reason}, and at worst by {np.nanmax(errors, initial=0):.0%}. See `error` and "
            '`variance_error`, or use method="diffusion".'
        )
        found.append(Diagnostic(errors > TOLERATED, f"off by {reason}", warning))
        warning = "The error of {count} members is unknown: the exact diffusion failed."
        found.append(Diagnostic(solved & np.isnan(errors), "of unknown error", warning))
    if "past_limits" in known:
        warning = (
            "{count} of {size} members are past the limits of the closure for stabilising "
            "selection, selection on individuals or inflow. See `past_limits`, and use simulate() "
            "for those."
        )
        found.append(Diagnostic(known["past_limits"], "past the closure's limits", warning))
    return [one for one in found if one.members.any()]


def warning_of(dataset: "xr.Dataset", method: str) -> str:
    """One warning for all the diagnostics, or "" if there are none."""
    return " ".join(
        warning.format(count=members.sum(), size=members.size, method=method)
        for members, _, warning in diagnostics(dataset)
    )
