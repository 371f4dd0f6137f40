"""The maximum and the interval of many log-likelihoods, each known at the same few points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from ..results.uncertainty import NORMAL_QUANTILE

OfSites = Float[np.ndarray, " sites"]


class Peak(NamedTuple):
    """An end that the points do not reach is infinite."""

    place: OfSites
    height: OfSites
    lower: OfSites
    upper: OfSites


def between(points: np.ndarray, parts: int, bounds: tuple[float, float]) -> np.ndarray:
    """Each gap cut into parts, within the bounds, which are among them if the points pass them."""
    fine = np.interp(
        np.arange((points.size - 1) * parts + 1) / parts, np.arange(points.size), points
    )
    ends = np.clip(bounds, points[0], points[-1])
    inside = fine[(fine > ends[0]) & (fine < ends[1])]
    return np.r_[
        ends[0], inside if inside.size > 2 else np.linspace(ends[0], ends[1], 5)[1:-1], ends[1]
    ]


def spline_weights(points: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "points wanted"]:
    return interpolate.CubicSpline(points, np.eye(points.size))(wanted).T


def summit(
    points: np.ndarray, heights: Float[np.ndarray, "*sites points"]
) -> tuple[OfSites, OfSites]:
    """The place and the height of the maximum, from the parabola through the best three points."""
    best = heights.argmax(axis=-1)
    near = best.clip(1, points.size - 2)[..., None] + [-1, 0, 1]
    (a, b, c), (u, v, w) = (
        np.moveaxis(x, -1, 0) for x in (points[near], np.take_along_axis(heights, near, -1))
    )
    left, right = (v - u) / (b - a), (w - v) / (c - b)
    bend = np.minimum((right - left) / (c - a), -1e-300)
    place = np.clip((a + b) / 2 - np.clip(left, 1e9 * bend, -1e9 * bend) / (2 * bend), a, c)
    height = u + (place - a) * (left + (right - left) / (c - a) * (place - b))
    top = np.take_along_axis(heights, best[..., None], -1)[..., 0]
    return np.where(height > top, place, points[best]), np.maximum(height, top)


def peak(points: np.ndarray, heights: Float[np.ndarray, "sites points"]) -> Peak:
    """The ends are read from the signed root of the fall, which is nearly straight."""
    place, height = summit(points, heights)
    roots = np.sqrt(2 * (height[:, None] - heights)) * np.sign(points - place[:, None])
    sites, ends = np.arange(len(heights)), []
    for side in (-1, 1):
        along, reach = points[::side], side * roots[:, ::side]
        # The outermost point that is inside, or else the last before the maximum.
        inside = points.size - 1 - (reach < NORMAL_QUANTILE)[:, ::-1].argmax(axis=1)
        outside = np.minimum(inside + 1, points.size - 1)
        near, far = reach[sites, inside].clip(0), reach[sites, outside]
        first = np.where(near > 0, along[inside], place)
        share = (NORMAL_QUANTILE - near) / np.maximum(far - near, 1e-300)
        end = first + np.minimum(share, 1) * (along[outside] - first)
        ends.append(np.where(outside == inside, side * np.inf, end))
    return Peak(place, height, *ends)
