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
from .classes import CHEBYSHEV_POINTS, group_loci, repeat_for_sources, with_own_sources
from .emission import Samples
from .forward import Layout
from .forward_backward import Evidence, HiddenMarkovModel
from .source import SampledSource
from .states import START_DEGREE, StateSpace
from .status import CountsStatus
from .time_grid import Resolution

_MOST_NODES = 512  # Beyond this a search is too slow to be worth following.
_MOST_STEPS = 2**14
# The entries of transition matrices that an evaluation can afford for the sake of samples' dates,
# and how many times more if the matrices repeat.
_MOST_ENTRIES, _REPEATS = 2e6, 10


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


def for_dates(sizes: Sizes, template: Model, samples: Samples) -> Sizes:
    """The sizes with shorter cells, if many samples have their own dates."""
    is_strict, most = isinstance(template.start, NewMutation), _MOST_ENTRIES
    most *= _REPEATS if template.forces.is_stepwise else 1
    return sizes._replace(resolution=sizes.resolution.for_dates(samples, is_strict, most))


def pad_values(values: Numbers) -> Numbers:
    """The parameters, and then zeros, so that fits of about as many share a compiled program."""
    size = padded_size(len(values), 2 if len(values) < 3 else 4)
    zeros = np.zeros(size - len(values))
    return array_library(values).concatenate([values, zeros])


class _Inputs(NamedTuple):
    """What a `Line` was built from. No compiled program reads it."""

    template: Model
    grouped: Model  # With one locus of each class.
    sizes: Sizes


class Line(HostModule):
    """The hidden Markov model of one population's loci, as a function of the parameters."""

    padded_template: Model  # With one locus of each class.
    layout: Layout
    inputs: IgnoredMetadata = eqx.field(static=True)  # An `_Inputs`.

    @classmethod
    def of(
        cls, template: Model, samples: Samples, sizes: Sizes, source: SampledSource | None = None
    ) -> "Line":
        resolution, start_nodes, chebyshev_points = sizes
        grouped, classes = group_loci(template, samples.totals.shape[1] - 1, chebyshev_points)
        if source is not None:
            grouped, classes = repeat_for_sources(grouped, classes, source.nodes)
        states = StateSpace(resolution.nodes, start_nodes, isinstance(template.start, NewMutation))
        layout = Layout(samples, classes, resolution.time_grid(samples), states, source)
        return cls(
            pad_template(grouped), layout, IgnoredMetadata(_Inputs(template, grouped, sizes))
        )

    @property
    def template(self) -> Model:
        """The template as it was given, with all its loci."""
        return self.inputs.value.template

    @property
    def sizes(self) -> Sizes:
        return self.inputs.value.sizes

    @property
    def samples(self) -> Samples:
        return self.layout.samples

    @property
    def minor_copies(self) -> Float[np.ndarray, " loci"]:
        """How often each locus's rarer allele was seen."""
        cells, is_counted = (self.samples.counts, self.samples.totals), self.samples.is_counted
        counts, totals = (x.sum(axis=0, where=is_counted)[:-1] for x in cells)
        return np.minimum(counts, totals - counts)

    def with_sizes(self, **sizes: Any) -> "Line":
        """A copy with other values for some fields of its `Sizes`."""
        return Line.of(
            self.template, self.samples, self.sizes._replace(**sizes), self.layout.source
        )

    def with_samples(self, samples: Samples) -> "Line":
        """A copy with other samples at the same times."""
        return dataclasses.replace(self, layout=self.layout._replace(samples=samples))

    def model(self, values: Numbers) -> Model:
        """The model at these values, with one locus of each class."""
        return fill(self.inputs.value.grouped, pad_values(values))

    def hmm(
        self, values: Numbers, stops: Any = (), matrices: dict | None = None
    ) -> HiddenMarkovModel:
        """The hidden Markov model at these values, with a step at each of the times `stops` too."""
        layout = self.layout
        if len(stops):
            layout = layout._replace(time_grid=self.sizes.resolution.time_grid(self.samples, stops))
        return HiddenMarkovModel(self.model(values), layout, matrices=matrices)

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
        """A copy with finer grids against this failure, or None if they would be too slow."""
        if (sizes := self._larger_sizes(status)) is None:
            return None
        larger = self.with_sizes(**sizes)
        new, old = larger.layout, self.layout
        too_slow = (
            new.states.nodes > max(old.states.nodes, most_nodes or _MOST_NODES)
            or new.time_grid.times.size > _MOST_STEPS
        )
        return None if too_slow else larger

    def finer(self) -> "Line":
        """A copy with finer grids of time and of frequency, against which to check these."""
        return self.with_sizes(
            resolution=self.sizes.resolution.with_more_cells(2).with_more_nodes()
        )

    def has_arrays_of(self, other: "Line") -> bool:
        """Whether its grids and its classes are no finer than another's."""
        new, old = self.layout, other.layout
        return (
            new.states == old.states
            and len(new.classes.columns) == len(old.classes.columns)
            and np.array_equal(new.time_grid.times, old.time_grid.times)
        )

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
        self, values: Numbers, times: Numbers, given_data: bool, evidence: Evidence
    ) -> Float[np.ndarray, "2 times"]:
        """The mean and variance of the average frequency of the alleles that raise the trait."""
        hmm = self.hmm(values, times).given(evidence)
        steps = np.searchsorted(hmm.layout.time_grid.times, np.asarray(times) + 1e-7) - 1
        means, variances = hmm.moments(given_data)[:, steps.clip(0, len(hmm.steps) - 1)]
        means = np.where(self.lowers_trait(values), 1 - means, means)
        return np.stack([means.mean(axis=1), variances.mean(axis=1) / means.shape[1]])

    def lowers_trait(self, values: Numbers) -> Bool[np.ndarray, " loci"]:
        """Whether each counted allele lowers the first trait. It is false for a single locus."""
        classes, count = self.layout.classes, self.samples.totals.shape[1]
        effects = self.model(values).loci.by_trait[:, :1] + 0 * classes.weights
        return (classes.by_source(np, effects, count)[0, :-1] < 0) & (count > 2)

    def for_simulation(self, sources: Float[np.ndarray, " loci"] | None) -> "Line":
        """A copy in which each locus is near one class, with its own frequency of any source.

        A path cannot be interpolated, so a locus takes the nearest of many Chebyshev points.
        """
        if sources is None and not self.layout.classes.last_coefficient.any():
            return self
        template = self.template if sources is None else with_own_sources(self.template, sources)
        sizes = self.sizes._replace(chebyshev_points=2 * CHEBYSHEV_POINTS[-1])
        return Line.of(template, self.samples, sizes)
