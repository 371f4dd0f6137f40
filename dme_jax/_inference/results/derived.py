"""Derived quantities: V_A and h² at the start, and their products with the forces.

A series often determines such a product where it determines neither factor.
"""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._model.genetics.traits import split_key, trait_key
from ..._model.genetics.variances import Variances
from ..._model.lines import ancestry
from ..._model.model import Model
from ..._model.population import heterozygosity
from ..._model.random_forces import Fluctuating
from ..._model.schedules import Tabulated
from ..._model.starts import Frequency
from ..._model.unknowns.paths import Entry, entry_name
from ..._model.unknowns.template import fill
from ..optimise.cone import AT_BOUND
from ..optimise.coordinates import Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .effects import share_tables
from .uncertainty import NORMAL_QUANTILE

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5  # Of a coordinate's unit, for derivatives.
# Undetermined parameters have cancelled, if a variance is below this share of what they add to it.
_CANCELLED = 1e-6
COLUMNS = ("estimate", "standard_error", "lower", "upper")
_MOST_VALUES = 32  # A longer table is a record of each generation, whose rows would bury the rest.
_ANY = (-np.inf, np.inf)
_RANGES = {"h2": (0.0, 1.0), "r_A": (-1.0, 1.0), "beta*V_A": _ANY, "G*beta": _ANY}
_PROPORTIONAL_TO_V_A = ("V_A", "beta*V_A", "V_A/N", "S*V_A")
_STRENGTH = "variance*timescale"


class _Derived(NamedTuple):
    """A derived quantity, which prints as `h2.gland` or `r_A[0,1]`."""

    symbol: str
    trait: str = ""
    entry: Entry = ()

    def __str__(self) -> str:
        return entry_name(f"{self.symbol}.{self.trait}" if self.trait else self.symbol, self.entry)


class _Row(NamedTuple):
    quantity: _Derived
    estimate: float
    standard_error: float
    lower: float
    upper: float
    uses: np.ndarray  # Which parameters move it.


def first_variances(founders: Model) -> tuple | None:
    """G and E at the start, where the start says what they are."""
    start, loci = founders.start, founders.loci.in_classes()
    if isinstance(start, Variances):
        return start.components
    if not isinstance(start, Frequency):
        return None
    return loci.genic(heterozygosity(start.p)), founders.environmental_variance


def _products(quantity: _Derived, additive: Any, force: Any, power: int) -> dict[_Derived, Any]:
    """V_A times a power of a constant force, or of each value of a short table."""
    if isinstance(force, Tabulated):
        values = enumerate(force.values if len(force.values) <= _MOST_VALUES else ())
        return {quantity._replace(entry=(i,)): additive * x**power for i, x in values}
    return {quantity: additive * force**power} if isinstance(force, np.ndarray) else {}


def _of_line(own: Model, founders: Model) -> dict[_Derived, float]:
    found: dict[_Derived, Any] = {
        _Derived(f"{name}.{_STRENGTH}", trait): float(force.variance * force.timescale)
        for key, force in own.forces.random.items()
        if isinstance(force, Fluctuating)
        for name, trait in [split_key(key)]
    }
    if (variances := first_variances(founders)) is None:
        return found
    additive, traits = founders.square(variances[0]), founders.trait_names
    forces = own.forces.named
    gradients = [forces.get(trait_key("selection", trait), np.zeros(())) for trait in traits]
    for i, trait in enumerate(traits):
        variance, strength = additive[i, i], forces.get(trait_key("stabilizing", trait))
        found[_Derived("V_A", trait)] = variance
        if variances[1] is not None:
            found[_Derived("h2", trait)] = variance / (
                variance + founders.square(variances[1])[i, i]
            )
        if not (trait or own.forces.on_individuals):
            found |= _products(_Derived("beta*V_A"), variance, gradients[0], 1)
        elif not (own.forces.on_individuals or any(map(callable, gradients))):
            found[_Derived("G*beta", trait)] = additive[i] @ np.array(gradients)
        found |= _products(_Derived("V_A/N", trait), variance, forces["population_size"], -1)
        found |= _products(_Derived("S*V_A", trait), variance, strength, 1)
    for i, j in itertools.combinations(range(len(traits)), 2):
        correlation = additive[i, j] / (additive[i, i] * additive[j, j]) ** 0.5
        found[_Derived("r_A", entry=(i, j))] = correlation
    return {name: float(value) for name, value in found.items()}


def _quantities(objective: Objective, x: Vector) -> dict[tuple[_Derived, str], float]:
    models = fill(objective.unknowns.reduced, objective.coordinates.values(x))
    with np.errstate(all="ignore"):
        return {
            (name, line): value
            for line in objective.spec.models
            for name, value in _of_line(models[line], models[ancestry(models, line)[0]]).items()
        }


def _interval(
    objective: Objective,
    x: Vector,
    key: tuple[_Derived, str],
    estimate: float,
    gradient: Vector,
    parameters: "pd.DataFrame",
    covariance: Matrix,
) -> tuple[float, float, float]:
    """The standard error and the two ends."""
    coordinates, used = objective.coordinates, gradient != 0
    errors, variance = parameters["standard_error"].to_numpy(), gradient @ covariance @ gradient
    least, most = _RANGES.get(key[0].symbol, (0.0, np.inf))
    if np.isnan(errors[used]).any() or (least == -1 and abs(estimate) == 1):
        return np.nan, np.nan, np.nan
    uncancelled = np.sum((gradient**2 * np.diag(covariance))[np.isinf(errors)])
    if np.isinf(errors[used]).any() and not 0 < variance < _CANCELLED * uncancelled:
        return np.inf, least, most
    error = variance**0.5
    if used.sum() == 1:
        bounds = (coordinates.of(parameters[end].to_numpy()) for end in ("lower", "upper"))
        ends = [_quantities(objective, np.where(used, end, x))[key] for end in bounds]
    elif coordinates.is_log[used].all() and least == 0 < estimate:
        ends = estimate * np.exp(np.array([-1, 1]) * NORMAL_QUANTILE * error / estimate)
    elif least == -1:  # Fisher's z keeps a correlation's interval inside its range.
        half_widths = np.array([-1, 1]) * NORMAL_QUANTILE * error / (1 - estimate**2)
        ends = (
            np.tanh(np.arctanh(estimate) + half_widths)
            if abs(half_widths[0]) < 1
            else estimate + half_widths * (1 - estimate**2)
        )
    else:
        ends = estimate + np.array([-1, 1]) * NORMAL_QUANTILE * error
    lower, upper = np.sort(ends).clip(least, most)
    return float(error), lower, upper


def _rows(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> dict[str, _Row]:
    """A row for each quantity that the parameters move. Lines that differ in one have their own."""
    here, limits, columns = _quantities(objective, x), objective.coordinates.limits, []
    for i, move in enumerate(np.diag(_STEP * objective.coordinates.units)):
        low, high = (x - move).clip(*limits), (x + move).clip(*limits)
        ends = [np.array(list(_quantities(objective, end).values())) for end in (low, high)]
        columns.append((ends[1] - ends[0]) / (high[i] - low[i]))
    gradients = dict(zip(here, np.transpose(columns), strict=True))
    rows = {}
    for key, estimate in here.items():
        (quantity, line), gradient = key, gradients[key]
        is_shared = all(
            here.get((quantity, other)) == estimate
            and np.array_equal(gradients[quantity, other], gradient)
            for other in objective.spec.models
        )
        label = str(quantity) if is_shared else f"{line}.{quantity}"
        if quantity.symbol == "r_A" and abs(estimate) > 1 - AT_BOUND:
            estimate = float(np.sign(estimate))
        if gradient.any() and label not in rows:
            interval = _interval(objective, x, key, estimate, gradient, parameters, covariance)
            rows[label] = _Row(quantity, estimate, *interval, gradient != 0)
    return rows


def derived_table(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> "pd.DataFrame":
    """`Fit.derived`, with errors by the delta method."""
    import pandas as pd

    rows = _rows(objective, x, parameters, covariance)
    numbers = [row[1:5] for row in rows.values()]
    table = pd.DataFrame(numbers, pd.Index(rows, name="quantity"), pd.Index(COLUMNS)).astype(float)
    more = _ages(objective, parameters) + share_tables(objective, x, parameters, covariance)
    return pd.concat([table, *more] if rows else more) if more else table


def _ages(objective: Objective, parameters: "pd.DataFrame") -> "list[pd.DataFrame]":
    """For spectra, each fitted time as the generations before the last of them."""
    times = [one.time for own in objective.spec.spectra.values() for one in own]
    dates = parameters.loc[objective.coordinates.is_time]
    if not times or dates.empty:
        return []
    ends = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
    ages = dates.assign(**{end: max(times) - dates[other] for end, other in ends.items()})
    return [ages.rename("age({})".format).rename_axis("quantity")]


def fluctuation_products(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> list[str]:
    """A note for each product of a variance and a timescale, if the data allow a time of 0."""
    brief = objective.unknowns.positions_where(lambda path: path.within[-1:] == ("timescale",))
    brief = [i for i in brief if parameters["lower"].iloc[i] == 0]
    notes = []
    for label, row in _rows(objective, x, parameters, covariance).items() if brief else ():
        if row.quantity.symbol.endswith(_STRENGTH) and row.uses[brief].any() and row.uses.sum() > 1:
            notes.append(
                "The data allow fluctuations much quicker than their samples, so they fix only the "
                f"product {label}: {row.estimate:.3g} ({row.lower:.3g} to {row.upper:.3g})."
            )
    return notes


def identified_products(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> list[str]:
    """The names of the products with V_A that the data determine, if they leave V_A itself open."""
    rows = _rows(objective, x, parameters, covariance)
    errors = [row.standard_error for row in rows.values() if row.quantity.symbol == "V_A"]
    if np.isfinite(errors).all():
        return []
    return [
        label
        for label, row in rows.items()
        if row.quantity.symbol in _PROPORTIONAL_TO_V_A and np.isfinite(row.standard_error)
    ]
