"""`fit_each`: many series, each fitted separately, as in a genome scan."""

import collections
import contextlib
import functools
import os
import uuid
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._batches.runner import Block, Job, Outcomes, concatenate, run
from ..._errors import FitWarning, wrong
from ..._likelihoods.registry import as_kind, require_one_source
from ..._methods.registry import METHODS
from ..._model.data.founders import Founders
from ..._model.data.many_sites import ManySites, Populations
from ..._model.data.observations import Observations
from ..._model.model import Model
from ..._model.numbers import as_whole
from ..._model.quantities import QUANTITIES
from ..._model.written.digest import digest
from ..._progress import Progress, show_progress
from ..optimise.objective import Objective
from ..optimise.unknowns import Unknowns
from ..results.diagnostics import default_locus
from ..specification import ONLY_LINE, specify
from .inflation import RelativeRatios, damage_warning, inflation_warning
from .jobs import ScanJob, TailJob, content_of
from .null_distribution import NullDistribution
from .separate_fits import ScanSpecification
from .series import (
    OneSeries,
    empty_outcomes,
    fetch_block,
    fetch_one,
    founders_of,
)
from .significance import significance, widen_intervals
from .store import BlockStore, has_fingerprint, open_store

if TYPE_CHECKING:
    import pandas as pd

# Series that are read and fitted together, and simulations of the null model. The first of each is
# for a grid search that `is_simple`, and the second for any other scan. Stores depend on them.
_BLOCK, _SIMULATIONS = (2048, 512), (20_000, 1000)
_WEIGHTED = 0.2  # The size of an importance sample, beside that of the bootstrap.
_STORED_APART = (
    "The replicates list one sample of their founders, but the store holds a scan that counts it "
    "once for each of them, and so finds false selection. These are that scan's results. To count "
    "the sample once, give another store."
)


def _unknowns(model: Model, extra_variance: Any) -> Unknowns:
    """The model's parameters, found with dummy data so that a bad series cannot end the scan."""
    anything: dict[str, Any] = dict.fromkeys(QUANTITIES, [0.5])
    unknowns = Unknowns(specify(model, Observations([0], **anything), extra_variance))
    if unknowns.curves:
        raise ValueError("fit_each cannot take a FreeCurve. Use Steps with Free values, or fit().")
    return unknowns


def _degrees_of_freedom(names: list[str], null: Model | None, extra_variance: Any) -> int:
    fewer = 0 if null is None else len(_unknowns(null, extra_variance).coordinates.names)
    if fewer >= len(names):
        raise ValueError(
            f"The null model has {fewer} free values, and the model {len(names)}. Give a null "
            "model that fixes some of them, such as selection=0."
        )
    return len(names) - fewer


def _warning_sentences(
    scan_spec: ScanSpecification, first: OneSeries, found: Outcomes
) -> list[str]:
    """The sentences of the scan's warning."""
    notes, diagnostics = found["note"], found["doubt"]
    sentences = default_locus(scan_spec.for_series(scan_spec.model, first))
    sentences += filter(None, (scan_spec.founders.note, scan_spec.founders.doubt))
    if troubled := np.count_nonzero(notes != ""):
        sentences.append(f"{troubled} of {notes.size} series have no ordinary result: see `note`.")
    if invariant := np.count_nonzero((notes != "") & (found["rarity"] < 0)):
        sentences.append(
            f"In {invariant} of them the samples show only one allele, so leave their estimates "
            "out of any summary."
        )
    if drifting := np.count_nonzero(diagnostics != ""):
        sentences.append(f"{drifting} series are marked `strong_drift`. {max(diagnostics)}")
    if fallbacks := collections.Counter(filter(None, found["fallback"])):
        sentences.append(
            f"{fallbacks.total()} series could not share one grid of values, and took a far slower "
            f"search each. The commonest cause: {fallbacks.most_common(1)[0][0]}"
        )
    gaussian = np.count_nonzero(~found["exact"] & np.isfinite(found["log_likelihood"]))
    if gaussian and found["exact"].any():
        sentences.append(
            f"{gaussian} series took the Gaussian likelihood, and the others the exact one. To see "
            'why, give likelihood="exact".'
        )
    return sentences


def _run_scan(
    scan_spec: ScanSpecification,
    series: Any,
    keys: Sequence,
    first: OneSeries,
    folder: Path | None,
    seed: int | None,
    client: Any,
    progress: Progress | None,
) -> tuple[Outcomes, NullDistribution]:
    """The outcomes of the series, and the distribution of their ratios under any null model."""
    job = ScanJob(scan_spec, uuid.uuid4().hex)
    is_slow = all(isinstance(x, str) or not x.is_simple for _, _, x in job.groups([first]))
    size, rows = _BLOCK[is_slow], {}

    def outcomes(job: Job, name: str, wanted: Sequence[int], done: int, total: int) -> Outcomes:
        own = {f"{name}-{i // size}": wanted[i : i + size] for i in range(0, len(wanted), size)}
        rows.update(own)
        blocks = [
            Block(key, len(x), functools.partial(fetch_block, series, keys, x))
            for key, x in own.items()
        ]

        def report(count: int, _: int) -> None:
            if progress is not None:
                progress(done + count, total)

        run(job, blocks, results, client=client, progress=report)
        return concatenate([results.pop(key) for key in own])

    results = BlockStore(
        folder, lambda key: digest(content_of(fetch_block(series, keys, rows[key])))
    )
    simulations = 0 if scan_spec.null is None else _SIMULATIONS[is_slow]
    further = 0 if is_slow else int(_WEIGHTED * simulations)
    total = len(keys) + simulations + further
    found = outcomes(job, "sites", range(len(keys)), 0, total)
    solved = np.flatnonzero(np.isfinite(found["log_likelihood"]))
    if not solved.size:  # Setting the first one up may say why.
        Objective(scan_spec.for_series(scan_spec.model, first), METHODS["diffusion"])
    rng, distribution = (
        np.random.default_rng(seed),
        NullDistribution.of(found, empty_outcomes(0, 0)),
    )
    if simulations and solved.size:
        rounds = [rng.permutation(solved) for _ in range(-(-simulations // solved.size))]
        chosen = np.concatenate(rounds)[:simulations].tolist()
        bootstrap = job._replace(seed=[int(rng.integers(2**62))])
        simulated = outcomes(bootstrap, "null", chosen, len(keys), total)
        distribution = NullDistribution.of(found, simulated)
        if further and distribution.needs_tail():
            tail = TailJob(job, [int(rng.integers(2**62))])
            weighted = outcomes(tail, "tail", chosen[:further], total - further, total)
            distribution = NullDistribution.of(found, simulated, weighted)
        elif further and progress is not None:
            progress(total, total)
    job.forget()
    return found, distribution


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
    genomic_control: bool = False,
    shared_founders: bool | None = None,
) -> "pd.DataFrame":
    """Fit one model to each of many series, with no MaxEnt approximation.

    Counts are quickest by far if at most three numbers are free, and each is a constant or a step
    of `selection` or `overdominance`, or the start's frequency.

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
        genomic_control: Divide each likelihood ratio by the inflation λ, if that is above 1, before
            it is tested. Errors and intervals widen by √λ. A store serves with or without it.
        shared_founders: Whether replicates with the same counts at generation 0 list one sample of
            their founders. By default they do if chance cannot explain that, and a warning says so.

    Returns:
        A row for each series. Each parameter has its estimate, and columns that end in `_se`,
        `_lower` and `_upper`. Then come `log_likelihood`, `converged`, `strong_drift` where
        Gaussian intervals tend to be too narrow, and a `note` on any other trouble. A null model
        adds `likelihood_ratio`, `p_value`, `q_value`, and `extrapolated` where the ratio is beyond
        those that were simulated. It also widens the intervals, where those exceed chi-square.
        `attrs["inflation"]` is then λ, the sites' median ratio over that of the simulations, before
        any control. `attrs["inflation_interval"]` is its 95% interval, which allows for linkage if
        the series have names such as "2L:1043", or else are in the genome's order.
    """
    import pandas as pd

    if not isinstance(series, Mapping | Sequence) or not len(series):
        raise ValueError("series must be a dictionary or a list of one or more Observations.")
    if not isinstance(genomic_control, bool | np.bool_):
        raise wrong("genomic_control", genomic_control, "True or False")
    if genomic_control and null is None:
        raise ValueError(
            "genomic_control corrects the tests against a null model. Give `null`, as with "
            "--null selection=0."
        )
    keys = list(series) if isinstance(series, Mapping) else range(len(series))
    first = next((one for key in keys if not isinstance(one := fetch_one(series, key), str)), None)
    if first is None:
        raise ValueError(f"None of the series can be fitted. {fetch_one(series, keys[0])}")
    unknowns = _unknowns(model, extra_variance)
    unknowns.require_any()
    require_one_source(dict.fromkeys(first, model), first)
    founders = founders_of(series, keys[:1] if ONLY_LINE in first else keys, shared_founders)
    scan_spec = ScanSpecification(
        model, null, extra_variance, as_kind(likelihood), unknowns.coordinates.names, founders
    )
    degrees = _degrees_of_freedom(scan_spec.names, null, extra_variance)
    seed = seed and as_whole("seed", seed, least=0)
    opening = contextlib.nullcontext((None, seed))
    if store is not None:
        templates = [_unknowns(one, extra_variance) for one in filter(None, (model, null))]
        asked = [
            (one.whole, one.variances, one.coordinates.limits, one.coordinates.initial)
            for one in templates
        ]
        question = asked, likelihood, len(keys)
        if founders.groups and shared_founders is None and has_fingerprint(store, digest(question)):
            scan_spec = scan_spec._replace(founders=Founders(doubt=_STORED_APART))
        opening = open_store(store, digest((*question, *scan_spec.founders.groups)), seed)
    with opening as (folder, seed), show_progress("Scanning", progress) as report:
        found, distribution = _run_scan(
            scan_spec, series, keys, first, folder, seed, client, report
        )
    columns = [name + end for name in scan_spec.names for end in ("", "_se", "_lower", "_upper")]
    index = pd.Index(keys, name="series", tupleize_cols=False)
    table = pd.DataFrame(found["parameters"], index, columns).assign(
        log_likelihood=found["log_likelihood"]
    )
    doubts = [" ".join(_warning_sentences(scan_spec, first, found))]
    if null is not None:
        relative = RelativeRatios.of(distribution, keys)
        inflation = relative.inflation()
        divisor = inflation.divisor if genomic_control else 1.0
        tests = significance(distribution, degrees, divisor)._asdict()
        table[columns] = widen_intervals(
            found["parameters"], unknowns.coordinates, tests.pop("widening")
        )
        table[columns[1::4]] *= divisor**0.5  # The standard errors.
        table = table.assign(likelihood_ratio=found["likelihood_ratio"], **tests)
        table.attrs.update(
            inflation=inflation.estimate,
            inflation_interval=(inflation.lower, inflation.upper),
            genomic_control=bool(genomic_control),
        )
        if isinstance(series, ManySites):
            doubts.append(damage_warning(relative, series.substitutions()))
        doubts.append(inflation_warning(inflation, genomic_control))
    table = table.assign(
        converged=found["converged"], strong_drift=found["doubt"] != "", note=found["note"]
    )
    for doubt in filter(None, doubts):
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return table
