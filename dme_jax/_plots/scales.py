"""Axis limits, which the points and curves set, and which a band may widen only so far."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .curves import Curve

_LOG_RATIO = 30  # Positive values that differ by more than this are shown as logarithms.
_REACH = 2.0  # How far a band may widen an axis each way, as a multiple of the rest's range.
_MARGIN = 0.06


class AxisRange(NamedTuple):
    lower: float
    upper: float
    log: bool
    cuts: bool  # Whether a band runs beyond it.

    def clip_band(self, curve: Curve) -> Curve:
        """The curve with its band clipped just outside the axis.

        A renderer may overflow on a huge one.
        """
        if curve.band is None:
            return curve
        span = self.upper - self.lower
        least = self.lower / 2 if self.log else self.lower - span
        lower, upper = np.clip(curve.band, least, self.upper + span)
        return curve._replace(band=(lower, upper))


def _flat(arrays: list[Any]) -> np.ndarray:
    values = np.concatenate([np.zeros(0), *(np.ravel(one) for one in arrays)])
    return values[~np.isnan(values)]


def axis_range(curves: Sequence[Curve], *, ratio: bool = False) -> AxisRange:
    """The range that shows the curves.

    Args:
        curves: All that share the axis.
        ratio: Whether 0 means none, as for a force. A band as wide as the value is then shown
            whole, and the scale may be logarithmic.
    """
    core = _flat([curve.y for curve in curves])
    core = core[np.isfinite(core)] if np.isfinite(core).any() else np.zeros(1)
    ends = _flat([core, *(curve.band for curve in curves if curve.band is not None)])
    # A gradient near 0 should not get a log scale. Its band crosses 0, which tells it apart.
    log = bool(ratio and core.min() > 0 and ends.min() >= 0)
    log = log and bool(core.max() > _LOG_RATIO * core.min())
    if log:
        core, ends = np.log(core), np.log(ends.clip(1e-300))
    reach = _REACH * np.ptp(core)
    if log:
        reach = min(reach, np.log(100))
    elif ratio:
        size = abs(core).max()
        reach = max(reach, 5 * size)
        if ends.min() < 0 <= ends.max():
            # An estimate near 0 has a band of many times its size, and that is worth seeing.
            widths = _flat([np.ptp(x.band, axis=0) for x in curves if x.band is not None])
            reach = max(reach, np.clip(widths.min() if widths.size else 0, 50 * size, 1e4 * size))
    elif np.ptp(core) <= 1e-9 * abs(core).max():
        reach = _REACH * (abs(core).max() or 1.0)
    lower, upper = max(ends.min(), core.min() - reach), min(ends.max(), core.max() + reach)
    cuts = bool(lower > ends.min() or upper < ends.max())
    size = max(abs(lower), abs(upper))
    margin = _MARGIN * (upper - lower if upper - lower > 1e-9 * size else size or 1.0)
    limits = np.array([lower - margin, upper + margin])
    lower, upper = (np.exp(limits.clip(-690, 690)) if log else limits).tolist()
    return AxisRange(lower, upper, log, cuts)
