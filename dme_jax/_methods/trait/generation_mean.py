"""The mean over a generation of what the forces do, for whatever goes a generation at a time.

A generation is cut at every break, and each part has a Gauss–Legendre rule. A user's function may
jump where it declares nothing, so its parts are also halved until a polynomial follows it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.compiled import batch_max
from ..._numerics.quadrature import legendre
from ..locus import Rates
from ..timeline import Timeline

Effect = TypeVar("Effect")

_NODES = 4
_STEPS_AT_ONCE = 4  # Parts in a turn. Forces that switch together leave a tiny part each.
_SMOOTH_AT_ONCE = 2
_MOST_HALVED = 4096  # The parts of a generation. An undeclared jump takes about eight.
_ROUGH = 1e-5  # The error that a part may add to a force's mean, as a share of its range.

# Where a user's function is looked at in a part. A jump at either end is not the part's.
PROBES = np.linspace(0, 1, 65).clip(1e-6, 1 - 1e-6)
# Orthonormal, and spanning the polynomials that the rule integrates exactly.
_POLYNOMIALS = np.linalg.qr(np.polynomial.legendre.legvander(2 * PROBES - 1, 2 * _NODES - 1))[0]


def rule(stepwise: bool) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """The nodes and weights on [0, 1] for a part of a generation."""
    nodes, weights = legendre(1 if stepwise else _NODES)
    return (nodes + 1) / 2, weights / 2


def range_of(probed: Float[Any, "*parts probes forces"]) -> Float[Any, "*parts forces"]:
    """Each force's range, with room for rounding."""
    return probed.max(axis=-2) - probed.min(axis=-2) + 1e-6 * abs(probed).max(axis=-2)


def is_rough(
    probed: Float[Any, "*parts probes forces"],
    width: Float[Any, "*parts"],
    ranges: Float[Any, "*parts forces"],
) -> Bool[Any, "*parts"]:
    """Whether the rule would miss something of the forces, given their values at `PROBES`."""
    changes = probed - probed[..., :1, :]
    missed = abs(changes - _POLYNOMIALS @ (_POLYNOMIALS.T @ changes)).max(axis=-2)
    return (missed * width[..., None] > _ROUGH * ranges).any(axis=-1)


def _smooth_end(
    timeline: Timeline, start: Float[Array, ""], end: Float[Array, ""]
) -> Float[Array, ""]:
    """`end`, or else the first of its halvings up to which the quadrature is accurate."""
    fixed, first, last = jax.lax.stop_gradient((timeline, start, end))

    def halve(tried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        width = tried[0] / 2
        probed = jax.vmap(fixed.of_functions)(first + width * PROBES)
        ranges = jnp.maximum(tried[1], range_of(probed))
        return width, ranges, is_rough(probed, width, ranges)

    untried = 2 * (last - first), jnp.zeros(len(fixed.functions)), jnp.asarray(True)
    width = jax.lax.while_loop(lambda tried: tried[2], halve, untried)[0]
    return jnp.where(width < last - first, first + width, end)


class _PartialSum(NamedTuple):
    until: Float[Array, ""]
    total: Any


def _bounded_while(
    turns: int, is_unfinished: Callable[[_PartialSum], Array], turn: Callable, first: _PartialSum
) -> _PartialSum:
    """A `while_loop` that has reverse derivatives. Unneeded turns are skipped in runs."""

    def repeat(step: Callable, count: int) -> Callable[[_PartialSum], _PartialSum]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def if_needed(now: _PartialSum, _: None) -> tuple[_PartialSum, None]:
            return jax.lax.cond(batch_max(is_unfinished(now)), step, lambda same: same, now), None

        return lambda now: jax.lax.scan(if_needed, now, length=count)[0]

    if turns <= 64:
        return repeat(turn, turns)(first)
    run = math.ceil(turns**0.5)
    return repeat(repeat(turn, run), run)(first)


def generation_mean(
    timeline: Timeline,
    number: Float[Array, ""],
    effect: Callable[[Rates], Effect],
    *,
    forward_only: bool = False,
) -> Effect:
    """The mean of `effect` from `number` to `number` + 1, or NaN if that takes too many parts.

    With `forward_only` it has no reverse derivatives, and compiles sooner.
    """
    (nodes, weights), stop = rule(timeline.stepwise), number + 1
    parts = _STEPS_AT_ONCE if timeline.stepwise else 1 if timeline.opaque else _SMOOTH_AT_ONCE
    parts = min(parts, timeline.breaks.size + 1)
    turns = timeline.breaks.size // parts + 1 + _MOST_HALVED * timeline.opaque
    breaks = jnp.append(timeline.breaks, np.full(parts, np.inf))

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def next_parts(start: Float[Array, ""]) -> _PartialSum:
        ends = jax.lax.dynamic_slice(breaks, [jnp.sum(breaks <= start)], [parts])
        ends = jnp.where(ends < stop, ends, stop)
        if timeline.opaque:
            ends = _smooth_end(timeline, start, ends[0])[None]
        widths = jnp.diff(ends, prepend=start)
        times = (ends - widths)[:, None] + widths[:, None] * nodes
        # The next generation's forces may be out of range, and NaN would outlast a share of 0.
        times = jnp.where(widths[:, None] > 0, times, number + 0.5).ravel()
        rates = timeline(jax.lax.stop_gradient(times) if timeline.stepwise else times)
        shares, effects = (widths[:, None] * weights).ravel(), jax.vmap(effect)(rates)
        return _PartialSum(ends[-1], jax.tree.map(lambda x: jnp.tensordot(shares, x, 1), effects))

    if turns == 1:
        return next_parts(number).total

    def turn(now: _PartialSum) -> _PartialSum:
        more = next_parts(now.until)
        return more._replace(total=jax.tree.map(jnp.add, now.total, more.total))

    def is_unfinished(now: _PartialSum) -> Bool[Array, ""]:
        return now.until < stop

    first = _PartialSum(number, jax.tree.map(jnp.zeros_like, next_parts.eval_shape(number).total))
    if forward_only:
        return jax.lax.while_loop(is_unfinished, turn, first).total
    last = _bounded_while(turns, is_unfinished, turn, first)
    return jax.tree.map(lambda x: jnp.where(is_unfinished(last), jnp.nan, x), last.total)
