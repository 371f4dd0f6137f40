"""One line's model and samples, with the sizes of the arrays that its likelihood needs."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._methods.stationary import more_start_nodes, plan_start
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model
from ..._model.numbers import HostModule, Numbers, array_library
from ..._model.starts import Averages, Equilibrium, NewMutation
from ..._model.unknowns.padded import as_parameter_index, pad_template
from ..._model.unknowns.template import fill, has_parameters
from ..._numerics.sizes import first_size, padded_size
from .classes import CHEBYSHEV_POINTS, group_loci
from .emission import Samples
from .forward import Evaluation, Layout, evaluate, log_likelihoods
from .forward_backward import HiddenMarkovModel
from .states import START_DEGREE, StateSpace
from .status import CountsStatus
from .time_grid import Resolution
from .transition import Frequencies

_MOST_NODES = 512  # Beyond this a search is too slow to be worth following.
_MOST_STEPS = 2**14


class Sizes(NamedTuple):
    """What sets the shapes of a line's arrays."""

    resolution: Resolution
    start_nodes: int
    chebyshev_points: int = CHEBYSHEV_POINTS[0]


def _known_pulses(template: Model, last: float) -> tuple[float, ...]:
    """The times of the pulses of migrants before `last`, but for those that are free."""
    if not template.forces.has_pulses:
        return ()
    at = as_parameter_index(template.forces.migration.pulses.at)  # pyright: ignore
    return tuple(at.fixed[(at.index < 0) & (at.fixed < last)].tolist())


def sizes_for(template: Model, samples: Samples, values: Numbers) -> Sizes | None:
    """Sizes that suit these values with room to spare, or None if no grid is fine enough."""
    model, last = fill(template, values), samples.times[samples.count - 1]
    origin, fixed, start = 0.0, (), model.start
    if isinstance(start, NewMutation):
        origin, fixed = min(float(start.at), 0.0), (float(start.at),)
        if has_parameters(template.start):
            origin, fixed = 2 * origin - last, ()
    slack = 2.0 if has_parameters(template.forces.population_size) else 1.35
    resolution = Resolution.of(model, last, origin, fixed, slack)
    resolution = resolution._replace(pulses=_known_pulses(template, last))
    resolution = resolution.with_enough_nodes(samples, strict=isinstance(start, NewMutation))
    is_stationary = isinstance(start, Equilibrium | Averages)
    start_nodes = plan_start(model, START_DEGREE) if is_stationary else 0
    return None if resolution is None else Sizes(resolution, start_nodes)


def _pad(values: Numbers) -> Numbers:
    """The parameters, and then zeros, so that fits of about as many share a compiled program."""
    size = padded_size(len(values), 2 if len(values) < 3 else 4)
    zeros = np.zeros(size - len(values))
    return array_library(values).concatenate([values, zeros])


class _Source(NamedTuple):
    """What a `Line` was built from. No compiled program reads it."""

    template: Model
    grouped: Model  # With one locus of each class.
    sizes: Sizes


class Line(HostModule):
    """The hidden Markov model of one population's loci, as a function of the parameters."""

    padded_template: Model  # With one locus of each class.
    layout: Layout
    source: IgnoredMetadata = eqx.field(static=True)  # A `_Source`.

    @classmethod
    def of(cls, template: Model, samples: Samples, sizes: Sizes) -> "Line":
        resolution, start_nodes, chebyshev_points = sizes
        grouped, classes = group_loci(template, samples.totals.shape[1] - 1, chebyshev_points)
        states = StateSpace(resolution.nodes, start_nodes, isinstance(template.start, NewMutation))
        layout = Layout(samples, classes, resolution.time_grid(samples), states)
        return cls(
            pad_template(grouped), layout, IgnoredMetadata(_Source(template, grouped, sizes))
        )

    @property
    def template(self) -> Model:
        """The template as it was given, with all its loci."""
        return self.source.value.template

    @property
    def sizes(self) -> Sizes:
        return self.source.value.sizes

    @property
    def samples(self) -> Samples:
        return self.layout.samples

    @property
    def minor_copies(self) -> Float[np.ndarray, " loci"]:
        """How often each locus's rarer allele was seen."""
        counts, totals = (x.sum(axis=0)[:-1] for x in (self.samples.counts, self.samples.totals))
        return np.minimum(counts, totals - counts)

    def with_sizes(self, **sizes: Any) -> "Line":
        """A copy with other values for some fields of its `Sizes`."""
        return Line.of(self.template, self.samples, self.sizes._replace(**sizes))

    def with_samples(self, samples: Samples) -> "Line":
        """A copy with the alleles that were found in other samples of the same design."""
        layout = self.layout._replace(samples=self.samples.with_values_of(samples))
        return dataclasses.replace(self, layout=layout)

    def log_likelihoods(self, values: Numbers) -> tuple[Any, Any]:
        """The log-likelihood of each column of the samples, and a status."""
        return log_likelihoods(self.padded_template, _pad(values), self.layout)

    def evaluate(self, values: Numbers) -> Evaluation:
        logs, gradients, information, status = evaluate(
            self.padded_template, _pad(values), self.layout
        )
        size = len(values)
        return Evaluation(logs, gradients[:, :size], information[:size, :size], status)

    def model(self, values: Numbers) -> Model:
        """The model at these values, with one locus of each class."""
        return fill(self.source.value.grouped, _pad(values))

    def hmm(
        self, values: Numbers, stops: Any = (), first: Frequencies | None = None
    ) -> HiddenMarkovModel:
        """The hidden Markov model at these values, with a step at each of the times `stops` too."""
        layout = self.layout
        if len(stops):
            layout = layout._replace(time_grid=self.sizes.resolution.time_grid(self.samples, stops))
        return HiddenMarkovModel(self.model(values), layout, first)

    def _larger_sizes(self, status: int) -> dict[str, Any] | None:
        """The field of `Sizes` whose growth may cure a failure, with its next value."""
        resolution, start_nodes, chebyshev_points = self.sizes
        match status:
            case CountsStatus.COARSE_TIME_GRID:
                return {"resolution": resolution.with_more_cells(2)}
            case CountsStatus.COARSE_FREQUENCY_GRID:
                return {"resolution": resolution.with_more_nodes()}
            case CountsStatus.EARLY_MUTATION:
                origin = 2 * resolution.origin - float(self.layout.time_grid.times[-1])
                return {"resolution": resolution._replace(origin=origin)}
            case CountsStatus.NARROW_START:
                return {"start_nodes": more_start_nodes(start_nodes)}
            case CountsStatus.TOO_FEW_EFFECTS:
                return {"chebyshev_points": first_size(CHEBYSHEV_POINTS, chebyshev_points + 1)}
        return None

    def enlarge(self, status: int, most_nodes: int | None = None) -> "Line | None":
        """A copy with larger arrays that may cure this failure, or None if there is none."""
        if status == CountsStatus.OK:
            return self
        if (sizes := self._larger_sizes(status)) is None:
            return None
        larger = self.with_sizes(**sizes)
        new, old = larger.layout, self.layout
        is_same = (
            new.states == old.states
            and len(new.classes.columns) == len(old.classes.columns)
            and np.array_equal(new.time_grid.times, old.time_grid.times)
        )
        too_slow = (
            new.states.nodes > max(old.states.nodes, most_nodes or _MOST_NODES)
            or new.time_grid.times.size > _MOST_STEPS
        )
        return None if is_same or too_slow else larger

    def with_nodes(self, nodes: int) -> "Line":
        """A copy with this many nodes, and with shorter cells and a longer past in proportion."""
        resolution = self.sizes.resolution
        if (ratio := nodes / resolution.nodes) <= 1:
            return self
        origin = resolution.origin * (ratio if not resolution.fixed else 1)
        return self.with_sizes(
            resolution=resolution.with_more_cells(ratio)._replace(nodes=nodes, origin=origin),
            chebyshev_points=first_size(CHEBYSHEV_POINTS, self.sizes.chebyshev_points + 1),
        )

    def moments(
        self, values: Numbers, times: Numbers, given_data: bool
    ) -> Float[np.ndarray, "2 times"]:
        """The mean and variance of the average frequency of the alleles that raise the trait."""
        hmm = self.hmm(values, times)
        steps = np.searchsorted(hmm.layout.time_grid.times, np.asarray(times) + 1e-7) - 1
        means, variances = hmm.moments(given_data)[:, steps.clip(0, len(hmm.steps) - 1)]
        means = np.where(self.lowers_trait(values), 1 - means, means)
        return np.stack([means.mean(axis=1), variances.mean(axis=1) / means.shape[1]])

    def lowers_trait(self, values: Numbers) -> Bool[np.ndarray, " loci"]:
        """Whether each counted allele lowers the first trait. It is false for a single locus."""
        classes, count = self.layout.classes, self.samples.totals.shape[1]
        effects = self.model(values).loci.by_trait[:, :1] + 0 * classes.weights
        return (classes.by_column(np, effects, count)[:-1] < 0) & (count > 2)

    def simulate(self, values: Numbers, rng: np.random.Generator) -> Samples:
        """A parametric bootstrap sample. Each locus's start is drawn from its posterior.

        A path cannot be interpolated, so a locus takes the nearest of many Chebyshev points.
        """
        line = self
        if self.layout.classes.last_coefficient.any():
            line = self.with_sizes(chebyshev_points=2 * CHEBYSHEV_POINTS[-1])
        (columns, weights, _), count = line.layout.classes, self.samples.totals.shape[1]
        order = np.lexsort((weights.ravel(), columns.ravel()))
        nearest = order[np.searchsorted(columns.ravel()[order], np.arange(count), "right") - 1]
        (classes, sites), hmm = np.unravel_index(nearest, columns.shape), line.hmm(values)
        posterior = hmm.initial[classes] * hmm.backward()[0][classes, sites]
        return self.samples.simulate(hmm.sample_paths(classes, posterior, rng), rng)
