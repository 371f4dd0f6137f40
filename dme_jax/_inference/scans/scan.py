"""`fit_each`: many series, each fitted alone, as in a genome scan."""

import collections
import contextlib
import functools
import os
import uuid
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._batches.runner import Block, Outcomes, Progress, joined, run
from ..._errors import FitWarning, SolveError, cause_of
from ..._likelihoods.registry import as_kind
from ..._methods.registry import METHODS
from ..._model.data.many_sites import Populations
from ..._model.data.observations import QUANTITIES, Observations
from ..._model.model import Model
from ..._model.numbers import as_whole
from ..._model.written.digest import digest
from ..optimise.objective import Objective
from ..optimise.unknowns import Unknowns
from ..results.doubts import default_locus
from ..specification import specify
from .alone import Question, fit_alone
from .batches import OneSeries, SideBySide, blank, by_design, fetch, fetched, place
from .ladder import Ladder, on_ladders
from .significance import significance, widened
from .store import Kept, opened

if TYPE_CHECKING:
    import pandas as pd

# Series that are read and fitted together, and simulations of the null model. The first of each is
# for a scan on a ladder, and the second for one that searches.
_BLOCK, _SIMULATIONS = (2048, 512), (20_000, 1000)
_MOST_LADDERS = 48
_TOO_FINE = "Drift is so weak, or the samples so large, that counts would need a very fine grid."
_UNSETTLED = "The likelihood is too sharp for the shared values, or its peak lies beyond them."
_ladders: dict[str, dict[Hashable, Ladder | None]] = {}  # Of the latest scan in this process.


class _Scan(NamedTuple):
    """Fitting each of some series, or with a `seed` their likes under the null model."""

    question: Question
    name: str
    seed: Sequence[int] | None = None

    def _known(self) -> dict[Hashable, Ladder | None]:
        known = _ladders.get(self.name)
        if known is None or len(known) > _MOST_LADDERS:
            _ladders.clear()
            known = _ladders[self.name] = {}
        return known

    def laddered(self, block: Sequence[OneSeries | str]) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Groups that are for a ladder: their positions, samples, and ladder or why it has none."""
        for positions, sites in by_design(block):
            try:
                groups = list(on_ladders(self.question, sites, self._known()))
            except (ValueError, SolveError) as error:  # The fault may be of a few of the sites.
                yield positions, None, cause_of(error)
                continue
            for some, group, ladder in groups:
                yield positions[some], group, ladder or _TOO_FINE

    def compute(self, block: Sequence[OneSeries | str]) -> Outcomes:
        outcomes, left = blank(len(block), len(self.question.names)), np.ones(len(block), bool)
        detours = outcomes["detour"].copy()
        rng = (
            None
            if self.seed is None
            else np.random.default_rng([*self.seed, int(digest(_content(block))[:8], 16)])
        )
        for rows, group, ladder in self.laddered(block):
            if isinstance(ladder, str):
                detours[rows] = ladder
                continue
            found, settled = ladder.fitted(group if rng is None else ladder.drawn(group, rng))
            place(outcomes, rows, found)
            left[rows], detours[rows] = ~settled & (rng is None), _UNSETTLED
        if (rows := np.flatnonzero(left)).size:
            place(outcomes, rows, fit_alone(self.question, [block[i] for i in rows.tolist()], rng))
        outcomes["detour"] = np.where(left & np.isfinite(outcomes["log_likelihood"]), detours, "")
        return outcomes

    def failure(self, cause: str) -> Outcomes:
        return blank(1, len(self.question.names), cause)


def _content(block: Sequence[OneSeries | str]) -> Any:
    return block.lines if isinstance(block, SideBySide) else block


def _unknowns(model: Model, extra_variance: Any) -> Unknowns:
    """Checking the model on no series in particular keeps a bad first one from ending the scan."""
    anything: dict[str, Any] = dict.fromkeys(QUANTITIES, [0.5])
    unknowns = Unknowns(specify(model, Observations([0], **anything), extra_variance))
    if unknowns.curves:
        raise ValueError("fit_each cannot take a FreeCurve. Use Steps with Free values, or fit().")
    return unknowns


def _freedom(names: list[str], null: Model | None, extra_variance: Any) -> int:
    fewer = 0 if null is None else len(_unknowns(null, extra_variance).coordinates.names)
    if fewer >= len(names):
        raise ValueError(
            f"The null model has {fewer} free values, and the model {len(names)}. Give a null "
            "model that fixes some of them, such as selection=0."
        )
    return len(names) - fewer


def _remarks(question: Question, first: OneSeries, found: Outcomes) -> list[str]:
    notes, doubts = found["note"], found["doubt"]
    remarks = default_locus(question.specified(question.model, first))
    if troubled := np.count_nonzero(notes != ""):
        remarks.append(f"{troubled} of {notes.size} series have no ordinary result: see `note`.")
    if invariant := np.count_nonzero((notes != "") & (found["rarity"] < 0)):
        remarks.append(
            f"In {invariant} of them the samples show only one allele, so leave their estimates "
            "out of any summary."
        )
    if drifting := np.count_nonzero(doubts != ""):
        remarks.append(f"{drifting} series are marked `strong_drift`. {max(doubts)}")
    if detours := collections.Counter(filter(None, found["detour"])):
        remarks.append(
            f"{detours.total()} series could not share one grid of values, and took a far slower "
            f"search each. The commonest cause: {detours.most_common(1)[0][0]}"
        )
    rough = np.count_nonzero(~found["exact"] & np.isfinite(found["log_likelihood"]))
    if rough and found["exact"].any():
        remarks.append(
            f"{rough} series took the Gaussian likelihood, and the others the exact one. To see "
            'why, give likelihood="exact".'
        )
    return remarks


def _scanned(
    question: Question,
    series: Any,
    keys: Sequence,
    first: OneSeries,
    folder: Path | None,
    seed: int | None,
    client: Any,
    progress: Progress | None,
) -> tuple[Outcomes, Outcomes]:
    """The outcomes of the series, and of their likes under any null model."""
    job = _Scan(question, uuid.uuid4().hex)
    searches = all(isinstance(ladder, str) for _, _, ladder in job.laddered([first]))
    size, rows = _BLOCK[searches], {}

    def outcomes(job: _Scan, name: str, wanted: Sequence[int], done: int, total: int) -> Outcomes:
        own = {f"{name}-{i // size}": wanted[i : i + size] for i in range(0, len(wanted), size)}
        rows.update(own)
        blocks = [
            Block(key, len(x), functools.partial(fetch, series, keys, x)) for key, x in own.items()
        ]

        def report(count: int, _: int) -> None:
            if progress is not None:
                progress(done + count, total)

        run(job, blocks, kept, client=client, progress=report)
        return joined([kept.pop(key) for key in own])

    kept = Kept(folder, lambda key: digest(_content(fetch(series, keys, rows[key]))))
    simulations = 0 if question.null is None else _SIMULATIONS[searches]
    total = len(keys) + simulations
    found = outcomes(job, "sites", range(len(keys)), 0, total)
    solved = np.flatnonzero(np.isfinite(found["log_likelihood"]))
    if not solved.size:  # Setting the first one up may say why.
        Objective(question.specified(question.model, first), METHODS["diffusion"])
    rng, simulated = np.random.default_rng(seed), blank(0, len(question.names))
    if simulations and solved.size:
        rounds = [rng.permutation(solved) for _ in range(-(-simulations // solved.size))]
        like = np.concatenate(rounds)[:simulations].tolist()
        drawing = job._replace(seed=[int(rng.integers(2**62))])
        simulated = outcomes(drawing, "null", like, len(keys), total)
    _ladders.pop(job.name, None)
    return found, simulated


def fit_each(
    model: Model,
    series: Mapping[Any, Populations] | Sequence[Populations],
    *,
    extra_variance: Mapping[str, Any] | None = None,
    likelihood: str = "auto",
    null: Model | None = None,
    seed: int | None = None,
    store: str | os.PathLike | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Fit one model to each of many series, with no MaxEnt approximation.

    Counts are quickest by far if only a constant `selection` or `overdominance` is free, and
    perhaps the start's frequency.

    Args:
        model: A model with `Free` values, and no `FreeCurve`.
        series: The observations by name, or in a list. They are read a block at a time. Each may
            be a dictionary of replicate populations, which share the model.
        extra_variance: As in `fit`.
        likelihood: As in `fit`.
        null: A model within `model`, such as one with no selection, against which to test each.
        seed: For the simulations of the null model.
        store: A folder that keeps what is finished. Run again, the scan resumes from there.
        client: A `dask.distributed` client. By default every local device is used.
        progress: Called with the series done and their total, which counts the simulations.

    Returns:
        A row for each series. Each parameter has its estimate, and columns that end in `_se`,
        `_lower` and `_upper`. Then come `log_likelihood`, `converged`, `strong_drift` where
        Gaussian intervals tend to be too narrow, and a `note` on any other trouble. A null model
        adds `likelihood_ratio`, `p_value`, `q_value`, and `extrapolated` where the ratio is beyond
        those that were simulated. It also widens the intervals, where those exceed chi-square.
    """
    import pandas as pd

    if not isinstance(series, Mapping | Sequence) or not len(series):
        raise ValueError("series must be a dictionary or a list of one or more Observations.")
    keys = list(series) if isinstance(series, Mapping) else range(len(series))
    first = next((one for key in keys if not isinstance(one := fetched(series, key), str)), None)
    if first is None:
        raise ValueError(f"None of the series can be fitted. {fetched(series, keys[0])}")
    unknowns = _unknowns(model, extra_variance)
    unknowns.require_any()
    question = Question(
        model, null, extra_variance, as_kind(likelihood), unknowns.coordinates.names
    )
    freedom, seed = (
        _freedom(question.names, null, extra_variance),
        seed and as_whole("seed", seed, least=0),
    )
    opening = contextlib.nullcontext((None, seed))
    if store is not None:
        templates = [_unknowns(one, extra_variance) for one in filter(None, (model, null))]
        asked = [
            (one.whole, one.variances, one.coordinates.limits, one.coordinates.initial)
            for one in templates
        ]
        opening = opened(store, digest((asked, likelihood, len(keys))), seed)
    with opening as (folder, seed):
        found, simulated = _scanned(question, series, keys, first, folder, seed, client, progress)
    columns = [name + end for name in question.names for end in ("", "_se", "_lower", "_upper")]
    index = pd.Index(keys, name="series", tupleize_cols=False)
    table = pd.DataFrame(found["parameters"], index, columns).assign(
        log_likelihood=found["log_likelihood"]
    )
    if null is not None:
        tests = significance(found, simulated, freedom)._asdict()
        table[columns] = widened(found["parameters"], unknowns.coordinates, tests.pop("stretch"))
        table = table.assign(likelihood_ratio=found["likelihood_ratio"], **tests)
    table = table.assign(
        converged=found["converged"], strong_drift=found["doubt"] != "", note=found["note"]
    )
    if remarks := _remarks(question, first, found):
        warnings.warn(" ".join(remarks), FitWarning, stacklevel=2)
    return table
