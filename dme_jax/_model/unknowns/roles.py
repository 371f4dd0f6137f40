"""The domain, the unit and the optimiser's coordinate for each number of a model.

A new class whose numbers may be fitted or swept needs one entry in `ROLES`. A field that is not
listed is any real number, of unit 1.
"""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ..forces import DOMAINS, Forces
from ..genetics.distributions import WEIGHT, Gamma, LogNormal, Mixture, Normal
from ..genetics.loci import Loci
from ..genetics.variances import LOCUS_COUNT, SEGREGATING, VARIANCE_DOMAINS, Variances
from ..migration import PULSE_SHARE, Migration, Pulses
from ..model import Model
from ..numbers import (
    FREQUENCY,
    HETEROZYGOSITY,
    KNOTS,
    NON_NEGATIVE,
    ORIGIN,
    POSITIVE,
    RATE,
    REAL,
    TIME,
    Domain,
)
from ..population import INBREEDING, Population
from ..random_forces import TIMESCALE, Fluctuating, Wandering
from ..scales import Bounded
from ..schedules import Tabulated, Tracking
from ..selection import PARTS, IndividualSelection
from ..starts import Averages, Branch, Frequency, NewMutation
from .paths import ParameterPath


class Unit(enum.Enum):
    """The dimension of a number. A fit takes the size of each from the model and the data."""

    ONE = enum.auto()
    RATE = enum.auto()  # Per generation, at one locus.
    GRADIENT = enum.auto()  # Per generation and unit of the trait.
    CURVATURE = enum.auto()  # Per generation and squared unit of the trait.
    EFFECT = enum.auto()  # Of one locus on the trait.
    TRAIT_RANGE = enum.auto()  # How far the trait's mean can move.
    PHENOTYPIC_DEVIATION = enum.auto()
    PHENOTYPIC_VARIANCE = enum.auto()
    STEP_VARIANCE = enum.auto()  # Of a random walk on the trait's scale, per generation.
    MUTATIONAL_VARIANCE = enum.auto()


class Coordinate(enum.Enum):
    """How the optimiser moves a number. Those after `VARIANCE` need no `Unit`."""

    PLAIN = enum.auto()  # It becomes `LOG` if the domain begins at 0 and the guess is above that.
    POSITION = enum.auto()  # On the trait's scale, whose origin is arbitrary.
    SIGNED = enum.auto()  # It keeps its guess's sign and becomes `LOG`, unless the guess is 0.
    VARIANCE = enum.auto()  # Often best at 0, which a logarithm cannot reach.
    LOG = enum.auto()
    TIME = enum.auto()  # The search tries several starts for it.
    FRACTION = enum.auto()
    LOCI = enum.auto()  # −1/√L, so that infinitely many loci are an ordinary bound.


class Role(NamedTuple):
    """What a fit or a sweep needs to know of a number.

    Attributes:
        domain: The values that it may take.
        unit: Its dimension, which sets the length of the optimiser's steps.
        coordinate: How the optimiser moves it.
        may_be_matrix: Whether several traits give it as a covariance matrix.
        coefficient: Which coefficient of a `Tracking` it is, if any. The range of the covariate
            then scales its unit.
    """

    domain: Domain = REAL
    unit: Unit = Unit.ONE
    coordinate: Coordinate = Coordinate.PLAIN
    may_be_matrix: bool = False
    coefficient: Literal["slope", "intercept"] | None = None


def _covariance(domain: Domain) -> Role:
    return Role(domain, Unit.PHENOTYPIC_VARIANCE, may_be_matrix=True)


def _fraction(domain: Domain) -> Role:
    return Role(domain, coordinate=Coordinate.FRACTION)


_POSITION = Role(REAL, Unit.TRAIT_RANGE, Coordinate.POSITION)
_SIGNED_EFFECT = Role(REAL, Unit.EFFECT, Coordinate.SIGNED)
_KNOTS = Role(KNOTS, coordinate=Coordinate.TIME)
SELECTED = Role(REAL, Unit.RATE)  # The strength of a user's `Selected`.
MISIDENTIFIED_SHARE = _fraction(Domain("a share of the sites, from 0 to 0.5", 0, 0.5))
NOISE = Role(NON_NEGATIVE, coordinate=Coordinate.VARIANCE, may_be_matrix=True)

# The fields of each class and its subclasses. A function derives a field's role from that of the
# number for which the whole object stands, such as a force.
ROLES: dict[type, dict[str, Role | Callable[[Role], Role]]] = {
    Model: {"initial_trait_mean": _POSITION, "environmental_variance": _covariance(NON_NEGATIVE)},
    Forces: {
        "population_size": Role(DOMAINS["population_size"]),
        "selection": Role(DOMAINS["selection"], Unit.GRADIENT),
        "overdominance": Role(DOMAINS["overdominance"], Unit.RATE),
        "mutation": Role(DOMAINS["mutation"], Unit.RATE),
        "back_mutation": Role(DOMAINS["back_mutation"], Unit.RATE),
        "stabilizing": Role(DOMAINS["stabilizing"], Unit.CURVATURE, may_be_matrix=True),
        "optimum": _POSITION,
        "scored": Role(POSITIVE),
        "plasticity": Role(REAL, Unit.TRAIT_RANGE),
    },
    Migration: {
        "rate": Role(RATE, Unit.RATE),
        "pulses": _fraction(PULSE_SHARE),
        "frequency": _fraction(FREQUENCY),
        "trait_mean": _POSITION,
    },
    Bounded: {"lower": _POSITION, "upper": _POSITION},
    Pulses: {"at": _KNOTS},
    Population: {"inbreeding": _fraction(INBREEDING)},
    IndividualSelection: {
        **{name: Role(domain) for name, (_, domain) in PARTS.items()},
        "mean": Role(REAL, Unit.PHENOTYPIC_DEVIATION),
        "variance_change": Role(REAL, Unit.PHENOTYPIC_VARIANCE),
        "width": Role(POSITIVE, Unit.PHENOTYPIC_DEVIATION),
        "optimum": _POSITION,
    },
    Wandering: {
        "initial": _POSITION,
        "variance": Role(NON_NEGATIVE, Unit.STEP_VARIANCE, Coordinate.VARIANCE),
    },
    # As logarithms, in which the ridge of a constant variance × timescale is straight.
    Fluctuating: {
        "mean": lambda force: force,
        "variance": Role(NON_NEGATIVE),
        "timescale": Role(TIMESCALE),
    },
    Tabulated: {"at": _KNOTS},
    Tracking: {
        "slope": lambda force: Role(REAL, force.unit, coefficient="slope"),
        "intercept": lambda force: Role(
            REAL, force.unit, force.coordinate, coefficient="intercept"
        ),
    },
    Loci: {"effects": Role(REAL, Unit.EFFECT), "counts": Role(POSITIVE)},
    Gamma: {"mean": _SIGNED_EFFECT, "shape": Role(POSITIVE)},
    LogNormal: {"median": _SIGNED_EFFECT, "sigma": Role(POSITIVE)},
    Normal: {"mean": Role(REAL, Unit.EFFECT), "sd": Role(POSITIVE)},
    Mixture: {"parts": _SIGNED_EFFECT, "_weights": _fraction(WEIGHT)},
    Variances: {
        "additive": _covariance(VARIANCE_DOMAINS["additive"]),
        "environmental": _covariance(VARIANCE_DOMAINS["environmental"]),
        "phenotypic": _covariance(VARIANCE_DOMAINS["phenotypic"]),
        "heritability": _fraction(VARIANCE_DOMAINS["heritability"]),
        "loci": Role(LOCUS_COUNT, coordinate=Coordinate.LOCI),
        "frequency": _fraction(SEGREGATING),
        "mutational": Role(
            NON_NEGATIVE, Unit.MUTATIONAL_VARIANCE, Coordinate.VARIANCE, may_be_matrix=True
        ),
    },
    Frequency: {"p": _fraction(FREQUENCY)},
    Averages: {"frequency": _fraction(FREQUENCY), "heterozygosity": _fraction(HETEROZYGOSITY)},
    NewMutation: {"at": Role(ORIGIN, coordinate=Coordinate.TIME)},
    Branch: {"at": Role(TIME)},
}

# Fields that only pass a value on. They are left out of its path, and it keeps its role.
TRANSPARENT_FIELDS = ("forces", "values", "selected", "strength", "parts")
_RANDOM = dict.fromkeys(("variance", "timescale"), Role(NON_NEGATIVE))
# The fields that these forces may have, for a holder that `ROLES` does not list.
_FIELDS_OF_FORCES = {
    "selection": ROLES[IndividualSelection] | _RANDOM,
    "optimum": ROLES[Wandering] | {"intercept": _POSITION, "timescale": _RANDOM["timescale"]},
}


def declared_role(owner: Any, field: str, outer: Role | None = None) -> Role | None:
    """The role that `ROLES` gives to a field of `owner`, which itself has the role `outer`."""
    for kind in type(owner).__mro__:
        if (role := ROLES.get(kind, {}).get(field)) is not None:
            return role if isinstance(role, Role) else role(outer or Role())
    return None


def inner_role(owner: Any, field: str, outer: Role, path: ParameterPath) -> Role:
    """The role of a field of `owner`, a schedule or the like that has `outer` and `path`.

    A user's module, or a lineage's spliced force, declares nothing. Its fields take the domain and
    the coordinate that their names have elsewhere, as in `selection.width` or `selection.at`.
    """
    if field == "values" and getattr(owner, "log", False):
        domain = Domain("above 0, on a log scale", 0, outer.domain.upper, excludes_lower=True)
        return outer._replace(domain=domain)
    if (role := declared_role(owner, field, outer)) is not None:
        return role
    if field in TRANSPARENT_FIELDS:
        return outer
    if field == "at" and not path.within:
        return _KNOTS
    role = _FIELDS_OF_FORCES.get((path.field, *path.within)[-1], {}).get(field)
    return role._replace(unit=Unit.ONE) if isinstance(role, Role) else Role()
