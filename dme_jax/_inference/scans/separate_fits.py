"""A scan of any model, by a separate optimisation for each series."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._batches.runner import Outcomes
from ..._errors import SolveError, cause_of
from ..._likelihoods.counts.family import for_many_fits
from ..._methods.registry import METHODS
from ..._model.data.founders import Founders, without_copies
from ..._model.model import Model
from ..._simulation.populations import true_values
from ..optimise.batched import Finished, Member, descend_each
from ..optimise.objective import Objective
from ..optimise.search import BETTER
from ..optimise.starts import suggested_starts
from ..optimise.units import Extent
from ..optimise.unknowns import Unknowns
from ..results import uncertainty
from ..specification import ONLY_LINE, Specification, specify
from .series import Covariates, OneSeries, design_of, empty_outcomes, set_rows


class ScanSpecification(NamedTuple):
    """What a scan fits to each series."""

    model: Model
    null: Model | None
    extra_variance: Mapping[str, Any] | None
    likelihood: str
    names: list[str]  # Of the model's parameters.
    founders: Founders = Founders()

    def for_series(self, model: Model, lines: OneSeries) -> Specification:
        given = lines.get(ONLY_LINE, lines)
        spec = specify(model, given, self.extra_variance, likelihood=self.likelihood)
        return spec._replace(founders=Founders(self.founders.groups))


def _members(spec: Specification, known: dict[Any, Objective]) -> list[Member]:
    """One series' searches: from the model's guess, and for a trait from what its means suggest.

    `known` caches the objectives of earlier series, by all that goes into setting one up. So no
    result depends on the other series.
    """
    extent = Extent.of(spec).round_up()
    key, likelihood = (extent, design_of(spec.observations), spec.likelihood), None
    counted = any(one.sample_sizes is not None for one in spec.observations.values())
    if key in known and not (counted and spec.likelihood == "auto" and not spec.extra_variance):
        likelihood = known[key].likelihood.with_observations(
            without_copies(spec.observations, spec.founders.groups)
        )
    if likelihood is None:
        known[key] = Objective(spec, METHODS["diffusion"], unknowns=Unknowns(spec, extent))
        likelihood = for_many_fits(known[key].likelihood)
    unknowns, coordinates = known[key].unknowns, known[key].coordinates
    starts = suggested_starts(spec, unknowns) if any(extent.of_traits(spec.traits)) else []
    others = [Member(likelihood, unknowns.coordinates_around(x), x) for x in starts]
    return [Member(likelihood, coordinates, coordinates.initial), *others]


def _rows(finished: Finished) -> Iterator[tuple[int, dict[str, Any]]]:
    """The position and the outcomes of each search that has finished."""
    stack, descent, rows, positions = finished
    position, solved = dict(zip(rows, positions, strict=True)), np.isfinite(descent.best.loss)
    for row in rows[~solved[rows]]:
        cause = "The likelihood is not finite at the first guess."
        if (statuses := stack.failures.get(row)) is not None:
            cause = stack.members[row].likelihood.explain(statuses)
        yield position[row], {"note": cause}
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
        exact, diagnostic = likelihood.basis.kind == "exact", likelihood.diagnose(table["estimate"])
        notes += [diagnostic] if exact and diagnostic else []
        outcomes = {
            "parameters": np.stack(list(table.values()), axis=1).reshape(-1),
            "log_likelihood": -descent.best.loss[row],
            "converged": descent.converged[row],
            "exact": exact,
            "doubt": "" if exact else diagnostic,
            "note": " ".join(notes),
        }
        yield position[row], outcomes


def _optima(members: dict[int, Member]) -> dict[int, tuple[Member, float]]:
    """Each member that can be solved, moved to its optimum, and its loss there."""
    found = {}
    for i, member in members.items():
        if not member.start.size:
            try:
                likelihood = member.likelihood.resize_for(member.start)
            except SolveError:
                continue
            loss, _ = likelihood.plain_loss(member.start)
            found[i] = member._replace(likelihood=likelihood), loss
    free = {i: member for i, member in members.items() if member.start.size}
    for stack, descent, rows, positions in descend_each(free):
        for row, i in zip(rows, positions, strict=True):
            if np.isfinite(loss := float(descent.best.loss[row])):
                found[i] = stack.members[row]._replace(start=descent.x[row]), loss
    return found


def _best_starts(several: dict[int, list[Member]]) -> dict[int, Member]:
    """For each series, its first member, or else another at an optimum that is clearly better."""
    chosen = {i: members[0] for i, members in several.items()}
    rivals = [(i, one) for i, members in several.items() if members[1:] for one in members]
    least: dict[int, float] = {}
    for k, (member, loss) in sorted(_optima(dict(enumerate(x for _, x in rivals))).items()):
        if loss < least.get(i := rivals[k][0], np.inf) - BETTER:
            chosen[i], least[i] = member, loss
    return chosen


def _covariates(lines: OneSeries) -> dict[str, Any]:
    """A series' `Covariates` by name, if it has counts."""
    counted = [one for one in lines.values() if one.sample_sizes is not None and not one.loci]
    if not counted:
        return {}
    parts = ((x.times, x.frequency, x.sample_sizes) for x in counted)
    times, p, sizes = map(np.concatenate, zip(*parts, strict=True))
    counts, totals = p * sizes, np.where(np.isnan(p), np.nan, sizes)
    covariates = Covariates.of(times, counts[:, None], totals[:, None])
    return {name: x[0] for name, x in covariates._asdict().items()}


def fit_separately(
    scan_spec: ScanSpecification,
    block: Sequence[OneSeries | str],
    rng: np.random.Generator | None = None,
) -> Outcomes:
    """Fit the model, and any null model, to each series of a block.

    With `rng`, each series is first replaced by a parametric bootstrap sample from its fitted null
    model, and only the log-likelihoods and their ratios are found.
    """
    outcomes = empty_outcomes(len(block), len(scan_spec.names))
    members, nulls, known, known_nulls = {}, {}, {}, {}
    for i, lines in enumerate(block):
        if isinstance(lines, str):
            outcomes["note"][i] = lines
            continue
        try:
            own = _members(scan_spec.for_series(scan_spec.model, lines), known)
            if scan_spec.null is not None:
                spec = scan_spec.for_series(scan_spec.null, lines)
                spec = spec._replace(likelihood=own[0].likelihood.basis.kind)
                nulls[i] = _members(spec, known_nulls)
            set_rows(outcomes, i, _covariates(without_copies(lines, scan_spec.founders.groups)))
            members[i] = own
        except (ValueError, SolveError) as error:
            outcomes["note"][i] = cause_of(error)
    members, nulls = _best_starts(members), _best_starts(nulls)
    null_optima = _optima(nulls)
    if rng is None:
        for finished in descend_each(members):
            for i, row in _rows(finished):
                set_rows(outcomes, i, row)
        for i in (nulls.keys() & members.keys()) - null_optima.keys():
            unsolved = "The null model cannot be solved for this series, so it has no test."
            outcomes["note"][i] = f"{outcomes['note'][i]} {unsolved}".lstrip()
    else:
        for i, (null, _) in sorted(null_optima.items()):
            dataset = null.likelihood.simulate(
                null.coordinates.values(null.start), rng, true_values
            )
            for group in (members, nulls):
                group[i] = group[i]._replace(likelihood=group[i].likelihood.with_dataset(dataset))
        members = {i: members[i] for i in null_optima}
        null_optima = _optima({i: nulls[i] for i in null_optima})
        for i, (_, loss) in _optima(members).items():
            outcomes["log_likelihood"][i] = -loss
    for i, (_, loss) in null_optima.items():
        outcomes["likelihood_ratio"][i] = np.maximum(2 * (outcomes["log_likelihood"][i] + loss), 0)
    return outcomes
