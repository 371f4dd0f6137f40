"""The compiled log-likelihood of a family of lines, and its derivatives in the parameters."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.unknowns.template import fill
from ..._numerics.compiled import tuned_jit
from .emission import log_sum_exp, safe_log
from .forward import Layout, backward, forward
from .status import CountsStatus
from .transition import AnyArray

_MOST_SOURCE_ERROR = 0.005  # In the log-likelihood of each locus.

Groups = tuple[tuple[int, ...], ...]  # Of lines, by their positions.


class Replicates(NamedTuple):
    """Lines that differ only in `Samples.cells`, so that one set of matrices serves them all."""

    template: Model
    layout: Layout
    cells: dict[str, Float[AnyArray, "lines rows columns ..."]]


class Term(NamedTuple):
    """What one line brings to the likelihood of its family, which may be either form.

    Attributes:
        logs: The log-likelihood of its samples alone.
        initial, messages: The probabilities of the first states, and its log-likelihood from each.
    """

    layout: Layout
    logs: Float[AnyArray, "classes sites"] | None
    initial: Float[AnyArray, "classes states"] | None = None
    messages: Float[AnyArray, "classes sites states"] | None = None


class Evaluation(NamedTuple):
    """The log-likelihood of each column of the samples in each independent part of a family."""

    log_likelihoods: Float[Any, "parts columns"]
    gradients: Float[Any, "parts columns parameters"]
    information: Float[Any, "parameters parameters"]  # Of all the columns, and approximate.
    status: Int[Any, ""]


def from_founders(xp: Any, terms: Sequence[Term]) -> Float[AnyArray, "sources columns"]:
    """The log-likelihood of lines with one start, at each of the source's frequencies."""
    layout, logs, initial, messages = terms[0]
    if messages is not None:
        together = sum(one.messages for one in terms)  # pyright: ignore
        logs = log_sum_exp(xp, safe_log(xp, initial)[:, None] + together)
    return layout.by_source(xp, logs)


def _terms(
    replicates: Replicates, values: Array, shares_founders: bool, is_first_order: bool
) -> tuple[list[Term], Array, Array]:
    """Each line's term, the moments that are predicted for its samples, and a status."""
    template, layout, cells = replicates
    model = fill(template, values)

    def run(own: dict[str, Any]) -> tuple:
        line = layout._replace(samples=dataclasses.replace(layout.samples, **own))
        logs, moments, status = forward(model, line, is_first_order)
        from_start = backward(model, line, is_first_order) if shares_founders else ()
        return (logs, *from_start), moments, status

    parts, moments, statuses = jax.vmap(run)(cells)
    return [Term(layout, *line) for line in zip(*parts, strict=True)], moments, statuses.max()


def _family(
    batches: Sequence[Replicates], founders: Groups, values: Array, *, is_first_order: bool
) -> tuple[tuple[AnyArray, tuple[Array, ...]], Array]:
    """The log-likelihoods, each batch's predicted moments, and a status."""
    shares_founders = any(group[1:] for group in founders)
    found = (_terms(batch, values, shares_founders, is_first_order) for batch in batches)
    terms, moments, statuses = zip(*found, strict=True)
    terms, status = [term for own in terms for term in own], jnp.stack(statuses).max()
    logs = jnp.stack([from_founders(jnp, [terms[i] for i in group]) for group in founders])
    if (source := batches[0].layout.source) is None:
        return (logs[:, 0], moments), status
    logs = logs.sum(axis=0)
    is_rough = source.error(jnp, logs)[:-1].mean() > _MOST_SOURCE_ERROR
    status = jnp.maximum(status, is_rough * int(CountsStatus.TOO_FEW_SOURCES))
    return (source.average(jnp, logs)[None], moments), status


def information(
    xp: Any,
    moments: Float[AnyArray, "lines steps 2 columns"],
    jacobian: Float[AnyArray, "lines steps 2 columns parameters"],
    copies: Float[AnyArray, "lines steps columns"],
) -> Float[AnyArray, "parameters parameters"]:
    """An approximate Fisher information, from the Jacobian of each sample's predicted moments."""
    mean, d_mean = moments[:, :, 0].clip(1e-12, 1 - 1e-12), jacobian[:, :, 0]
    variance = (moments[:, :, 1] - mean**2).clip(0)
    d_variance = jacobian[:, :, 1] - 2 * mean[..., None] * d_mean
    pq = mean * (1 - mean)
    precision = copies / xp.maximum(pq + (copies - 1) * variance, 1e-3 * pq)
    shared = xp.maximum(copies - 1, 0) / xp.maximum(copies, 1)
    second = (shared * precision) ** 2 / (2 + 6 / xp.maximum(precision * pq**2, 1e-30))
    pairs = ((precision, d_mean), (second, d_variance))
    return sum(xp.einsum("lsc,lsci,lscj->ij", weight, d, d) for weight, d in pairs)  # pyright: ignore[reportReturnType]


def _copies_by_step(replicates: Replicates) -> Float[Array, "lines steps columns"]:
    rows = replicates.layout.time_grid.rows
    return jnp.where(rows[:, None] >= 0, jnp.asarray(replicates.cells["copies"])[:, rows], 0)


@tuned_jit
def log_likelihoods(
    batches: Sequence[Replicates], founders: Groups, values: Array
) -> tuple[AnyArray, Array]:
    """`Evaluation.log_likelihoods` and a status. `founders` groups all the batches' lines."""
    (logs, _), status = _family(batches, founders, values, is_first_order=False)
    return logs, status


@functools.partial(tuned_jit, heavy=True)
def evaluate(batches: Sequence[Replicates], founders: Groups, values: Array) -> Evaluation:
    """The same, differentiated in forward mode."""

    def at(values: Array) -> tuple:
        found, status = _family(batches, founders, values, is_first_order=True)
        return found, (found, status)

    (gradients, jacobians), ((logs, moments), status) = jax.jacfwd(at, has_aux=True)(values)
    each = map(
        functools.partial(information, jnp), moments, jacobians, map(_copies_by_step, batches)
    )
    return Evaluation(logs, gradients, sum(each), status)
