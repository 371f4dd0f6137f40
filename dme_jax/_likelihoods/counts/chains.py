"""The hidden Markov models that many sites share, with one matrix from each sample to the next.

At each value of the parameters, the transition matrices between one sample and the next are
multiplied together once. All the sites then go through those few products, in NumPy.

For 2,048 sites at 17 values that takes 0.06 s. The compiled forward algorithm takes 0.19 s, and
1.6 s to compile for each shape.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.model import Model
from ..._model.numbers import Numbers
from .classes import with_source
from .emission import Samples, safe_log
from .forward_backward import HiddenMarkovModel, Step, key_of, runs_of
from .line import Line, Sizes, sizes_for
from .source_grid import SOURCE_FREQUENCIES
from .states import StateSpace
from .transition import AnyArray, Frequencies, grid, safe_exp, transition_probabilities

FLOOR = 1e-100  # Of any probability, so that a product of three is not subnormal.
_AT_ONCE = 256  # Sites, whose messages then stay in the processor's cache.
_LARGE_POOL = 200  # Gene copies.
_MOST_BYTES = 5e8  # Of the chains that are kept, beyond which any that are `optional` are not.
_building = threading.Lock()  # The threads of a scan share its chains.

Features = Float[np.ndarray, "sites+1 rows features"]  # The last site is the empty one.


def pool_nodes(samples: Samples, copies: float) -> int:
    """The size of a grid that stands for the numbers of copies in a large pool, or else 0.

    Drawing a pool is one generation of drift, so a grid serves as it does for that, unless the
    reads far outnumber the copies. `copies` bounds the effective size of a sample. Pools of 500
    flies then need 101 frequencies, and not 1,001.
    """
    if samples.pools is None:
        return 0
    sizes = samples.pools[0][: samples.count]
    sizes = sizes[sizes > 1]  # The others are missing.
    if not sizes.size or sizes.min() < max(_LARGE_POOL, copies / 0.6):
        return 0
    return int(np.pi * sizes.max() ** 0.5) + 2


def features_of(samples: Samples, nodes: int) -> Features:
    """`Samples.features` of every row, with any pools on a grid of `nodes` frequencies."""
    if not nodes:
        return np.stack([samples.features(np, row) for row in range(samples.count)], axis=1)
    counts, totals, log_choose = (
        x[: samples.count].T for x in (samples.counts, samples.totals, samples.log_choose)
    )
    logs = np.stack([counts, totals - counts], axis=-1) @ safe_log(np, np.array(grid(nodes)))
    return safe_exp(np, logs + log_choose[..., None])


def _basis(
    samples: Samples, row: int, frequencies: Frequencies, nodes: int
) -> Float[AnyArray, "features states"]:
    """The `Samples.basis` that goes with `features_of`."""
    if not nodes:
        return samples.basis(np, row, frequencies)[0]
    assert samples.pools is not None
    drift = 1 / max(samples.pools[0][row], _LARGE_POOL)
    flat = Frequencies(frequencies.p[0], frequencies.q[0])
    return transition_probabilities(np, flat, drift, 1, nodes)[0].T


class Message(NamedTuple):
    """The probability of each site's samples given its first state. The last site is empty."""

    scaled: Float[np.ndarray, "sites+1 states"]
    log_scale: Float[np.ndarray, " sites+1"]
    least: Float[np.ndarray, " sites+1"]  # Of the factors of the scale, which shows any underflow.

    def take(self, sites: Any) -> "Message":
        return Message(*(x[sites] for x in self))

    def rescale(self) -> None:
        """Make each site's probabilities add up to 1, in place."""
        scaled, log_scale, least = self
        scale = scaled @ np.ones(scaled.shape[-1])
        scaled *= 1 / scale[..., None]
        log_scale += np.log(scale)
        np.minimum(least, scale, out=least)

    def times(self, other: "Message") -> "Message":
        """That of the samples of two lines that have one start."""
        product = self.scaled * other.scaled
        scale = np.maximum(product @ np.ones(product.shape[-1]), FLOOR)
        product *= 1 / scale[..., None]
        return Message(
            np.maximum(product, FLOOR, out=product),
            self.log_scale + other.log_scale + np.log(scale),
            np.min([self.least, other.least, scale], axis=0),
        )


class Segment(NamedTuple):
    """The transitions since the last sample, if any, and the samples before the next transition."""

    transposed: Float[np.ndarray, "states states"] | None  # The product of the matrices.
    rows: tuple[int, ...]
    bases: Float[np.ndarray, "rows features states"]  # For each row, `Samples.basis`.


@dataclasses.dataclass
class Parts:
    """What has been built for one template and one line's times and grids, at any values.

    Even intervals repeat a product, and a step of a force or a pulse changes only a few.
    """

    line: Line
    chains: dict[Hashable, "Chain"] = dataclasses.field(default_factory=dict)
    matrices: dict[bytes, Any] = dataclasses.field(default_factory=dict)  # Only the latest.
    products: dict[Hashable, np.ndarray] = dataclasses.field(default_factory=dict)
    bases: dict[Hashable, np.ndarray] = dataclasses.field(default_factory=dict)
    nbytes: int = 0  # Of the products and the bases.


def _product(states: StateSpace, steps: list[Step]) -> Float[np.ndarray, "states states"]:
    """The transposed product of these steps' matrices."""
    matrices = []
    for step in steps:
        matrices += [] if step.transition is None else [step.transition[0]]
        matrices += [states.apply_birth(np.eye(states.size), step.birth)] if step.birth else []
    floored = np.maximum(matrices[0], FLOOR)
    return functools.reduce(lambda a, b: np.maximum(a @ b, FLOOR), matrices[1:], floored).T.copy()


class Chain:
    """One line's hidden Markov model, with one transition matrix from each sample to the next.

    With `starts`, it has a likelihood for each of those first frequencies. `pool` is `pool_nodes`.
    """

    def __init__(self, model: Model, starts: np.ndarray | None, pool: int, parts: Parts) -> None:
        line, states, first = parts.line, parts.line.layout.states, None
        if starts is not None:
            p = np.resize(starts, states.size)[None]
            first = Frequencies(p, 1 - p)
        if len(parts.matrices) * 8 * states.size**2 > _MOST_BYTES / 16:
            parts.matrices.clear()
        self._build = functools.partial(HiddenMarkovModel, model, line.layout, first)
        hmm = self._build(parts.matrices)
        self.initial = (
            hmm.initial[0][:, None] if starts is None else np.eye(states.size, starts.size)
        )
        self.has_new_mutation = states.has_new_mutation
        self._are_binomial = line.samples.are_binomial
        self.survives = 1.0 * ~(states.lost | states.unborn)
        self.segments: list[Segment] = []
        names = {id(matrix): name for name, (matrix, _) in parts.matrices.items()}
        for moves, sampled in runs_of(hmm.steps):
            path = tuple((names.get(id(step.transition)), step.birth) for step in moves)
            if moves and path not in parts.products:
                parts.products[path] = _product(states, moves)
                parts.nbytes += parts.products[path].nbytes
            key = tuple(x.row for x in sampled), key_of(np.array([x.frequencies for x in sampled]))
            if key not in parts.bases:
                bases = [_basis(line.samples, x.row, x.frequencies, pool) for x in sampled]
                parts.bases[key] = np.array(bases)
                parts.nbytes += parts.bases[key].nbytes + len(key[1])
            segment = Segment(parts.products.get(path), key[0], parts.bases[key])
            self.segments.append(segment)

    @functools.cached_property
    def hmm(self) -> HiddenMarkovModel:
        """With every step's own matrix, which only a simulation needs."""
        return self._build()

    def backward(
        self, features: Features, segments: slice = slice(None), later: Message | None = None
    ) -> Message:
        """The backward algorithm through these segments, from the message of any later ones."""
        count = len(features)
        found = Message(
            np.empty((count, self.survives.size)), np.zeros(count), np.full(count, np.inf)
        )
        for own, given in zip(found, later or [self.survives], strict=False):
            own[:] = given
        # A replicate whose founders were sampled under another has nothing in its first segment.
        needed = [
            x
            for x in self.segments[segments]
            if x.transposed is not None or self._has_data(features, x)
        ]
        for start in range(0, count, _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            self._step_back(features[some], needed, found.take(some))
        return found

    def _has_data(self, features: Features, segment: Segment) -> bool:
        return not self._are_binomial or bool(features[:, segment.rows, :].any())

    def emit(self, features: Features, segment: Segment, emissions: np.ndarray) -> None:
        """Write the probability of a segment's samples, for each site and state."""
        own = features[:, segment.rows[0] : segment.rows[-1] + 1]
        if self._are_binomial:  # The product is then a logarithm, so one serves all the rows.
            np.matmul(
                own.reshape(len(own), -1),
                segment.bases.reshape(-1, emissions.shape[1]),
                out=emissions,
            )
            np.exp(np.maximum(emissions, np.log(FLOOR), out=emissions), out=emissions)
            return
        emissions[:] = 1
        for i, basis in enumerate(segment.bases):
            np.maximum(emissions * (own[:, i] @ basis), FLOOR, out=emissions)

    def _step_back(self, features: Features, segments: list[Segment], found: Message) -> None:
        """Carry the message back through these segments, in place."""
        message, emissions = found.scaled, np.empty_like(found.scaled)
        for segment in reversed(segments):
            self.emit(features, segment, emissions)
            if segment.transposed is None:
                message *= emissions
            else:
                emissions *= message
                np.matmul(emissions, segment.transposed, out=message)
            found.rescale()

    def differences(self, other: "Chain") -> list[int]:
        """The segments in which it differs from another with the same `Parts`."""
        pairs = enumerate(zip(self.segments, other.segments, strict=True))
        return [
            i for i, (a, b) in pairs if a.transposed is not b.transposed or a.bases is not b.bases
        ]


def shared_from(chains: Sequence[Chain]) -> int:
    """The first of the segments from which on these chains of one line are the same."""
    return 1 + max((i for other in chains[1:] for i in chains[0].differences(other)), default=-1)


# Each line's chain, at one node of the source's grid. Without a sampled source the node is None.
Chains = Callable[[int | None], Mapping[str, Chain]]


def _schedule(samples: Samples) -> Hashable:
    """A key that is equal for lines that can share a chain."""
    pools = None if samples.pools is None else samples.pools[0].tobytes()
    return samples.times.tobytes(), pools, samples.genotypes is None


class Design:
    """The lines' sampling times, and a bound on the copies in a sample. It caches its chains.

    Designs with one `cache` share each chain for which they need the same times and the same grid.
    Without that, a scan of 5,000 sites of four depths takes 2.5 s, and not 1.4.
    """

    def __init__(
        self,
        samples: Mapping[str, Samples],
        copies: float,
        cache: dict[Hashable, Parts] | None = None,
    ) -> None:
        self.copies = copies
        self._schedules = {name: _schedule(one) for name, one in samples.items()}
        self._samples: dict[Hashable, Samples] = {}
        for name, one in samples.items():
            empty = one.take_columns(np.array([-1]))
            bound = np.where(np.isfinite(empty.times), copies, 0.0)[:, None] * [1, 0]
            self._samples[self._schedules[name]] = dataclasses.replace(empty, copies=bound)
        self._cache = {} if cache is None else cache

    def sizes(
        self, template: Model, values: Numbers, *, one_grid: bool, strict: bool = False
    ) -> dict[str, Sizes] | None:
        """Each line's sizes for these values, or None if no grid of frequencies is fine enough.

        Args:
            one_grid: Whether all lines must have the same states.
            strict: Whether the grid must resolve drift that is too weak for one site to show.
        """
        found: dict[Any, Sizes] = {}
        for schedule, samples in self._samples.items():
            sizes = sizes_for(with_source(template, 0.5), samples, values)
            if sizes and strict:
                resolution = sizes.resolution.with_enough_nodes(samples, strict=True)
                sizes = resolution and sizes._replace(resolution=resolution)
            if sizes is None:
                return None
            found[schedule] = sizes
        if one_grid:
            nodes = most_nodes(found)
            for schedule, sizes in found.items():
                found[schedule] = sizes._replace(resolution=sizes.resolution._replace(nodes=nodes))
        return {name: found[schedule] for name, schedule in self._schedules.items()}

    def chains(
        self,
        template: Model,
        values: Numbers,
        sizes: Mapping[str, Sizes],
        starts: np.ndarray | None = None,
        key: Hashable = None,
        *,
        optional: bool = False,
    ) -> Chains:
        """The chains at `values`, each of which is built when it is first needed.

        Args:
            starts: As in `Chain`.
            key: What stands for the template in the cache. None keeps nothing there.
            optional: Whether to keep nothing there either, once the cache is full.
        """
        cache, unkept = {} if key is None else self._cache, {}

        def chain(line: str, node: int | None) -> Chain:
            schedule, own = self._schedules[line], sizes[line]
            samples = self._samples[schedule]
            pool, count = pool_nodes(samples, self.copies), 0 if starts is None else starts.size
            if count > own.resolution.nodes:
                own = own._replace(start_nodes=count)
            name = key, schedule, own.resolution.nodes, own.resolution.cells.tobytes(), count, pool
            if name not in cache:
                cache[name] = Parts(Line.of(template, samples, own))
            parts, point = unkept.get(name, cache[name]), (values.tobytes(), node)
            if point not in parts.chains:
                if optional and sum(one.nbytes for one in cache.values()) > _MOST_BYTES:
                    parts = unkept.setdefault(name, Parts(parts.line, matrices=parts.matrices))
                model = parts.line.model(values)
                model = model if node is None else with_source(model, SOURCE_FREQUENCIES[node])
                parts.chains[point] = Chain(model, starts, pool, parts)
            return parts.chains[point]

        def at(node: int | None) -> dict[str, Chain]:
            with _building:
                return {line: chain(line, node) for line in self._schedules}

        return at


def most_nodes(sizes: Mapping[str, Sizes] | None) -> float:
    """The largest grid of frequencies among these sizes. It is infinite if none is fine enough."""
    return np.inf if sizes is None else max(one.resolution.nodes for one in sizes.values())
