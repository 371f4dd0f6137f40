"""`fit_each`: many series, each fitted alone, as in a genome scan."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array

from .._batches.runner import Progress
from .._batches.workers import on_workers
from .._errors import FitWarning
from .._likelihoods.gaussian.data import Series
from .._likelihoods.gaussian.drift_strength import STRONG_DRIFT, has_strong_drift
from .._likelihoods.gaussian.line import Line
from .._methods.registry import METHODS
from .._model.model import Model
from .._model.observations import Observations
from .._model.template import fill
from .._numerics.compiled import compiled
from .fit import require_free
from .optimise.coordinates import Coordinates, Vector
from .optimise.objective import Objective, in_coordinates
from .optimise.scoring import Descent, Evaluation, descend_all
from .results import uncertainty
from .specification import ONLY_LINE, specify

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 512  # Series that are fitted together.
_CHUNK = 16  # Series that are evaluated together.
_EVALUATIONS = 60
_MOST_NODES = 96

Row = dict[str, Any]


@compiled
def _score_all(line: Line, series: Series, values: Array) -> tuple:
    return jax.vmap(lambda one, v: dataclasses.replace(line, series=one).score(v))(series, values)


class _Batch:
    """Series of one shape, evaluated a chunk at a time so that one program serves."""

    def __init__(self, line: Line, series: list[Series], coordinates: Coordinates) -> None:
        self.line, self.members, self.coordinates = line, series, coordinates
        self.series = jax.tree.map(lambda *leaves: np.stack(leaves), *series)
        self.failures = np.zeros((_BLOCK, 2), int)  # Each member's latest.

    def __call__(self, members: np.ndarray, x: Vector) -> Evaluation:
        parts = []
        for first in range(0, len(members), _CHUNK):
            rows = np.minimum(first + np.arange(_CHUNK), len(members) - 1)
            series = jax.tree.map(lambda leaf, rows=rows: leaf[members[rows]], self.series)
            parts.append(_score_all(self.line, series, self.coordinates.values(x[rows])))
        terms, statuses = jax.tree.map(lambda *p: np.concatenate(p)[: len(members)], *parts)
        statuses = np.stack(statuses, axis=1)
        failed = statuses.any(axis=1)
        self.failures[members[failed]] = statuses[failed]
        return in_coordinates(self.coordinates, x, terms, np.asarray(~failed))


def _rows(batch: _Batch, descent: Descent, members: np.ndarray) -> Iterator[tuple[int, Row]]:
    coordinates, loss = batch.coordinates, descent.best.loss
    for i in members[~np.isfinite(loss[members])]:
        yield i, {"note": batch.line.explain(batch.failures[i])}
    members = members[np.isfinite(loss[members])]
    if not members.size:
        return
    x, best = jax.tree.map(lambda field: field[members], (descent.x, descent.best))
    verdicts = uncertainty.examine(coordinates, x, best, lambda i, at: batch(members[i], at).loss)
    for i, verdict in zip(members, verdicts, strict=True):
        table, troubles = uncertainty.table(coordinates, descent.x[i], verdict), verdict.troubles
        model = fill(batch.line.template, table["estimate"])
        row = dict(
            zip(_columns(coordinates), np.stack(list(table.values()), axis=1).flat, strict=True)
        )
        notes = [
            f"{name} {text}."
            for name, text in zip(coordinates.names, troubles, strict=True)
            if text
        ]
        notes += [] if descent.converged[i] else ["The fit did not converge."]
        yield (
            i,
            row
            | {
                "log_likelihood": -loss[i],
                "converged": descent.converged[i],
                "strong_drift": has_strong_drift(model, batch.members[i]),
                "note": " ".join(notes),
            },
        )


def _columns(coordinates: Coordinates) -> list[str]:
    return [name + end for name in coordinates.names for end in ("", "_se", "_lower", "_upper")]


def _fit_alike(objective: Objective, series: list[Series]) -> dict[int, Row]:
    """Fit series of one shape. Those that outgrow the grid go on together with a finer one."""
    coordinates, rows = objective.coordinates, {}
    line = objective.line(ONLY_LINE, max(series, key=lambda one: one.times[-1]))
    if any(not np.array_equal(one.times, line.series.times) for one in series):
        plan = line.plans[0]._replace(propagators=10**6 * bool(line.plans[0].propagators))
        line = dataclasses.replace(line, plans=(plan, line.plans[1]))
    batch = _Batch(line, series, coordinates)
    x, waiting = np.tile(coordinates.initial, (_BLOCK, 1)), np.arange(_BLOCK) < len(series)
    while waiting.any():
        batch.failures[:] = 0
        descent = descend_all(batch, x, coordinates.box, _EVALUATIONS, skip=~waiting)
        blocked = waiting & ~descent.converged & batch.failures.any(axis=1)
        options = (
            batch.line.enlarged(status) for status in np.unique(batch.failures[blocked], axis=0)
        )
        larger = next((one for one in options if one and one.plans[1].nodes <= _MOST_NODES), None)
        blocked &= larger is not None
        rows.update(_rows(batch, descent, np.flatnonzero(waiting & ~blocked)))
        batch.line, x, waiting = larger or batch.line, descent.x, blocked
    return rows


def _fit_block(model: Model, extra: Any, block: list[tuple[int, Any]]) -> dict[int, Row]:
    rows = {i: {"note": one} for i, one in block if isinstance(one, str)}
    length = max((one.times.size for i, one in block if i not in rows), default=0)
    groups: dict[Any, list] = {}
    for i, one in block:
        if i not in rows:
            series = Series.of(one, extra or (), length)
            groups.setdefault(jax.tree.structure(series), []).append((i, one, series))
    for group in groups.values():
        positions, observations, series = zip(*group, strict=True)
        try:
            spec = specify(model, max(observations, key=lambda one: one.times.max()), extra)
            fitted = _fit_alike(Objective(spec, METHODS["diffusion"]), list(series))
        except ValueError as error:
            fitted = {k: {"note": str(error)} for k in range(len(group))}
        rows |= {positions[k]: row for k, row in fitted.items()}
    return rows


def _fetch(series: Any, key: Any) -> Observations | str:
    """One series, or why it cannot be fitted."""
    try:
        one = series[key]
    except ValueError as error:
        return str(error)
    return (
        one if isinstance(one, Observations) else f"It is a {type(one).__name__}, not Observations."
    )


def fit_each(
    model: Model,
    series: Mapping[Any, Observations] | Sequence[Observations],
    *,
    extra_variance: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Fit one model to each of many series, by the exact diffusion, from the model's first guess.

    Args:
        model: A model with `Free` values, and no `FreeCurve`.
        series: The observations by name, or in a list. They are read a block at a time.
        extra_variance: As in `fit`.
        client: A `dask.distributed` client. By default every local device is used.
        progress: Called with the series done and their total.

    Returns:
        A row for each series. Each parameter has its estimate, and columns that end in `_se`,
        `_lower` and `_upper`. Then come `log_likelihood`, `converged`, `strong_drift` where the
        intervals tend to be too narrow, and a `note` on any other trouble.
    """
    import pandas as pd

    if not isinstance(series, Mapping | Sequence) or not len(series):
        raise ValueError("series must be a dictionary or a list of one or more Observations.")
    keys = list(series) if isinstance(series, Mapping) else range(len(series))
    usable = (one for key in keys if not isinstance(one := _fetch(series, key), str))
    first = next(usable, None)
    if first is None:
        raise ValueError(f"None of the series can be fitted. {_fetch(series, keys[0])}")
    objective = Objective(specify(model, first, extra_variance), METHODS["diffusion"])
    require_free(objective)
    if objective.unknowns.curves:
        raise ValueError("fit_each cannot take a FreeCurve. Use Steps with Free values, or fit().")

    items = ((i, _fetch(series, key)) for i, key in enumerate(keys))
    blocks = iter(lambda: list(itertools.islice(items, _BLOCK)), [])
    columns = [
        *_columns(objective.coordinates),
        "log_likelihood",
        "converged",
        "strong_drift",
        "note",
    ]
    frames, done = [], 0
    for rows in on_workers(functools.partial(_fit_block, model, extra_variance), blocks, client):
        frames.append(pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns))
        done += len(rows)
        if progress is not None:
            progress(done, len(keys))
    table = pd.concat(frames).sort_index().set_axis(pd.Index(keys, name="series"))
    table[["converged", "strong_drift"]] = table[["converged", "strong_drift"]].eq(True)
    troubled, drifting = (
        np.count_nonzero(table["note"] != ""),
        np.count_nonzero(table["strong_drift"]),
    )
    remarks = (
        [f"{troubled} of {len(keys)} series have no ordinary result: see `note`."]
        if troubled
        else []
    )
    remarks += [f"{drifting} series, marked `strong_drift`, {STRONG_DRIFT}"] if drifting else []
    if remarks:
        warnings.warn(" ".join(remarks), FitWarning, stacklevel=2)
    return table
