"""One population's counts under one model, with the sizes that the chain needs for them."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._methods.stationary import more_start_nodes, plan_start
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model
from ..._model.numbers import Lean, Numbers, is_traced
from ..._model.starts import Averages, Equilibrium, NewMutation
from ..._model.unknowns.padded import padded
from ..._model.unknowns.template import fill, has_parameters
from ..._numerics.sizes import first_size, padded_size
from .forward import Passage, log_likelihoods, with_slopes
from .lanes import RUNGS, in_lanes
from .route import NODES, Grain
from .samples import Samples
from .slots import START_DEGREE, Slots
from .status import CountsStatus
from .unrolled import Unrolled

_MOST_NODES = 512  # Beyond this a search is too slow to be worth following.
_MOST_STEPS = 2**14
_LEAST_PARAMETERS = 2


class Sizes(NamedTuple):
    grain: Grain
    start_nodes: int
    rungs: int = RUNGS[0]


def sizes_for(template: Model, samples: Samples, values: Numbers) -> Sizes | None:
    """Those that suit these values with room to spare, if any do."""
    model, last = fill(template, values), samples.times[samples.count - 1]
    origin, fixed, start = 0.0, (), model.start
    if isinstance(start, NewMutation):
        origin, fixed = min(float(start.at), 0.0), (float(start.at),)
        if has_parameters(template.start):
            origin, fixed = 2 * origin - last, ()
    slack = 2.0 if has_parameters(template.forces.population_size) else 1.35
    grain = Grain.of(model, last, origin, fixed, slack).suiting(
        samples, isinstance(start, NewMutation)
    )
    start_nodes = (
        plan_start(model, START_DEGREE) if isinstance(start, Equilibrium | Averages) else 0
    )
    return grain and Sizes(grain, start_nodes)


class Population(Lean):
    template: Model  # In lanes, and padded.
    course: Passage
    given: IgnoredMetadata = eqx.field(
        static=True
    )  # The whole template, that in lanes, and the `Sizes`.

    @classmethod
    def of(cls, whole: Model, samples: Samples, sizes: Sizes) -> "Population":
        template, lanes = in_lanes(whole, samples.totals.shape[1] - 1, sizes.rungs)
        slots = Slots(sizes.grain.nodes, sizes.start_nodes, isinstance(whole.start, NewMutation))
        course = Passage(samples, lanes, sizes.grain.route(samples), slots)
        return cls(padded(template), course, IgnoredMetadata((whole, template, sizes)))

    @property
    def whole(self) -> Model:
        return self.given.value[0]

    @property
    def sizes(self) -> Sizes:
        return self.given.value[2]

    @property
    def samples(self) -> Samples:
        return self.course.samples

    @property
    def minor_copies(self) -> Float[np.ndarray, " loci"]:
        """How often each locus's rarer allele was seen."""
        counts, totals = (x.sum(axis=0)[:-1] for x in (self.samples.counts, self.samples.totals))
        return np.minimum(counts, totals - counts)

    def resized(self, **sizes: Any) -> "Population":
        return Population.of(self.whole, self.samples, self.sizes._replace(**sizes))

    def having(self, samples: Samples) -> "Population":
        return dataclasses.replace(self, course=self.course._replace(samples=samples))

    def _longer(self, values: Numbers) -> Numbers:
        spare = np.zeros(
            padded_size(len(values), _LEAST_PARAMETERS if len(values) < 3 else 4) - len(values)
        )
        return (jnp if is_traced(values) else np).concatenate([values, spare])  # pyright: ignore[reportArgumentType]

    def log_likelihoods(self, values: Numbers) -> tuple[Any, Any]:
        return log_likelihoods(self.template, self._longer(values), self.course)

    def with_slopes(self, values: Numbers) -> tuple[Any, ...]:
        logs, gradients, information, status = with_slopes(
            self.template, self._longer(values), self.course
        )
        size = len(values)
        return logs, gradients[:, :size], information[:size, :size], status

    def model(self, values: Numbers) -> Model:
        """With a class of loci for each lane."""
        return fill(self.given.value[1], self._longer(values))

    def unrolled(self, values: Numbers, stops: Any = (), **options: Any) -> Unrolled:
        course = self.course
        if len(stops):
            course = course._replace(route=self.sizes.grain.route(self.samples, stops))
        return Unrolled(self.model(values), course, **options)

    def enlarge(self, status: int, most_nodes: int | None = None) -> "Population | None":
        """With sizes that may get past this failure, if there are such."""
        grain, start_nodes, rungs = self.sizes
        last = float(self.course.route.times[-1])
        changes = {
            CountsStatus.OK: {},
            CountsStatus.COARSE_TIME_GRID: {"grain": grain.finer(2)},
            CountsStatus.COARSE_FREQUENCY_GRID: {
                "grain": grain._replace(nodes=first_size(NODES, 1.3 * grain.nodes))
            },
            CountsStatus.NARROW_START: {"start_nodes": more_start_nodes(start_nodes)},
            CountsStatus.EARLY_MUTATION: {"grain": grain._replace(origin=2 * grain.origin - last)},
            CountsStatus.TOO_FEW_EFFECTS: {"rungs": first_size(RUNGS, rungs + 1)},
        }.get(CountsStatus(status))
        if not changes:
            return None if changes is None else self
        larger = self.resized(**changes)
        (_, lanes, route, slots), old = larger.course, self.course
        same = (slots, lanes.tail.size) == (old.slots, old.lanes.tail.size)
        same &= np.array_equal(route.times, old.route.times)
        too_slow = slots.nodes > max(grain.nodes, most_nodes or 0, _MOST_NODES * (not most_nodes))
        return None if same or too_slow or route.times.size > _MOST_STEPS else larger

    def with_nodes(self, nodes: int) -> "Population":
        """With this many nodes, and with shorter cells and a longer past in proportion."""
        grain = self.sizes.grain
        if (ratio := nodes / grain.nodes) <= 1:
            return self
        origin = grain.origin * (ratio if not grain.fixed else 1)
        grain = grain.finer(ratio)._replace(nodes=nodes, origin=origin)
        return self.resized(grain=grain, rungs=first_size(RUNGS, self.sizes.rungs + 1))

    def moments(
        self, values: Numbers, times: Numbers, informed: bool
    ) -> Float[np.ndarray, "2 times"]:
        """The mean and variance of the average frequency of the alleles that raise the trait."""
        chain = self.unrolled(values, times)
        steps = np.searchsorted(chain.course.route.times, np.asarray(times) + 1e-7) - 1
        means, variances = chain.moments(informed)[:, steps.clip(0, len(chain.stages) - 1)]
        means = np.where(self.lowers(values), 1 - means, means)
        return np.stack([means.mean(axis=1), variances.mean(axis=1) / means.shape[1]])

    def lowers(self, values: Numbers) -> np.ndarray:
        """Of several loci, those whose counted allele lowers the trait, or the first of several."""
        lanes, count = self.course.lanes, self.samples.totals.shape[1]
        effects = self.model(values).loci.by_trait[:, :1] + 0 * lanes.weights
        return (lanes.gathered(np, effects, count)[:-1] < 0) & (count > 2)

    def drawn(self, values: Numbers, rng: np.random.Generator) -> Samples:
        """From starts like those that the data show, and from the nearest of many rungs."""
        own = self.resized(rungs=2 * RUNGS[-1]) if self.course.lanes.tail.any() else self
        (columns, weights, _), count = own.course.lanes, self.samples.totals.shape[1]
        order = np.lexsort((weights.ravel(), columns.ravel()))
        best = order[np.searchsorted(columns.ravel()[order], np.arange(count), "right") - 1]
        (lanes, sites), chain = np.unravel_index(best, columns.shape), own.unrolled(values)
        first = chain.start[lanes] * chain.backwards()[0][lanes, sites]
        return self.samples.drawn(chain.paths(lanes, first, rng), rng)
