"""The forward–backward algorithm and sampling of paths, in NumPy, at known parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._model.model import Model
from .emission import LOG_ZERO, PerSample
from .forces import integrate_forces
from .forward import Layout, Masses, condition
from .transition import AnyArray, Frequencies

PerSite = Float[np.ndarray, "classes sites"]


class Step(NamedTuple):
    """One step of the time grid."""

    frequencies: Frequencies  # Of the states, at its end.
    transition: Float[np.ndarray, "classes states states"] | None
    birth: float  # As in `StepForces`.
    row: int  # Of its sample, or −1.


def _normalise(masses: Masses) -> Masses:
    return masses / np.maximum(masses.sum(axis=-1, keepdims=True), 1e-300)


class HiddenMarkovModel:
    """A model's initial distribution and transition matrices, along a time grid.

    `first` replaces the states' first frequencies. A method that is not `given_data` ignores the
    samples, but is still conditional on a new mutation's survival.
    """

    def __init__(self, model: Model, layout: Layout, first: Frequencies | None = None) -> None:
        time_grid, states = layout.time_grid, layout.states
        self.layout, self.forces = layout, integrate_forces(np, model, time_grid)
        frequencies, self.initial, _ = states.initial_distribution(np, model)
        frequencies, nodes = first or frequencies, states.grid_frequencies(np, len(self.initial))
        self._last_sample = int(np.argmax(time_grid.rows))
        self.steps: list[Step] = []
        functions = list(model.selected.values())
        # Constant forces repeat a matrix. Without this cache a scan takes 6.8 s, and not 5.7.
        matrices = {}
        for i in range(max(np.flatnonzero(time_grid.to_next_edge)[-1], self._last_sample) + 1):
            own, matrix = self.forces.at_step(i), None
            frequencies = states.advance(np, frequencies, own, functions)
            if length := time_grid.lengths[i]:
                inputs = np.r_[frequencies.p.ravel(), own.drift, length]
                key = np.log(inputs + 1e-300).round(11).tobytes()
                if key not in matrices:
                    matrices[key] = states.transition_matrix(np, frequencies, own.drift, length)[0]
                matrix, frequencies = matrices[key], nodes
            self.steps.append(Step(frequencies, matrix, float(own.birth), int(time_grid.rows[i])))

    def _log_emissions(self, i: int, given_data: bool) -> Masses | None:
        """The log probability of what is known at a step, in each state, or None if nothing is."""
        (samples, classes, _, states), step = self.layout, self.steps[i]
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
        for i, step in enumerate(self.steps):
            masses = self.layout.states.apply_birth(masses, step.birth)
            predicted = masses = masses if step.transition is None else masses @ step.transition
            if (logs := self._log_emissions(i, given_data)) is not None:
                masses, gain = condition(np, masses, logs)
                total = total + gain
            yield predicted, masses, total

    def backward(self, given_data: bool = True) -> list[Masses]:
        """The backward messages, up to a factor: first at the start, and then after each step.

        Each is the probability of all that is observed later, given the state.
        """
        states = self.layout.states
        messages: list[Masses] = [np.ones((*self.layout.classes.columns.shape, states.size))]
        for i, step in reversed(list(enumerate(self.steps))):
            message = messages[-1]
            if (logs := self._log_emissions(i, given_data)) is not None:
                message = condition(np, message, logs)[0]
            if step.transition is not None:
                message = message @ step.transition.mT
            if step.birth:
                gain = message[..., states.newborn] - message[..., states.unborn]
                message = message + step.birth * gain * states.unborn
            messages.append(message)
        return messages[::-1]

    def _by_locus(self, values: Float[AnyArray, "classes sites"]) -> Float[np.ndarray, " loci"]:
        return self.layout.classes.by_column(np, values, self.layout.samples.totals.shape[1])[:-1]

    def log_likelihoods(self) -> Float[np.ndarray, " loci"]:
        *_, (_, _, total) = self.forward()
        return self._by_locus(total - total[:, -1:])

    def moments(self, given_data: bool) -> Float[np.ndarray, "2 steps loci"]:
        """The smoothed mean and variance of each locus's frequency at each step."""
        found, messages = [], self.backward(given_data)[1:]
        for step, (_, filtered, _), message in zip(
            self.steps, self.forward(given_data), messages, strict=True
        ):
            masses, p = _normalise(filtered * message), step.frequencies.p[:, None]
            mean = (masses * p).sum(axis=-1)
            variance = (masses * (p - mean[..., None]) ** 2).sum(axis=-1)
            found.append([self._by_locus(mean).clip(0, 1), self._by_locus(variance).clip(0)])
        return np.stack(found, axis=1)

    def predictive_cdf(self) -> Float[np.ndarray, "2 rows loci"]:
        """The probability of a count below each, and of one no greater, given earlier samples."""
        samples, columns, found = self.layout.samples, self.layout.classes.columns, []
        survival = self.backward(given_data=False)[1:]
        for i, (predicted, _, _) in enumerate(self.forward()):
            frequencies, _, _, row = self.steps[i]
            if row < 0:
                continue
            logs = self._log_emissions(i, given_data=False)
            masses = _normalise(predicted * survival[i] * (1 if logs is None else np.exp(logs)))
            p = frequencies.p[:, None]
            if samples.pools is not None:
                masses = masses @ samples.pool_probabilities(np, row, frequencies).mT
                p = samples.pool_frequencies(np, row)
            below = samples.cumulative(row, columns, p)
            found.append([self._by_locus((masses * x).sum(axis=-1)) for x in below])
        return np.stack(found, axis=1)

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

        def choose(weights: np.ndarray) -> np.ndarray:
            sums = np.cumsum(weights, axis=1)
            return (sums < rng.random((classes.size, 1)) * sums[:, -1:]).sum(axis=1)

        state = choose(np.asarray(initial))
        p = np.zeros((self.layout.samples.times.size, classes.size))
        for i, (frequencies, transition, birth, row) in enumerate(self.steps, start=1):
            if transition is not None:
                state = choose(transition[classes, state] * survival[i][classes])
            elif birth:
                masses = states.apply_birth(np.eye(states.size)[state], birth)
                state = choose(masses * survival[i][classes])
            if row >= 0:
                p[row] = frequencies.p[classes, state]
        return p.clip(0, 1)
