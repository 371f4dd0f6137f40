"""Lines whose likelihood is found together.

Lines are tied if they have the same founders, or migrants from one sampled source. Replicates that
are not tied form a family too, since they can share their transition matrices.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..._errors import SolveError
from ..._model.data.founders import FounderGroups, among, without_copies
from ..._model.data.observations import Observations
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model
from ..._model.numbers import HostModule, Numbers, array_library
from ..._model.partition import partition_by
from ..._model.starts import NewMutation
from ..._model.unknowns.parameters import is_valid
from ..._numerics.compiled import under_transformation
from .classes import lacks_source, with_source
from .differences import Filtered, by_differences
from .emission import Samples
from .evaluation import (
    Evaluation,
    Groups,
    Replicates,
    Term,
    evaluate,
    from_founders,
    log_likelihoods,
)
from .forward import condition
from .forward_backward import Evidence, HiddenMarkovModel, draw_states
from .line import Line, for_dates, pad_values, sizes_for
from .source import SampledSource, sample_of
from .status import CountsStatus, explain
from .transition import AnyArray

_FEW_PARAMETERS, _FEW_COLUMNS, _MANY_SAMPLES = 3, 12, 200


class _Start(NamedTuple):
    """What a line's simulation starts from."""

    hmm: HiddenMarkovModel
    classes: Int[np.ndarray, " columns"]
    weights: Float[AnyArray, "columns states"]


def _design(template: Model, samples: Samples) -> Any:
    """All that replicates must have in common to share their matrices."""
    shapes = {name: x.shape for name, x in samples.cells.items()}
    return template, np.nan_to_num(samples.times, nan=-1), samples.pools, samples.inbreeding, shapes


def _samples(
    templates: Mapping[str, Model], observations: Mapping[str, Observations], groups: FounderGroups
) -> dict[str, Samples]:
    """Each line's samples, in which any copies of the founders' sample are marked."""
    kept, found = without_copies(observations, groups), {}
    for group in among(groups, observations):
        for name in group:
            population, is_shared = templates[name].population, len(group) > 1
            found[name] = own = Samples.of(observations[name], population, keeps_empty=is_shared)
            if is_shared:
                counted = Samples.of(kept[name], population, keeps_empty=True).totals
                found[name] = dataclasses.replace(own, is_copy=counted < own.totals)
    return found


def _require_one_start(lines: Mapping[str, Line]) -> None:
    """Raise unless these lines can start from the same state."""

    def start(line: Line) -> Any:
        columns, weights, *_ = line.layout.classes
        return line.template.start, columns, weights

    if any(isinstance(line.template.start, NewMutation) for line in lines.values()):
        fault = "a NewMutation arises in each line separately. Give them another start"
    elif len(partition_by(lines.values(), start)) > 1:
        fault = "their starts or their loci differ. Give them the same"
    else:
        return
    raise ValueError(
        f"The replicates {', '.join(lines)} share their founders, but {fault}, or set "
        "shared_founders to false."
    )


class Family(HostModule):
    """Some lines, and what ties them.

    Attributes:
        batches: The lines that are `Replicates` of one another.
        founders: The lines that start from the same state. Every line is in one group.
        is_repeated: Whether it is one of many fits, which repay a compilation.
        last: A dictionary that keeps the `_starts` of the last simulation.
    """

    lines: tuple[Line, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    batches: Groups = eqx.field(static=True)
    founders: Groups = eqx.field(static=True)
    is_repeated: bool = eqx.field(static=True, default=False)
    last: IgnoredMetadata = eqx.field(static=True, default_factory=lambda: IgnoredMetadata({}))

    @classmethod
    def of(
        cls,
        templates: Mapping[str, Model],
        samples: Mapping[str, Samples],
        values: Numbers,
        groups: FounderGroups,
        source: SampledSource | None,
    ) -> "Family":
        """The lines that have these `samples`, with arrays sized for the parameters `values`."""
        names, sizes = tuple(samples), []
        batches = partition_by(names, lambda name: _design(templates[name], samples[name]))
        for batch in batches:
            copies = np.max([samples[name].copies for name in batch], axis=0)
            largest = dataclasses.replace(samples[batch[0]], copies=copies)
            template = with_source(templates[batch[0]], 0.5)
            if (own := sizes_for(template, largest, values)) is None:
                raise SolveError(explain(CountsStatus.COARSE_FREQUENCY_GRID))
            sizes.append(for_dates(own, template, largest))
        nodes, lines = max(one.resolution.nodes for one in sizes), {}
        for batch, own in zip(batches, sizes, strict=True):
            own = own._replace(resolution=own.resolution._replace(nodes=nodes))
            first = Line.of(templates[batch[0]], samples[batch[0]], own, source)
            lines |= {name: first.with_samples(samples[name]) for name in batch}
        for group in (x for x in among(groups, samples) if x[1:]):
            _require_one_start({name: lines[name] for name in group})
        by_batch, by_start = (
            tuple(tuple(map(names.index, group)) for group in kind)
            for kind in (batches, among(groups, samples))
        )
        return cls(tuple(lines[name] for name in names), names, by_batch, by_start)

    @property
    def source(self) -> SampledSource | None:
        return self.lines[0].layout.source

    def rebuild(self, change: Callable[[Line], Line | None]) -> "Family | None":
        """A copy in which each line's arrays are changed, or None if `change` gives that."""
        lines = list(self.lines)
        for batch in self.batches:
            if (first := change(self.lines[batch[0]])) is None:
                return None
            for i in batch:
                lines[i] = first.with_samples(self.lines[i].samples)
        return dataclasses.replace(self, lines=tuple(lines))

    def enlarge(self, status: int, most_nodes: int | None = None) -> "Family | None":
        """A copy with larger arrays that may cure this failure, or None if there is none."""
        if status == CountsStatus.OK:
            return self
        if status == CountsStatus.TOO_FEW_SOURCES and self.source is not None:
            source = self.source.with_more_nodes()
            if source.nodes.size == self.source.nodes.size:
                return None
            return self.rebuild(lambda one: Line.of(one.template, one.samples, one.sizes, source))
        larger = self.rebuild(lambda one: one.enlarge(status, most_nodes))
        if larger is None or all(map(Line.has_arrays_of, larger.lines, self.lines)):
            return None
        return larger

    def with_dataset(self, dataset: Mapping[str, Samples]) -> "Family":
        lines = (
            one.with_samples(one.samples.with_values_of(dataset[name]))
            for name, one in zip(self.names, self.lines, strict=True)
        )
        return dataclasses.replace(self, lines=tuple(lines), is_repeated=True)

    # Compiled.

    def _arguments(self, values: Numbers) -> tuple[list[Replicates], Groups, Numbers]:
        batches, order = [], [i for batch in self.batches for i in batch]
        for batch in self.batches:
            first, cells = self.lines[batch[0]], [self.lines[i].samples.cells for i in batch]
            stack = array_library(cells).stack
            stacked = {name: stack([one[name] for one in cells]) for name in cells[0]}
            batches.append(Replicates(first.padded_template, first.layout, stacked))
        founders = tuple(tuple(map(order.index, group)) for group in self.founders)
        return batches, founders, pad_values(values)

    def log_likelihoods(self, values: Numbers) -> tuple[Any, Any]:
        """`Evaluation.log_likelihoods`, and a status."""
        return log_likelihoods(*self._arguments(values))

    def evaluate(self, values: Numbers) -> Evaluation:
        if self._is_small(values):
            copies = [line.samples.copies[: line.samples.count] for line in self.lines]
            return by_differences(self._filter, np.asarray(values, float), copies)
        logs, gradients, information, status = evaluate(*self._arguments(values))
        size = len(values)
        return Evaluation(logs, gradients[..., :size], information[:size, :size], status)

    def plain_log_likelihoods(self, values: Numbers) -> tuple[Any, Any]:
        """As `log_likelihoods`, with no other program than that of `evaluate`."""
        if self._is_small(values):
            logs, _, status = self._filter(np.asarray(values, float), {})
        else:
            logs, _, _, status = self.evaluate(values)
        return logs, status

    # In NumPy.

    def _is_small(self, values: Numbers) -> bool:
        """Whether to score it in NumPy, which is then little slower and spares a compilation.

        Compiling is over a third of a first fit of one locus. Each parameter costs a pass, but with
        hundreds of samples the compiled program, which takes them one by one, is no quicker.
        """
        if self.is_repeated or under_transformation():
            return False
        has_many_dates = max(line.samples.count for line in self.lines) >= _MANY_SAMPLES
        return (
            len(values) <= (_FEW_PARAMETERS if has_many_dates else 1)
            and sum(line.layout.classes.columns.size for line in self.lines) <= _FEW_COLUMNS
            and all(len(line.layout.classes.columns) == 1 for line in self.lines)
            and all(x.template.forces.is_stepwise and not x.template.selected for x in self.lines)
            and self.source is None
        )

    def _filter(self, values: np.ndarray, matrices: dict) -> Filtered:
        """The forward algorithm of lines with one class of loci. `matrices` is a cache."""
        if not all(is_valid(self.lines[batch[0]].model(values)) for batch in self.batches):
            shape = len(self.founders), self.lines[0].samples.totals.shape[1]
            return Filtered(np.full(shape, np.nan), [], CountsStatus.OUT_OF_RANGE)
        hmms = self.hmms(values, matrices)
        logs, moments, statuses = zip(*(hmm.filter() for hmm in hmms), strict=True)
        terms = [Term(hmm.layout, own) for hmm, own in zip(hmms, logs, strict=True)]
        terms = self._terms(hmms) if self.is_tied else terms
        logs = np.concatenate([*self._by_source(dict(enumerate(terms)))])
        return Filtered(logs, [x[:, :, 0].swapaxes(0, 1) for x in moments], max(statuses))

    def hmms(self, values: Numbers, matrices: dict | None = None) -> list[HiddenMarkovModel]:
        """Each line's hidden Markov model, which knows nothing of the other lines."""
        found = {}
        for batch in self.batches:
            own = None if matrices is None else matrices.setdefault(batch, {})
            first = self.lines[batch[0]].hmm(values, matrices=own)
            found |= {i: first.with_samples(self.lines[i].samples) for i in batch}
        return [found[i] for i in range(len(self.lines))]

    def _terms(self, hmms: Sequence[HiddenMarkovModel]) -> list[Term]:
        if any(group[1:] for group in self.founders):
            return [Term(x.layout, None, x.initial, x.log_messages()) for x in hmms]
        return [Term(x.layout, x.log_likelihoods()) for x in hmms]

    def _by_source(self, terms: Mapping[int, Term]) -> Iterator[AnyArray]:
        """The log-likelihoods of these lines, for each group of founders that has any of them."""
        groups = ([terms[i] for i in group if i in terms] for group in self.founders)
        return (from_founders(np, group) for group in groups if group)

    def log_likelihood(self, values: Numbers) -> float:
        """That of all the lines and loci, for which nothing is compiled."""
        logs = sum(self._by_source(dict(enumerate(self._terms(self.hmms(values))))))
        return float(np.sum(logs if self.source is None else self.source.average(np, logs)))  # pyright: ignore[reportArgumentType]

    @property
    def is_tied(self) -> bool:
        """Whether one line's samples tell of another's frequencies."""
        return len(self.founders) < len(self.lines) or bool(self.source and self.lines[1:])

    def _evidence(self, line: int, others: Mapping[int, Term]) -> Evidence:
        (group,) = (group for group in self.founders if line in group)
        messages = [others[i].messages for i in group if i in others]
        return Evidence(sum(messages) if messages else None, sum(self._by_source(others)))  # pyright: ignore

    def in_sequence(self, values: Numbers) -> list[HiddenMarkovModel]:
        """Each line's hidden Markov model, given the samples of the lines before it."""
        hmms = self.hmms(values)
        if not self.is_tied:
            return hmms
        terms = self._terms(hmms)
        return [x.given(self._evidence(i, dict(enumerate(terms[:i])))) for i, x in enumerate(hmms)]

    def moments(
        self, name: str, values: Numbers, times: Numbers, given_data: bool
    ) -> Float[np.ndarray, "2 times"]:
        """`Line.moments`, in which the data are those of all the lines."""
        line, evidence = self.names.index(name), Evidence()
        if given_data and self.is_tied:
            terms = enumerate(self._terms(self.hmms(values)))
            evidence = self._evidence(line, {i: term for i, term in terms if i != line})
        return self.lines[line].moments(values, times, given_data, evidence)

    def _starts(self, values: Numbers, sources: np.ndarray | None) -> dict[int, _Start]:
        """Each line's posterior of its start, given these frequencies of any source."""
        family, found = self.rebuild(lambda one: one.for_simulation(sources)), {}
        assert family is not None
        hmms = family.hmms(values)
        for group in self.founders:
            count = self.lines[group[0]].samples.totals.shape[1]
            places = {i: hmms[i].layout.classes.nearest(count) for i in group}
            logs = sum(hmms[i].log_messages()[places[i]] for i in group)
            weights = condition(np, hmms[group[0]].initial[places[group[0]][0]], logs)[0]  # pyright: ignore[reportArgumentType]
            found |= {i: _Start(hmms[i], places[i][0], weights) for i in group}
        return found

    def simulate(self, values: Numbers, rng: np.random.Generator) -> dict[str, Samples]:
        """A parametric bootstrap sample, given the sample of any source.

        The start of each locus, in each group of founders, is drawn from its posterior.
        """
        # Keeping the starts takes a fifth off a test of three replicates of pools.
        lines, at, starts = self.last.value.get("starts", (None, None, {}))
        if self.source is not None:
            starts = self._starts(values, self.source.draw(rng))
        elif lines is not self.lines or not np.array_equal(at, values):
            starts = self._starts(values, None)
            self.last.value["starts"] = self.lines, np.array(values), starts
        simulated = {}
        for group in self.founders:
            weights = starts[group[0]].weights
            if group[1:]:
                weights = np.eye(weights.shape[1])[draw_states(np.asarray(weights), rng)]
            for i in group:
                paths = starts[i].hmm.sample_paths(starts[i].classes, weights, rng)
                simulated[self.names[i]] = self.lines[i].samples.simulate(paths, rng)
        return simulated


def for_many_fits(likelihood: Any) -> Any:
    """A copy of any likelihood, in which every family of counts `is_repeated`."""

    def marked(one: Any) -> Any:
        return dataclasses.replace(one, is_repeated=True) if isinstance(one, Family) else one

    return jax.tree.map(marked, likelihood, is_leaf=lambda one: isinstance(one, Family))


def families_of(
    templates: Mapping[str, Model],
    observations: Mapping[str, Observations],
    values: Numbers,
    groups: FounderGroups,
) -> Iterator[Family]:
    """The lines in families, with arrays sized for the parameters `values`."""
    samples = _samples(templates, observations, groups)

    def source_sample(name: str) -> Any:
        return sample_of(observations[name])

    def sampled(names: Iterable[str]) -> list[str]:
        return [name for name in names if lacks_source(templates[name])]

    def ties(group: tuple[str, ...]) -> Any:
        if len(sources := partition_by(sampled(group), source_sample)) > 1:
            raise ValueError(
                f"The replicates {sources[0][0]} and {sources[1][0]} share their founders, but "
                "have different samples of the source. Several sources are not supported."
            )
        if sources:
            return source_sample(sources[0][0])
        return group if group[1:] else _design(templates[group[0]], samples[group[0]])

    for tied in partition_by(among(groups, observations), ties):
        names = [name for name in observations if any(name in group for group in tied)]
        source = next((SampledSource.of(observations[name]) for name in sampled(names)), None)
        yield Family.of(templates, {name: samples[name] for name in names}, values, groups, source)
