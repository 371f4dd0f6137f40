"""The forward–backward algorithm and sampling of paths, in NumPy, at known parameters."""

import collections
import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._model.model import Model
from .emission import LOG_ZERO, PerSample, Samples, safe_log
from .forces import StepForces, integrate_forces
from .forward import Layout, Masses, condition, sample_moments, status_of
from .states import StateSpace
from .transition import AnyArray, Frequencies

PerSite = Float[np.ndarray, "classes sites"]


class Step(NamedTuple):
    """One step of the time grid."""

    frequencies: Frequencies  # Of the states, at its end.
    transition: Float[np.ndarray, "classes states states"] | None
    birth: float  # As in `StepForces`.
    row: int  # Of its sample, or −1.


class Evidence(NamedTuple):
    """The log-likelihoods of other lines' samples, which tell of what a line shares with them."""

    start: Masses | None = None  # From each of its first states.
    source: Float[np.ndarray, "sources columns"] | float = 0.0


def draw_states(
    weights: Float[np.ndarray, "loci states"], rng: np.random.Generator
) -> Int[np.ndarray, " loci"]:
    sums = np.cumsum(weights, axis=1)
    return (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)


def _normalise(masses: Masses) -> Masses:
    return masses / np.maximum(masses.sum(axis=-1, keepdims=True), 1e-300)


def runs_of(steps: list[Step]) -> list[tuple[list[Step], list[Step]]]:
    """In turn, the steps that change the state, and then those that take samples."""
    runs, moves = [], []
    for step in steps:
        moves += [step] if step.transition is not None or step.birth else []
        if step.row >= 0:
            runs += [(moves, [])] if moves or not runs else []
            runs[-1][1].append(step)
            moves = []
    return runs


def key_of(positive: np.ndarray) -> bytes:
    """A key that is nearly always equal for arrays that differ only by rounding."""
    return (np.log(positive + 1e-300).round(11) + 0.0).tobytes()


def _moved(
    model: Model,
    states: StateSpace,
    forces: StepForces,
    lengths: Float[np.ndarray, " steps"],
    first: Frequencies,
    nodes: Frequencies,
) -> Float[np.ndarray, "2 steps classes states"]:
    """The states' p and q after each step's forces, and before its drift.

    Each transition returns them to the nodes, so the steps after all the transitions go together.
    """
    found, functions = np.empty((2, lengths.size, *nodes.p.shape)), list(model.selected.values())
    steps = np.flatnonzero(np.r_[1, lengths[:-1]])
    before = np.repeat(np.array(nodes)[:, None], steps.size, axis=1)
    before[0, 0], before[1, 0] = first
    while steps.size:
        found[:, steps] = states.advance(
            np, Frequencies(*before), forces.at_steps(steps), functions
        )
        steps = steps[(lengths[steps] == 0) & (steps + 1 < lengths.size)] + 1
        before = found[:, steps - 1]
    return found


class HiddenMarkovModel:
    """A model's initial distribution and transition matrices, along a time grid.

    `first` replaces the states' first frequencies. `matrices` is a cache, which models with the
    same states may share. A method that is not `given_data` ignores the samples, but is still
    conditional on a new mutation's survival.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        first: Frequencies | None = None,
        matrices: dict | None = None,
    ) -> None:
        time_grid, states = layout.time_grid, layout.states
        self.layout, self.forces = layout, integrate_forces(np, model, time_grid)
        frequencies, self.initial, self._is_narrow = states.initial_distribution(np, model)
        self._model, self._evidence, self._error = model, Evidence(), 0.0
        self._last_sample = int(np.argmax(time_grid.rows))
        count = max(np.flatnonzero(time_grid.to_next_edge)[-1], self._last_sample) + 1
        lengths, drifts = time_grid.lengths[:count], self.forces.drift[:count]
        nodes = states.grid_frequencies(np, len(self.initial))
        p, q = self._moved = _moved(
            model, states, self.forces, lengths, first or frequencies, nodes
        )
        self.steps: list[Step] = []
        # Constant forces repeat a matrix. Without this cache a scan takes 6.8 s, and not 5.7.
        matrices = {} if matrices is None else matrices
        births = self.forces.birth[:count].tolist()
        for i, (birth, row) in enumerate(zip(births, time_grid.rows[:count].tolist(), strict=True)):
            frequencies, matrix = Frequencies(p[i], q[i]), None
            if lengths[i]:
                if (key := key_of(np.append(p[i], (drifts[i], lengths[i])))) not in matrices:
                    matrices[key] = states.transition_matrix(np, frequencies, drifts[i], lengths[i])
                (matrix, error), frequencies = matrices[key], nodes
                self._error = max(self._error, error)
            self.steps.append(Step(frequencies, matrix, birth, row))

    def with_samples(self, samples: Samples) -> "HiddenMarkovModel":
        """A replicate's model, which shares the matrices."""
        other = copy.copy(self)
        other.layout = self.layout._replace(samples=samples)
        return other

    def given(self, evidence: Evidence) -> "HiddenMarkovModel":
        """A copy whose `moments` and `predictive_cdf` allow for the data of other lines too."""
        other = copy.copy(self)
        other._evidence = evidence
        return other

    def _log_emissions(self, i: int, given_data: bool) -> Masses | None:
        """The log probability of what is known at a step, in each state, or None if nothing is."""
        (samples, classes, _, states, _), step = self.layout, self.steps[i]
        logs = None
        if given_data and step.row >= 0:
            logs = samples.log_emissions(np, step.row, classes.columns, step.frequencies)
        if states.has_new_mutation and i == self._last_sample:
            logs = np.where(states.lost | states.unborn, LOG_ZERO, 0.0 if logs is None else logs)
        return logs  # pyright: ignore[reportReturnType]

    def forward(self, given_data: bool = True) -> Iterator[tuple[Masses, Masses, PerSite]]:
        """Each step's predicted and filtered probabilities, and the log-likelihood so far."""
        shape = self.layout.classes.columns.shape
        masses, total = np.repeat(self.initial[:, None], shape[1], axis=1), np.zeros(shape)
        if given_data and self._evidence.start is not None:
            masses = condition(np, masses, self._evidence.start)[0]
        for i, step in enumerate(self.steps):
            masses = self.layout.states.apply_birth(masses, step.birth)
            predicted = masses = masses if step.transition is None else masses @ step.transition
            if (logs := self._log_emissions(i, given_data)) is not None:
                masses, gain = condition(np, masses, logs)
                total = total + gain
            yield predicted, masses, total

    def _sample_logs(
        self, steps: Int[np.ndarray, " rows"], columns: Int[np.ndarray, "classes sites"]
    ) -> Float[np.ndarray, "rows classes sites states"]:
        """The log emissions at the steps that take samples, any of the founders included."""
        samples = dataclasses.replace(self.layout.samples, is_copy=None)
        if samples.pools is None:
            at = Frequencies(*self._moved[:, steps])
            return np.asarray(samples.log_emissions(np, np.arange(steps.size), columns, at))
        own = (self.steps[i] for i in steps)
        return np.array([samples.log_emissions(np, x.row, columns, x.frequencies) for x in own])

    def filter(self) -> tuple[PerSite, Float[np.ndarray, "2 rows classes sites"], int]:
        """As the compiled `forward`: the log-likelihoods, each sample's moments, and a status.

        It takes together the samples that no transition parts, and is for a few sites only.
        """
        states, steps = self.layout.states, np.flatnonzero(self.layout.time_grid.rows >= 0)
        columns = self.layout.classes.columns[:, : None if states.has_new_mutation else -1]
        logs, total = self._sample_logs(steps, columns), np.zeros(columns.shape)
        masses, predicted = self.initial[:, None], np.empty_like(logs)
        for moves, sampled in runs_of(self.steps):
            for step in moves:
                masses = states.apply_birth(masses, step.birth)
                masses = masses if step.transition is None else masses @ step.transition
            rows = slice(sampled[0].row, sampled[-1].row + 1)
            predicted[rows.start] = masses
            filtered, gains = condition(np, masses, logs[rows].cumsum(axis=0))
            predicted[rows][1:], masses, total = filtered[:-1], filtered[-1], total + gains[-1]
        moments = np.array(sample_moments(np, states, predicted, self._moved[0, steps]))
        if states.has_new_mutation:
            total += condition(np, masses, np.where(states.lost | states.unborn, LOG_ZERO, 0.0))[1]
        else:  # Only a new mutation needs the empty column.
            total, moments = (np.append(x, 0 * x[..., :1], axis=-1) for x in (total, moments))
        checked = self.forces, total, self._error, self._is_narrow
        status = status_of(np, self._model, self.layout, *checked)
        return total - total[:, -1:], moments, int(status)

    def _backward(self, given_data: bool) -> Iterator[tuple[Masses, PerSite]]:
        """The backward messages from the last to the first, and the logs of their factors."""
        states, total = self.layout.states, np.zeros(self.layout.classes.columns.shape)
        message: Masses = np.ones((*total.shape, states.size))
        yield message, total
        for i, step in reversed(list(enumerate(self.steps))):
            if (logs := self._log_emissions(i, given_data)) is not None:
                message, gain = condition(np, message, logs)
                total = total + gain
            if step.transition is not None:
                message = message @ step.transition.mT
            if step.birth:
                gain = message[..., states.newborn] - message[..., states.unborn]
                message = message + step.birth * gain * states.unborn
            yield message, total  # pyright: ignore[reportReturnType]

    def backward(self, given_data: bool = True) -> list[Masses]:
        """The backward messages, up to a factor: first at the start, and then after each step.

        Each is the probability of all that is observed later, given the state.
        """
        return [message for message, _ in self._backward(given_data)][::-1]

    def log_messages(self) -> Masses:
        """The log-likelihood of the samples from each first state."""
        message, total = collections.deque(self._backward(given_data=True), maxlen=1)[0]
        return safe_log(np, message) + total[..., None]

    def log_likelihoods(self) -> PerSite:
        _, _, total = collections.deque(self.forward(), maxlen=1)[0]
        return total - total[:, -1:]

    def _source_shares(self, logs: Any) -> Float[np.ndarray, "sources columns"]:
        """`Layout.source_shares`, given the evidence and samples with these log-likelihoods."""
        logs = self.layout.by_source(np, logs) + self._evidence.source
        return np.asarray(self.layout.source_shares(np, logs))

    def moments(self, given_data: bool) -> Float[np.ndarray, "2 steps loci"]:
        """The smoothed mean and variance of each locus's frequency at each step."""
        found, messages, logs = [], self.backward(given_data)[1:], 0.0
        for step, (_, filtered, total), message in zip(
            self.steps, self.forward(given_data), messages, strict=True
        ):
            masses, p, logs = _normalise(filtered * message), step.frequencies.p[:, None], total
            mean = (masses * p).sum(axis=-1)
            variance = (masses * (p - mean[..., None]) ** 2).sum(axis=-1)
            found.append([self.layout.by_source(np, x) for x in (mean, variance)])
        shares = self._source_shares(logs) if given_data else self.layout.source_shares(np)
        means, variances = np.stack(found, axis=1)
        mean = np.sum(shares * means, axis=1)
        variance = np.sum(shares * (variances + (means - mean[:, None]) ** 2), axis=1)
        return np.stack([mean.clip(0, 1), variance.clip(0)])[..., :-1]

    def predictive_cdf(self) -> Float[np.ndarray, "2 rows loci"]:
        """The probability of a count below each, and of one no greater, given earlier samples."""
        samples, columns, found = self.layout.samples, self.layout.classes.columns, []
        survival, so_far = self.backward(given_data=False)[1:], 0.0
        for i, (predicted, _, total) in enumerate(self.forward()):
            frequencies, _, _, row = self.steps[i]
            if row < 0:
                continue
            logs = self._log_emissions(i, given_data=False)
            masses = _normalise(predicted * survival[i] * (1 if logs is None else np.exp(logs)))
            p = frequencies.p[:, None]
            if samples.pools is not None:
                masses = masses @ samples.pool_probabilities(np, row, frequencies).mT
                p = samples.pool_frequencies(np, row)
            below = np.sum(masses * samples.cumulative(row, columns, p), axis=-1)
            shares, so_far = self._source_shares(so_far), total
            found.append([np.sum(shares * self.layout.by_source(np, x), axis=0) for x in below])
        return np.stack(found, axis=1)[..., :-1]

    def sample_paths(
        self,
        classes: Int[np.ndarray, " loci"],
        initial: Float[AnyArray, "loci states"],
        rng: np.random.Generator,
    ) -> PerSample:
        """Simulated frequencies at the time of each sample.

        Args:
            classes: The class of each locus.
            initial: The probabilities of its first state, up to a factor.
        """
        states, survival = self.layout.states, [x[:, -1] for x in self.backward(given_data=False)]
        state = draw_states(np.asarray(initial), rng)
        p = np.zeros((self.layout.samples.times.size, classes.size))
        for i, (frequencies, transition, birth, row) in enumerate(self.steps, start=1):
            if transition is not None:
                state = draw_states(transition[classes, state] * survival[i][classes], rng)
            elif birth:
                masses = states.apply_birth(np.eye(states.size)[state], birth)
                state = draw_states(masses * survival[i][classes], rng)
            if row >= 0:
                p[row] = frequencies.p[classes, state]
        return p.clip(0, 1)
