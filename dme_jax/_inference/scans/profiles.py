"""The maxima and likelihood-ratio intervals of many profiles, each known at the same points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from ..results.uncertainty import NORMAL_QUANTILE

PerSite = Float[np.ndarray, " sites"]


class Estimate(NamedTuple):
    """A profile's maximum and 95% interval. An end that the points do not reach is infinite."""

    location: PerSite
    height: PerSite
    lower: PerSite
    upper: PerSite


def subdivide(points: np.ndarray, parts: int, bounds: tuple[float, float]) -> np.ndarray:
    """The points with each gap cut into `parts`. They stop at any bound that they reach."""
    fine = np.interp(
        np.arange((points.size - 1) * parts + 1) / parts, np.arange(points.size), points
    )
    ends = np.clip(bounds, points[0], points[-1])
    inside = fine[(fine > ends[0]) & (fine < ends[1])]
    if inside.size <= 2:
        inside = np.linspace(ends[0], ends[1], 5)[1:-1]
    return np.r_[ends[0], inside, ends[1]]


def spline_weights(points: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "points wanted"]:
    """The matrix that interpolates from `points` to `wanted`, by a cubic spline."""
    return interpolate.CubicSpline(points, np.eye(points.size))(wanted).T


def maximum(
    points: np.ndarray, heights: Float[np.ndarray, "*sites points"]
) -> tuple[PerSite, PerSite]:
    """The location and height of the maximum, from the parabola through the best three points."""
    best = heights.argmax(axis=-1)
    near = best.clip(1, points.size - 2)[..., None] + [-1, 0, 1]
    (a, b, c), (u, v, w) = (
        np.moveaxis(x, -1, 0) for x in (points[near], np.take_along_axis(heights, near, -1))
    )
    left, right = (v - u) / (b - a), (w - v) / (c - b)
    curvature = np.minimum((right - left) / (c - a), -1e-300)
    location = np.clip(
        (a + b) / 2 - np.clip(left, 1e9 * curvature, -1e9 * curvature) / (2 * curvature), a, c
    )
    height = u + (location - a) * (left + (right - left) / (c - a) * (location - b))
    top = np.take_along_axis(heights, best[..., None], -1)[..., 0]
    return np.where(height > top, location, points[best]), np.maximum(height, top)


def estimate_from(points: np.ndarray, heights: Float[np.ndarray, "sites points"]) -> Estimate:
    """Each end is interpolated in the signed root deviance, which is nearly linear."""
    location, height = maximum(points, heights)
    roots = np.sqrt(2 * (height[:, None] - heights)) * np.sign(points - location[:, None])
    sites, ends = np.arange(len(heights)), []
    for side in (-1, 1):
        along, reach = points[::side], side * roots[:, ::side]
        # The outermost point that is inside, or else the last before the maximum.
        inside = points.size - 1 - (reach < NORMAL_QUANTILE)[:, ::-1].argmax(axis=1)
        outside = np.minimum(inside + 1, points.size - 1)
        near, far = reach[sites, inside].clip(0), reach[sites, outside]
        first = np.where(near > 0, along[inside], location)
        share = (NORMAL_QUANTILE - near) / np.maximum(far - near, 1e-300)
        end = first + np.minimum(share, 1) * (along[outside] - first)
        ends.append(np.where(outside == inside, side * np.inf, end))
    return Estimate(location, height, *ends)
