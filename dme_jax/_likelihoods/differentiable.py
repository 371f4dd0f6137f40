"""A likelihood as a function that JAX can transform, with arrays that suit any values.

A traced program cannot ask for larger arrays. So it holds the likelihood at several sizes, and runs
each in turn until one is large enough.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._errors import FitWarning
from .._model.numbers import Numbers, array_library, is_traced
from .._numerics.compiled import batch_max, tuned_jit
from .interface import Likelihood, Resizable, Statuses

_NODES = (64, 192, 512)


def sizes_of(likelihood: Resizable) -> tuple[Resizable, ...]:
    """The likelihood, and then copies with ever finer grids."""
    sizes = [likelihood]
    for nodes in _NODES:
        larger = sizes[-1].with_nodes(nodes)
        pairs = zip(jax.tree.leaves(larger), jax.tree.leaves(sizes[-1]), strict=True)
        if any(a is not b and not np.array_equal(a, b) for a, b in pairs):
            sizes.append(larger)
    return tuple(sizes)


def _gradient(likelihood: Likelihood, values: Array) -> tuple[tuple[Array, Array], Statuses]:
    score, statuses = likelihood.score(values)
    return (score.loss, score.gradient), statuses  # pyright: ignore[reportReturnType]


def _hessian(likelihood: Likelihood, values: Array) -> tuple[Array, Statuses]:
    return jax.jacfwd(jax.jacfwd(likelihood.loss, has_aux=True), has_aux=True)(values)


@tuned_jit
def _at_first_size(compute: Callable, sizes: Sequence[Resizable], values: Array) -> tuple:
    """The result of `compute` and its statuses, at the smallest size that is large enough."""
    outcome = compute(sizes[0], values)
    for larger in sizes[1:]:
        again = batch_max(larger.needs_larger_arrays(outcome[1]))
        outcome = jax.lax.cond(
            again, lambda _, larger=larger: compute(larger, values), lambda same: same, outcome
        )
    return outcome


def _on_host(likelihood: Resizable, values: Numbers) -> tuple:
    """`_gradient` outside a trace, where the arrays can grow as they need."""
    outcome = _gradient(likelihood, np.asarray(values))  # pyright: ignore[reportArgumentType]
    larger = likelihood.enlarge(outcome[1], _NODES[-1]) if outcome[1].any() else None
    return outcome if larger is None else _on_host(larger, values)


def _warn(likelihood: Likelihood, failed: Any, statuses: Any) -> None:
    if failed:
        warnings.warn(
            "The log-likelihood could not be computed at some values, and is given as −∞ there, "
            f"which cuts a sampler off. {likelihood.explain(np.asarray(statuses))}",
            FitWarning,
            stacklevel=2,
        )


def differentiable_loss(
    sizes: Sequence[Resizable], values: Numbers, *, warn: bool
) -> Float[Array, ""]:
    """Minus the log-likelihood, with derivatives in either mode. It is infinite where that fails.

    Args:
        sizes: The likelihood at one or more sizes, as from `sizes_of`.
        warn: Whether to warn of a failure, unless its cause is a value out of its range.
    """

    @jax.custom_jvp
    def with_gradient(values: Array) -> tuple[Array, Array]:
        traced = is_traced((sizes, values))
        (loss, gradient), statuses = (
            _at_first_size(_gradient, sizes, values) if traced else _on_host(sizes[0], values)
        )
        xp = array_library(loss)
        ok = ~statuses.any() & xp.isfinite(loss)
        failed = ~(ok | sizes[0].is_out_of_range(statuses))
        report = functools.partial(_warn, sizes[0])
        if warn and xp is np:
            report(failed, statuses)
        elif warn:
            callback = functools.partial(jax.debug.callback, report, failed, statuses)
            jax.lax.cond(batch_max(failed), callback, lambda: None)
        return xp.where(ok, loss, np.inf), xp.where(ok, gradient, 0.0)

    @with_gradient.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
        loss, gradient = with_gradient(*primals)
        hessian = _at_first_size(_hessian, sizes, *primals)[0]
        return (loss, gradient), (gradient @ tangents[0], hessian @ tangents[0])

    @jax.custom_jvp
    def loss(values: Array) -> Array:
        return with_gradient(values)[0]

    @loss.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = with_gradient(*primals)
        return value, gradient @ tangents[0]

    return loss(values)  # pyright: ignore[reportArgumentType]
