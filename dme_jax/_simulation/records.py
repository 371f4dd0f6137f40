"""What is written down of one simulated line, and the errors of measuring it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import unknown_name, wrong
from .._model.data.observations import QUANTITIES, Observations
from .._model.numbers import NON_NEGATIVE, as_numbers
from .._prediction.result import MEANS
from .counting import Counting, CountOptions
from .family import LinePlan
from .genotypes import Genotypes
from .individuals import Applied, Individuals
from .populations import GenePools
from .stock import Stock

_WITHOUT_LOCI = ("trait_mean", "genetic_variance")
_SHORTFALL = 0.05  # The share of a differential that may be missed without a warning.


def _quantities(observe: Sequence[str] | None, sampling: CountOptions, has_loci: bool) -> list[str]:
    default = ("frequency",) if sampling.given else MEANS if has_loci else _WITHOUT_LOCI
    names = [observe] if isinstance(observe, str) else list(observe or default)
    for name in names:
        if name not in QUANTITIES:
            raise unknown_name("quantity", name, QUANTITIES)
    for name in () if has_loci else sampling.given + names:
        if name not in _WITHOUT_LOCI:
            raise ValueError(
                f"`{name}` needs allele frequencies, but the model has infinitely many loci. Give "
                "Variances its `loci`, or observe only trait_mean and genetic_variance."
            )
    if sampling.per_locus and set(names) != {"frequency"}:
        raise ValueError("`per_locus` gives counts alone. Leave out `observe`.")
    if sampling.given and "frequency" not in names:
        raise ValueError(
            f"`{sampling.given[0]}` describes `frequency`. Add that to `observe`, or leave it out."
        )
    return names


class Notebook:
    """The values of one line, which are NaN until they are taken."""

    def __init__(
        self,
        course: LinePlan,
        observe: Sequence[str] | None,
        sampling: CountOptions,
        standard_errors: Any,
    ) -> None:
        self.times, self.begin = course.times, course.begin
        if self.times.max() < self.begin:
            raise ValueError(
                f"It branches at {self.begin:g}, after the last of its times. Give it a later "
                "time, or give `times` as a dictionary that leaves it out."
            )
        names = _quantities(observe, sampling, not course.founders.is_infinitesimal)
        blank: dict[str, Any] = dict.fromkeys(names, np.where(self.times < self.begin, np.nan, 0))
        self.counting: Counting | None = None
        self.sizes: dict[str, Any] = {}
        if sampling.given:
            self.counting = Counting(sampling, self.times.size, course.founders.loci)
            self.sizes = self.counting.described
            blank["frequency"] = np.where(self.counting.is_missing.T, np.nan, blank["frequency"]).T
        # Observations checks the shapes and ranges of the noise, before any work is done.
        self.design = Observations(
            self.times, **blank, **self.sizes, standard_errors=standard_errors
        )
        self.series = {name: np.full(values.shape, np.nan) for name, values in blank.items()}
        self.applied: list[Applied] | None = None

    def take(self, i: int, stock: Stock) -> None:
        for name, series in self.series.items():
            if name == "frequency" and self.counting is not None:
                source = stock.pool if isinstance(stock, Genotypes) else stock
                assert isinstance(source, GenePools)
                series[i] = self.counting.count(i, source)
            else:
                series[i] = stock.measure(name)
        if isinstance(stock, Individuals):
            self.applied = stock.applied

    def add_errors(self, rng: np.random.Generator) -> None:
        for name, errors in self.design.standard_errors.items():
            self.series[name] += errors * rng.standard_normal(self.times.size)

    @property
    def _selection(self) -> Float[np.ndarray, "3 generations"]:
        """The fields of `Applied`, up to the last time."""
        return np.reshape(self.applied or [], (-1, 3))[: int(self.times.max())].T

    @property
    def doubt(self) -> str:
        """What to warn of, if anything."""
        shortfalls = self._selection[2, int(self.begin) :]
        if not (missed := int((shortfalls > _SHORTFALL).sum())):
            return ""
        return (
            f"The Differential was out of reach in {missed} of {shortfalls.size} generations. In "
            f"generation {shortfalls.argmax() + self.begin:g} the most extreme of those scored "
            f"fell short by {shortfalls.max():.0%}. The result's `differentials` are those "
            "applied. Raise `scored`, or check that the differential is in the trait's units."
        )

    def observations(self, replicates: int) -> Observations:
        values: dict[str, Any] = {
            name: series.clip(QUANTITIES[name].lower, QUANTITIES[name].upper)
            for name, series in self.series.items()
        }
        if self.applied is not None:
            values["differentials"], values["variance_changes"], _ = self._selection
        return Observations(
            self.times,
            **values,
            standard_errors=self.design.standard_errors,
            **self.sizes,
            replicates=replicates,
        )


def as_shared(variances: Any, notebooks: Sequence[Notebook]) -> dict[str, float]:
    """The checked variance of the effect that all lines share, for each quantity."""
    if not isinstance(variances, Mapping | None):
        raise wrong("shared_variance", variances, "a dictionary, such as {'trait_mean': 0.1}")
    observed, checked = {name: None for one in notebooks for name in one.series}, {}
    for name, value in (variances or {}).items():
        if name not in observed:
            raise unknown_name("observed quantity in shared_variance:", name, observed)
        label = f"shared_variance[{name!r}]"
        if (variance := as_numbers(label, value)).ndim:
            raise wrong(label, value, "one number")
        if variance == np.inf:
            raise ValueError(
                f"{label} is inf, which tells a fit to assume nothing of the effect, but simulate "
                "has to draw it. Give a finite variance."
            )
        NON_NEGATIVE.check(label, variance)
        checked[name] = float(variance)
    return checked


def add_shared(
    variances: Mapping[str, float], notebooks: Sequence[Notebook], rng: np.random.Generator
) -> None:
    """Add one effect for each time, to every line that is measured then."""
    times = np.unique(np.concatenate([one.times for one in notebooks]))
    for name in sorted(variances):
        effects = np.sqrt(variances[name]) * rng.standard_normal(times.size)
        for one in notebooks:
            if name in one.series:
                one.series[name] += effects[np.searchsorted(times, one.times)]
