"""The density by a Kalman filter, whose cost is linear in its steps.

By time, the state is that of every line's drift, and a step holds the values of one time. By line,
the state is the shared effect of every occasion, and a step holds the values of related lines.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..._methods.covariance.forms import StateSpace
from ..._numerics.sizes import padded_size
from . import kalman
from .density import Density, PerValue, Smoothed
from .kalman import Dynamics, Measurements, Rows, Targets
from .kinship import parent_forks
from .layout import Index, by_step
from .moments import (
    Moments,
    drift_covariance,
    drift_variance,
    shared_covariance,
    take,
    total_covariance,
)


class Filtered(Density):
    """The density by `kalman`, for which it arranges the values by step."""

    def _state_spaces(self, is_jacobian: bool) -> dict[int, StateSpace]:
        """Those of the lines whose drift is in the state."""
        own: list[Any] = [line.jacobian if is_jacobian else line.moments for line in self.lines]
        return {i: x.drift for i, x in enumerate(own) if isinstance(x.drift, StateSpace)}

    def _drift_rows(self, index: Index, is_jacobian: bool, batch: tuple[int, ...]) -> list[Rows]:
        """H and H Σ for the drift in these values, over the state of all the lines."""
        labels, empty = self.layout.labels, np.zeros((*batch, *index.shape, 0))
        readouts, with_state = [empty], [empty]
        for i, space in self._state_spaces(is_jacobian).items():
            is_own = (take(labels.line, index) == i) & (index >= 0)
            for part, table in ((readouts, space.readouts), (with_state, space.with_state)):
                table = table.reshape(*batch, self.lines[i].data.values.size, table.shape[-1])
                part.append(take(table, take(labels.position, index), -2) * is_own[..., None])
        return [self.xp.concatenate(part, axis=-1) for part in (readouts, with_state)]

    def _effect_rows(self, moments: Moments, is_jacobian: bool) -> list[Rows]:
        """H and H Σ for the shared effects in the observed values."""
        layout, index, effects = self.layout, self.layout.index, self.layout.effects
        assert effects is not None
        with_state = shared_covariance(moments, layout, index, effects[None])
        is_own = take(layout.labels.occasion, index)[..., None] == layout.labels.occasion[effects]
        readout = is_own & (index >= 0)[..., None] & (not is_jacobian)
        return [self.xp.broadcast_to(1.0 * readout, with_state.shape), with_state]

    def _contrast(self, x: Float[Any, "... steps width columns"]) -> Any:
        return x if self.layout.contrasts is None else self.layout.contrasts @ x

    def _by_step(self, series: Float[Any, "*series values"]) -> Float[Any, "*series steps rows"]:
        own = self.xp.where(self.layout.index >= 0, take(series, self.layout.index), 0)
        return self._contrast(own[..., None])[..., 0]

    def _inputs(self, *, is_jacobian: bool = False) -> tuple[Measurements, Dynamics]:
        """The filter's inputs, or their Jacobians."""
        layout, moments = self.layout, self.jacobian if is_jacobian else self.moments
        if layout.effects is None:
            rows = self._drift_rows(layout.index, is_jacobian, moments.means.shape[:-1])
        else:
            rows = self._effect_rows(moments, is_jacobian)
        covariance = total_covariance(moments, layout, layout.index)
        covariance = self._contrast(self._contrast(covariance).mT)
        if not is_jacobian:
            covariance += (layout.owners < 0)[..., None] * np.eye(layout.owners.shape[1])
        residuals = self._by_step(-moments.means if is_jacobian else self.residuals)
        spaces = self._state_spaces(is_jacobian)
        forks = parent_forks(self.forks) if spaces else ()
        dynamics = Dynamics(
            tuple(space.transitions for space in spaces.values()),
            tuple(spaces[x.first].at_forks[..., x.first_index, :, :] for x in forks),
        )
        return Measurements(residuals, covariance, *map(self._contrast, rows)), dynamics

    def innovations(self) -> tuple[Any, Any, Any]:
        z, deviations = kalman.innovations(*self._inputs(), self.layout.timetable)
        return z, deviations, self.layout.owners

    def score(self) -> tuple[Array, Array, Array]:
        jacobians = self._inputs(is_jacobian=True)
        loss, *derivatives = kalman.score(*self._inputs(), jacobians, self.layout.timetable)
        return loss + self.constant, *derivatives

    def inner_products(self, series: Float[np.ndarray, "series values"]) -> tuple[Any, Any]:
        inputs = self._inputs(), self._inputs(is_jacobian=True)
        return kalman.inner_products(*inputs, self.layout.timetable, self._by_step(series))

    def _uncontrast(self, x: Float[np.ndarray, "... steps rows"]) -> np.ndarray:
        contrasts = self.layout.contrasts
        return x if contrasts is None else np.einsum("...sr,srw->...sw", x, contrasts)

    def smooth(
        self, series: Float[np.ndarray, "series values"], wanted: Int[np.ndarray, " wanted"]
    ) -> Smoothed:
        layout, (measurements, dynamics) = self.layout, self._inputs()
        # Rows that repeat a time have the same drift, and would only widen their step.
        keys = layout.labels.occasion[wanted] * len(self.lines) + layout.labels.line[wanted]
        _, first, repeats = np.unique(keys, return_index=True, return_inverse=True)
        steps = layout.steps[wanted[first]]
        shape = len(layout.index), padded_size(int(np.bincount(steps).max()), 1)
        places = by_step(np.arange(first.size), steps, shape)
        index = np.where(places >= 0, wanted[first][places], -1)
        if layout.effects is None:
            rows = self._drift_rows(index, False, ())
        else:  # Drift is then independent of the state.
            rows = [np.zeros((*shape, layout.effects.size))] * 2
        across = self._contrast(drift_covariance(self.moments, layout, layout.index, index)).mT
        targets = Targets(drift_variance(self.moments, layout, index), across, *rows)  # pyright: ignore[reportArgumentType]
        measurements = measurements._replace(residuals=self._by_step(series).swapaxes(0, 1))
        means, variances, weights = kalman.smooth(measurements, dynamics, layout.timetable, targets)
        order = np.argsort(places[places >= 0])[repeats]
        return Smoothed(
            means.swapaxes(0, 1)[:, places >= 0][:, order],
            variances[places >= 0][order],
            self._uncontrast(weights.swapaxes(0, 1)),
        )

    def sample(self, rng: np.random.Generator) -> PerValue:
        """With contrasts, each occasion's mean stays as expected, since it does not count."""
        index, residuals = self.layout.index, np.zeros(self.values.size)
        z = rng.standard_normal(self.layout.owners.shape)
        drawn = self._uncontrast(kalman.sample(*self._inputs(), self.layout.timetable, z))
        residuals[index[index >= 0]] = drawn[index >= 0]
        return residuals
