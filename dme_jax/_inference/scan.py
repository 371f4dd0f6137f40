"""`fit_each`: many series, each fitted alone, as in a genome scan."""

import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._batches.runner import Outcomes, Progress, gather, joined
from .._errors import FitWarning, SolveError
from .._methods.registry import METHODS
from .._model.data.observations import QUANTITIES, Observations
from .._model.model import Model
from .optimise.objective import Objective
from .optimise.together import Finished, Member, descend_each
from .optimise.units import Extent
from .optimise.unknowns import Unknowns
from .results import uncertainty
from .results.doubts import default_locus
from .specification import specify

if TYPE_CHECKING:
    import pandas as pd

_BLOCK = 512  # Series that are read, and fitted, together.


class _Scan(NamedTuple):
    """Fitting one model to each of some series. A series may be the reason that it is unusable."""

    model: Model
    extra_variance: Mapping[str, Any] | None
    columns: list[str]  # Those of the parameters.

    def compute(self, block: Sequence[Observations | str]) -> Outcomes:
        rows, members, known = {}, {}, {}
        for i, one in enumerate(block):
            try:
                members[i] = self._member(one, known)
            except (ValueError, SolveError) as error:
                rows[i] = self.failure(str(error))
        for finished in descend_each(members):
            rows.update(self._rows(finished))
        return joined([rows[i] for i in range(len(block))])

    def failure(self, cause: str) -> Outcomes:
        return self._row(np.full(len(self.columns), np.nan), np.nan, False, "", cause)

    def _row(
        self, parameters: np.ndarray, loss: float, converged: bool, doubt: str, note: str
    ) -> Outcomes:
        return {
            "parameters": parameters[None],
            "log_likelihood": np.array([-loss]),
            "converged": np.array([converged]),
            "doubt": np.array([doubt], dtype=object),
            "note": np.array([note], dtype=object),
        }

    def _member(self, one: Observations | str, known: dict[Any, Objective]) -> Member:
        """All that sets up a series' fit comes from the series itself. Like ones share the work."""
        if isinstance(one, str):
            raise ValueError(one)
        spec = specify(self.model, one, self.extra_variance)
        horizon, largest = Extent.of(spec)
        extent = Extent(horizon, 2.0 ** math.frexp(largest)[1])
        key = extent, one.times.tobytes(), tuple(one.quantities), math.isfinite(one.replicates)
        if key not in known:
            known[key] = Objective(spec, METHODS["diffusion"], unknowns=Unknowns(spec, extent))
        likelihood, coordinates = known[key].likelihood, known[key].coordinates
        return Member(likelihood.observing(spec.observations), coordinates, coordinates.initial)

    def _rows(self, finished: Finished) -> Iterator[tuple[int, Outcomes]]:
        stack, descent, rows, positions = finished
        position, solved = dict(zip(rows, positions, strict=True)), np.isfinite(descent.best.loss)
        for row in rows[~solved[rows]]:
            statuses = stack.failures.get(row)
            cause = "The likelihood is not finite at the first guess."
            if statuses is not None:
                cause = stack.members[row].likelihood.explain(statuses)
            yield position[row], self.failure(cause)
        rows = rows[solved[rows]]
        if not rows.size:
            return
        x, best = jax.tree.map(lambda field: field[rows], (descent.x, descent.best))
        verdicts = uncertainty.examine(
            stack.coordinates[rows], x, best, lambda i, points: stack(rows[i], points).loss
        )
        for row, verdict in zip(rows, verdicts, strict=True):
            likelihood, coordinates, _ = stack.members[row]
            table = uncertainty.table(coordinates, descent.x[row], verdict)
            troubles = zip(coordinates.names, verdict.troubles, strict=True)
            notes = [f"{name} {text}." for name, text in troubles if text]
            notes += [] if descent.converged[row] else ["The fit did not converge."]
            parameters = np.stack(list(table.values()), axis=1).reshape(-1)
            outcome = float(descent.best.loss[row]), bool(descent.converged[row])
            doubt = likelihood.doubt(table["estimate"])
            yield position[row], self._row(parameters, *outcome, doubt, " ".join(notes))


def _fetch(series: Any, key: Any) -> Observations | str:
    """One series, or why it cannot be fitted."""
    try:
        one = series[key]
    except ValueError as error:
        return str(error)
    return (
        one if isinstance(one, Observations) else f"It is a {type(one).__name__}, not Observations."
    )


def _fetch_all(series: Any, keys: Sequence) -> list[Observations | str]:
    return [_fetch(series, key) for key in keys]


def _parameter_names(model: Model, extra_variance: Any) -> list[str]:
    """Checking the model on no series in particular keeps a bad first one from ending the scan."""
    anything: dict[str, Any] = dict.fromkeys(QUANTITIES, [0.5])
    spec = specify(model, Observations([0], **anything), extra_variance)
    unknowns = Unknowns(spec)
    unknowns.require_any()
    if unknowns.curves:
        raise ValueError("fit_each cannot take a FreeCurve. Use Steps with Free values, or fit().")
    return unknowns.coordinates.names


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
    first = next((one for key in keys if not isinstance(one := _fetch(series, key), str)), None)
    if first is None:
        raise ValueError(f"None of the series can be fitted. {_fetch(series, keys[0])}")
    names = _parameter_names(model, extra_variance)
    columns = [name + end for name in names for end in ("", "_se", "_lower", "_upper")]
    found = gather(
        *(_Scan(model, extra_variance, columns), keys, _BLOCK),
        fetch=functools.partial(_fetch_all, series),
        client=client,
        progress=progress,
    )
    notes, doubts = found["note"], found["doubt"]
    if np.isnan(found["log_likelihood"]).all():
        Objective(specify(model, first, extra_variance), METHODS["diffusion"])  # It may say why.
    index = pd.Index(keys, name="series", tupleize_cols=False)
    table = pd.DataFrame(found["parameters"], index, columns).assign(
        log_likelihood=found["log_likelihood"],
        converged=found["converged"],
        strong_drift=doubts != "",
        note=notes,
    )
    remarks = default_locus(specify(model, first))
    if troubled := np.count_nonzero(notes != ""):
        remarks.append(f"{troubled} of {len(keys)} series have no ordinary result: see `note`.")
    if drifting := np.count_nonzero(doubts != ""):
        remarks.append(f"{drifting} series are marked `strong_drift`. {max(doubts)}")
    if remarks:
        warnings.warn(" ".join(remarks), FitWarning, stacklevel=2)
    return table
