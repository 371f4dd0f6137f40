"""The means and covariances of a family's values, from those of its lines.

The covariances are linear in a `Moments`, so the same functions take its Jacobian, which has a
first axis of parameters. They run in JAX where that is traced, and otherwise in NumPy.
Not compiling the dense density saves 12% of a first fit to one line, and 30% with 4 or 20.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._methods.covariance.forms import Covariances, StateSpace
from ..._model.numbers import array_library
from .data import LineData
from .kinship import Fork
from .layout import Index, Layout

# The covariance of drift is good to about this fraction, so it is kept that far from singular.
JITTER = 1e-6

Table = Float[Array, "*parameters times quantities"]
Block = Float[Array, "*parameters_and_steps first second"]


class LineMoments(NamedTuple):
    """What a model says of one line's values."""

    means: Table
    sampling: Table  # The variance from counting gene copies.
    extra: Table
    shared: Table
    # Where those two are matrices: the covariance with each other trait's mean.
    extra_with: Float[Array, "*parameters quantities traits"] | None
    shared_with: Float[Array, "*parameters quantities traits"] | None
    drift: StateSpace | Covariances | None


class SolvedLine(NamedTuple):
    """A line's observations, their moments, and the Jacobian of those if it was asked for."""

    data: LineData
    moments: LineMoments
    jacobian: LineMoments | None
    # Its response to the forces that its family shares, as in `Environment`, and the Jacobian.
    loadings: tuple[Float[Array, "values draws"], Any] | None = None


class Moments(NamedTuple):
    """The moments of all of a family's values, in the order of `Labels`."""

    means: Float[Array, "*parameters values"]
    error: Float[Array, "*parameters values"]  # The variance that is independent between samples.
    shared: Float[Array, "*parameters values"]
    # The covariances with each other trait's mean that go with `error` and `shared`, if any.
    error_with: Float[Array, "*parameters values traits"] | None
    shared_with: Float[Array, "*parameters values traits"] | None
    drift: Float[Array, "*parameters entries"] | None  # Its blocks, end to end, as in `Layout`.
    environment: Float[Array, "*parameters values values"] | None  # From shared random forces.


def _known_error(xp: Any, line: SolvedLine) -> Any:
    """The stated variances and their floors, and any variance that is taken from the residuals."""
    data = line.data
    if not any(data.estimated):
        return data.variances + data.floors
    missing = xp.isnan(data.values)
    residuals = xp.where(missing, 0, xp.nan_to_num(data.values) - line.moments.means)
    mean_squares = (residuals**2).sum(axis=0) / xp.maximum((~missing).sum(axis=0), 1)
    return data.variances + data.floors + np.array(data.estimated) * mean_squares


def _across(first: Any, second: Any, fork: Fork) -> Float[Array, "... first second"]:
    ours = first.drift.with_forks[..., fork.first_index, :, :]
    return ours @ second.drift.responses[..., fork.second_index, :, :].mT


def _drift_blocks(
    lines: Sequence[SolvedLine],
    own: Sequence[LineMoments],
    forks: Sequence[Fork],
    is_jacobian: bool,
) -> list[Array]:
    drifts = [one.drift for one in own if one.drift is not None]
    if any(isinstance(one, StateSpace) for one in drifts):
        return [one.variances for one in drifts if isinstance(one, StateSpace)]
    blocks = [one.within for one in drifts if isinstance(one, Covariances)]
    for fork in forks:
        block = _across(own[fork.first], lines[fork.second].moments, fork)
        if is_jacobian:
            block = block + _across(lines[fork.first].moments, own[fork.second], fork)
        blocks += [block, block.mT]
    return blocks


def _of_environment(xp: Any, lines: Sequence[SolvedLine], is_jacobian: bool) -> Block | None:
    both = [line.loadings for line in lines if line.loadings is not None]
    if not both:
        return None
    loadings = xp.concatenate([own for own, _ in both])
    if not is_jacobian:
        return loadings @ loadings.T
    change = xp.concatenate([own for _, own in both], axis=1) @ loadings.T
    return change + change.mT


def moments_of(
    lines: Sequence[SolvedLine], forks: Sequence[Fork], *, jacobian: bool = False
) -> Moments:
    """The moments of these lines together, or else their Jacobian."""
    xp = array_library(lines)
    own: list[Any] = [line.jacobian if jacobian else line.moments for line in lines]
    batch = own[0].means.shape[:-2]

    def join(tables: Any, *tail: int) -> Any:
        sizes = (math.prod(x.shape[len(batch) : x.ndim - len(tail)]) for x in tables)
        flat = [x.reshape(*batch, size, *tail) for x, size in zip(tables, sizes, strict=True)]
        return flat[0] if len(flat) == 1 else xp.concatenate(flat, axis=len(batch))

    def with_traits(fitted: list[Any], stated: list[Any]) -> Any:
        if all(x is None for x in (*fitted, *stated)):
            return None
        tables, traits = [], len(lines[0].data.traits)
        for line, matrix, errors in zip(lines, fitted, stated, strict=True):
            table = np.zeros((*batch, *line.data.values.shape, traits))
            table = table if matrix is None else table + matrix[..., None, :, :]
            tables.append(table if errors is None else table + errors)
        return join(tables, traits)

    errors = [one.sampling + one.extra for one in own]
    stated = nothing = [None] * len(lines)
    if not jacobian:
        errors = [x + _known_error(xp, line) for x, line in zip(errors, lines, strict=True)]
        stated = [line.data.covariances for line in lines]
    blocks = _drift_blocks(lines, own, forks, jacobian)
    return Moments(
        means=join([one.means for one in own]),
        error=join(errors),
        shared=join([one.shared for one in own]),
        error_with=with_traits([one.extra_with for one in own], stated),
        shared_with=with_traits([one.shared_with for one in own], nothing),
        drift=join(blocks) if blocks else None,
        environment=_of_environment(xp, lines, jacobian),
    )


def take(x: Any, index: Index, axis: int = -1) -> Any:
    """The entries along an axis at `index`, whose own axes take its place. −1 is the last."""
    if isinstance(x, np.ndarray) and isinstance(index, np.ndarray):
        return x.take(index, axis=axis)
    return jnp.take(x, index, axis=axis, mode="wrap")


def _pairs(label: Any, first: Index, second: Index) -> tuple[Any, Any]:
    """The labels of two lists of values, down and across."""
    return take(label, first)[..., :, None], take(label, second)[..., None, :]


def _are_both_values(first: Index, second: Index) -> Any:
    return (first >= 0)[..., :, None] & (second >= 0)[..., None, :]


def drift_covariance(moments: Moments, layout: Layout, first: Index, second: Index) -> Block:
    """That between two lists of values. By time, they must be of one step."""
    if moments.drift is None:
        return np.zeros((*moments.means.shape[:-1], *first.shape, second.shape[-1]))  # pyright: ignore[reportReturnType]
    row, column = _pairs(layout.labels.position, first, second)
    row_line, column_line = _pairs(layout.labels.line, first, second)
    width = take(layout.block_widths, column_line)
    start = take(layout.block_starts.ravel(), row_line * len(layout.block_widths) + column_line)
    is_related = (start >= 0) & _are_both_values(first, second)
    own = take(moments.drift, (start + row * width + column % width) * is_related) * is_related
    if (shared := moments.environment) is None:
        return own
    places = first[..., :, None] * shared.shape[-1] + second[..., None, :]
    return own + take(shared.reshape(*shared.shape[:-2], -1), places) * _are_both_values(
        first, second
    )


def drift_variance(moments: Moments, layout: Layout, index: Index) -> Array:
    """The variance that drift gives each value."""
    return drift_covariance(moments, layout, index[..., None], index[..., None])[..., 0, 0]


def _between_traits(table: Any, label: Any, layout: Layout, first: Index, second: Index) -> Block:
    """From each value's covariance with each other trait's mean that has the same label."""
    trait, (ours, theirs) = take(layout.labels.trait, second), _pairs(label, first, second)
    flat = table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])
    entries = take(flat, first[..., :, None] * table.shape[-1] + trait[..., None, :])
    return entries * ((ours == theirs) & (trait >= 0)[..., None, :])


def error_covariance(moments: Moments, layout: Layout, index: Index) -> Block:
    """That of the errors of measurement."""
    matrix = (take(moments.error, index) * (index >= 0))[..., None] * np.eye(index.shape[-1])
    if moments.error_with is None:
        return matrix
    between = _between_traits(moments.error_with, layout.labels.sample, layout, index, index)
    return matrix + between * _are_both_values(index, index)


def shared_covariance(moments: Moments, layout: Layout, first: Index, second: Index) -> Block:
    """That of the effects which all lines have at one time."""
    ours, theirs = _pairs(layout.labels.occasion, first, second)
    matrix = take(moments.shared, first)[..., None] * (ours == theirs)
    if moments.shared_with is not None:
        matrix += _between_traits(moments.shared_with, layout.labels.time, layout, first, second)
    return matrix * _are_both_values(first, second)


def total_covariance(moments: Moments, layout: Layout, index: Index) -> Block:
    """That of the observed values of each step. It is 0 for padding."""
    total = drift_covariance(moments, layout, index, index) * (1 + JITTER * np.eye(index.shape[-1]))
    total = total + error_covariance(moments, layout, index)
    return total + shared_covariance(moments, layout, index, index) if layout.shares else total
