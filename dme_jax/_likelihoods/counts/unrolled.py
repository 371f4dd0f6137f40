"""The chain at known values, laid out step by step in NumPy, to be run in either direction."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..._model.model import Model
from .forward import Masses, Passage, weighed
from .kernel import Either, Places
from .legs import leg, legs_of
from .samples import NEVER, Tallies

PerSite = Float[np.ndarray, "lanes sites"]


class Stage(NamedTuple):
    """One step: the frequencies at its end, and the drift or the birth that it has."""

    places: Places
    kick: Float[np.ndarray, "lanes slots slots"] | None
    born: float
    row: int


def _normalised(masses: Masses) -> Masses:
    return masses / np.maximum(masses.sum(axis=-1, keepdims=True), 1e-300)


class Unrolled:
    """A model along a course. `first` stands in for the frequencies of its start."""

    def __init__(self, model: Model, course: Passage, first: Places | None = None) -> None:
        self.course, (_, _, route, slots) = course, course
        legs, functions = legs_of(np, model, route), list(model.selected.values())
        places, self.start, _ = slots.start(np, model)
        places, on_grid = first or places, slots.on_grid(np, len(self.start))
        self.legs, self.stages, kicks = legs, [], {}
        self.closing = int(np.argmax(route.rows))  # The step of the last sample.
        for step in range(max(np.flatnonzero(route.ahead)[-1], self.closing) + 1):
            own, kick = leg(legs, step), None
            places = slots.moved(np, places, own, functions)
            if length := route.lengths[step]:  # Constant forces repeat a kick many times.
                key = (
                    np.log(np.r_[places.p.ravel(), own.drift, length] + 1e-300).round(11).tobytes()
                )
                if key not in kicks:
                    kicks[key] = slots.kick(np, places, own.drift, length)[0]
                kick, places = kicks[key], on_grid
            self.stages.append(Stage(places, kick, float(own.born), int(route.rows[step])))

    def _logs(self, step: int, informed: bool) -> Masses | None:
        """The log chances of what is known at a step, if anything is."""
        (samples, lanes, _, slots), stage = self.course, self.stages[step]
        logs = None
        if informed and stage.row >= 0:
            logs = samples.log_chances(np, stage.row, lanes.columns, stage.places)
        if slots.is_new and step == self.closing:
            logs = np.where(slots.lost | slots.unborn, NEVER, 0.0 if logs is None else logs)
        return logs  # pyright: ignore[reportReturnType]

    def forwards(self, informed: bool = True) -> Iterator[tuple[Masses, Masses, PerSite]]:
        """For each step: the masses before and after its sample, and the log-likelihood so far."""
        shape = self.course.lanes.columns.shape
        masses, total = np.repeat(self.start[:, None], shape[1], axis=1), np.zeros(shape)
        for step, stage in enumerate(self.stages):
            masses = self.course.slots.after_births(masses, stage.born)
            before = masses = masses if stage.kick is None else masses @ stage.kick
            if (logs := self._logs(step, informed)) is not None:
                masses, gain = weighed(np, masses, logs)
                total = total + gain
            yield before, masses, total

    def backwards(self, informed: bool = True) -> list[Masses]:
        """For each step: the chance of what comes after it, from each slot, up to a factor."""
        slots = self.course.slots
        later: list[Masses] = [np.ones((*self.course.lanes.columns.shape, slots.size))]
        for step, stage in reversed(list(enumerate(self.stages))):
            chances = later[-1]
            if (logs := self._logs(step, informed)) is not None:
                chances = weighed(np, chances, logs)[0]
            if stage.kick is not None:
                chances = chances @ stage.kick.mT
            if stage.born:
                gain = chances[..., slots.newborn] - chances[..., slots.unborn]
                chances = chances + stage.born * gain * slots.unborn
            later.append(chances)
        return later[::-1]  # The first is from the start.

    def _by_column(self, values: Float[Either, "lanes sites"]) -> np.ndarray:
        return self.course.lanes.gathered(np, values, self.course.samples.totals.shape[1])[:-1]

    def log_likelihoods(self) -> Float[np.ndarray, " loci"]:
        *_, (_, _, total) = self.forwards()
        return self._by_column(total - total[:, -1:])

    def moments(self, informed: bool) -> Float[np.ndarray, "2 steps loci"]:
        """The mean and the variance of each locus's frequency at each step."""
        found, later = [], self.backwards(informed)[1:]
        for stage, (_, masses, _), rest in zip(
            self.stages, self.forwards(informed), later, strict=True
        ):
            masses, p = _normalised(masses * rest), stage.places.p[:, None]
            mean = (masses * p).sum(axis=-1)
            variance = (masses * (p - mean[..., None]) ** 2).sum(axis=-1)
            found.append([self._by_column(mean).clip(0, 1), self._by_column(variance).clip(0)])
        return np.stack(found, axis=1)

    def ranks(self) -> Float[np.ndarray, "2 rows loci"]:
        """The chance of a count below each, and of one no greater, given the earlier samples."""
        (samples, lanes, _, _), found = self.course, []
        survives = self.backwards(informed=False)[1:]
        for step, (masses, *_) in enumerate(self.forwards()):
            places, _, _, row = self.stages[step]
            if row < 0:
                continue
            rest = self._logs(step, informed=False)
            masses = _normalised(masses * survives[step] * (1 if rest is None else np.exp(rest)))
            p = places.p[:, None]
            if samples.pools is not None:
                masses, p = (
                    masses @ samples.pool_draws(np, row, places).mT,
                    samples.pool_shares(np, row),
                )
            count, total = (
                x[row][lanes.columns][..., None] for x in (samples.counts, samples.totals)
            )
            below = (
                np.where(k < 0, 0, special.bdtr(k.clip(0), total.astype(int), p.clip(0, 1)))
                for k in (count - 1, count)
            )
            found.append([self._by_column((masses * x).sum(axis=-1)) for x in below])
        return np.stack(found, axis=1)

    def paths(
        self,
        lanes: Int[np.ndarray, " loci"],
        first: Float[Either, "loci slots"],
        rng: np.random.Generator,
    ) -> Tallies:
        """The frequencies at each row of populations in these lanes, which start as `first`."""
        slots, later = self.course.slots, [x[:, -1] for x in self.backwards(informed=False)]

        def chosen(chances: np.ndarray) -> np.ndarray:
            sums = np.cumsum(chances, axis=1)
            return (sums < rng.random((lanes.size, 1)) * sums[:, -1:]).sum(axis=1)

        slot = chosen(np.asarray(first))
        p = np.zeros((self.course.samples.times.size, lanes.size))
        for step, (places, kick, born, row) in enumerate(self.stages, start=1):
            if kick is not None:
                slot = chosen(kick[lanes, slot] * later[step][lanes])
            elif born:
                slot = chosen(
                    slots.after_births(np.eye(slots.size)[slot], born) * later[step][lanes]
                )
            if row >= 0:
                p[row] = places.p[lanes, slot]
        return p.clip(0, 1)
