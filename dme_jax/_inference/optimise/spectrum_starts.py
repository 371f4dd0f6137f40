"""Starting values for a fit to spectra, in case the user's first guesses are poor.

They come in stages, each far cheaper than a step of the joint search: first the history, from the
lines that have no distribution of effects, and then the distributions, with that history held.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._errors import SolveError
from ..._model.lines import ancestry
from ..._model.model import Model
from ..._model.unknowns.paths import MISIDENTIFIED, ParameterPath, Section, force_path, start_path
from ..._model.unknowns.template import fill
from ..._numerics.halton import halton
from .coordinates import Mask, Vector
from .objective import Objective
from .units import neutral_scales

_AGES = (0.005, 2.0)  # The range of ages that a spectrum shows, in units of 2N₀ generations.
_STRENGTHS = (3.0, 300.0, 3e4)  # 2N₀s, for the greatest of a distribution's sizes.
_SHAPES = {"shape": 0.3, "sigma": 2.0}
_SIZE, _FIRST_SIZE = force_path("population_size"), start_path("population_size")


def _is_of_distribution(path: ParameterPath) -> bool:
    return path.section is Section.LOCI and bool(path.within)


def _needs_no_solve(path: ParameterPath) -> bool:
    return _is_of_distribution(path) or path == MISIDENTIFIED or path.field == "counts"


class Stage:
    """Some lines of spectra, and the parameters that they have beyond those that are `known`.

    Attributes:
        own: Those parameters.
        solved: The parameters that the solves depend on.
    """

    def __init__(self, whole: Objective, lines: Sequence[str], known: Mask) -> None:
        self._whole, self._lines, self._coordinates = whole, lines, whole.coordinates
        self._ancestors = {one for line in lines for one in ancestry(whole.spec.models, line)}
        self.own = ~known
        self.solved = self._where(lambda path: not _needs_no_solve(path))
        self.own = self._where(lambda _: True)

    def _where(self, predicate: Callable[[ParameterPath], bool]) -> Mask:
        found = np.zeros(self.own.size, bool)
        for line, leaf, parameters in self._whole.unknowns.places:
            if line in self._ancestors and predicate(leaf.path):
                found[parameters.index[parameters.index >= 0]] = True
        return found & self.own

    def _model(self, x: Vector) -> Model:
        return fill(self._whole.unknowns.models[self._lines[-1]], self._coordinates.values(x))

    def _start(self, values: Vector) -> Vector:
        return self._coordinates.of(values).clip(*self._coordinates.box[:2])

    @property
    def has_mixture(self) -> bool:
        """Whether it has a mixture's numbers, which often have several optima."""
        return self._where(lambda path: "parts[" in "".join(path.within)).any().item()

    def objective(self) -> Objective:
        """That of its lines alone, with all the parameters."""
        whole, spec = self._whole, self._whole.spec
        if len(self._lines) == len(spec.times):
            return whole
        spectra = {line: spec.spectra[line] for line in self._lines}
        spec = spec._replace(observations={}, spectra=spectra, likelihood="auto")
        return Objective(spec._replace(hold_covariance=False), whole.method, None, whole.unknowns)

    def with_observed_total(self, objective: Objective, x: Vector) -> Vector:
        """`x` with θ scaled to the number of variable sites, by a factor of it that is free."""
        factors = [
            self._where(lambda path: path.field == "counts"),
            self._where(lambda path: path.field == "mutation" and not path.within),
            self._where(lambda path: path in (_SIZE, _FIRST_SIZE))
            & self._where(_FIRST_SIZE.__eq__).any(),
        ]
        for scaled in filter(np.any, factors):
            with contextlib.suppress(SolveError):
                likelihood, values = objective.at(x)
                totals = sum(
                    np.array([table["observed"], table["expected"]])
                    @ (table["count"] % table["copies"] > 0)
                    for table in likelihood.residuals(values).values()
                )
                return self._start(values * np.where(scaled, np.divide(*totals), 1.0))  # pyright: ignore[reportGeneralTypeIssues]
        return x

    def distributions(self, x: Vector) -> list[Vector]:
        """`x` with each distribution made weak, moderate and strong, if any is free."""
        values, shapes = self._coordinates.values(x), np.zeros(x.size, bool)
        for name, usual in _SHAPES.items():
            own = self._where(lambda path, name=name: path.within[-1:] == (name,))
            values, shapes = np.where(own, usual, values), shapes | own
        sizes = self._where(_is_of_distribution) & self._coordinates.is_log & ~shapes
        if not sizes.any():
            return [self._start(values)] if shapes.any() else []
        drift, selection = neutral_scales(self._model(x), self._whole.unknowns.extent.horizon)
        factor = drift / (selection or 1.0) / abs(values[sizes]).max()
        return [self._start(values * np.where(sizes, factor * k, 1.0)) for k in _STRENGTHS]

    def histories(self, x: Vector) -> list[Vector]:
        """`x` with a constant size, and with times whose ages cover their range on a log scale."""
        horizon, values = self._whole.unknowns.extent.horizon, self._coordinates.values(x)
        drift = neutral_scales(model := self._model(x), horizon)[0]
        sizes = self._where(_SIZE.__eq__) & ~self._where(_FIRST_SIZE.__eq__)
        values = np.where(sizes, model.population.drift(1.0) / drift, values)
        times = self.own & self._coordinates.is_time
        if not (count := int(times.sum())):
            return [self._start(values)] if sizes.any() else []
        oldest = min(_AGES[1] / drift, horizon)
        youngest = min(_AGES[0] / drift, oldest / 30)
        starts = np.tile(values, (min(4 * count - 1, 16), 1))
        fractions = halton(len(starts), count)
        starts[:, times] = horizon - youngest * (oldest / youngest) ** fractions
        return [self._start(one) for one in starts]


def stages(objective: Objective) -> Iterator[Stage]:
    """The lines with no distribution, if they can be fitted alone, and then all."""
    spec, known = objective.spec, np.zeros(len(objective.coordinates.names), bool)
    plain = [x for x in spec.spectra if not objective.unknowns.models[x].loci.distribution]
    everything = [*plain, *(line for line in spec.spectra if line not in plain)]
    for lines in [everything] if spec.distortion else [plain, everything]:
        if (stage := Stage(objective, lines, known)).own.any():
            known = known | stage.own
            yield stage
