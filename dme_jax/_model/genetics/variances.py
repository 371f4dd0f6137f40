"""A trait known by its variances, and not by its loci."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._errors import wrong
from ..numbers import (
    NON_NEGATIVE,
    POSITIVE,
    Absent,
    Domain,
    HostModule,
    Numbers,
    is_traced,
    is_zero,
)
from ..unknowns.free import Value, as_scalar, guess, holds_marker, is_marker
from .matrices import as_variance, diagonal, is_semidefinite, require_covariance, require_size

MOST_LOCI = 1e8  # A fitted number of loci that reaches this is infinite.
VARIANCE_DOMAINS = {
    "additive": NON_NEGATIVE,
    "environmental": NON_NEGATIVE,
    "heritability": Domain("a share of the variance, from 0 to 1", 0, 1),
    "phenotypic": POSITIVE,
}
LOCUS_COUNT = Domain("a number of loci, 1 or more, or math.inf", lower=1)
SEGREGATING = Domain("a frequency between 0 and 1", 1e-9, 1 - 1e-9)


@jax.tree_util.register_static
class Infinite(float):
    """An infinite number of loci, which stays known under `jax.jit`."""


def _components(given: dict[str, Any]) -> tuple[Any, Any]:
    """V_A and V_E, from the first two of those that are given. V_E may be unknown."""
    additive, environmental, heritability, phenotypic = map(given.get, VARIANCE_DOMAINS)
    if additive is not None:
        if environmental is not None or len(given) == 1:
            return additive, environmental
        total = phenotypic if heritability is None else additive / heritability
        return additive, total - additive
    if environmental is None:
        return heritability * phenotypic, (1 - heritability) * phenotypic  # pyright: ignore
    total = phenotypic if heritability is None else environmental / (1 - heritability)
    return total - environmental, environmental


def _require_consistent_matrices(given: dict[str, Numbers]) -> None:
    shapes = {name: value.shape for name, value in given.items()}
    if "heritability" in given:
        raise ValueError(
            "`heritability` says nothing of how traits are correlated. For several, give "
            "`additive` and `phenotypic` as matrices."
        )
    if len(set(shapes.values())) > 1:
        listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"In Variances, {listed}. Give each a row and a column for each trait.")
    for name, matrix in given.items():
        require_covariance(name, matrix)
    additive, environmental = _components(given)
    if "phenotypic" not in given:
        return
    POSITIVE.check("phenotypic's diagonal", diagonal(given["phenotypic"]))
    for name, part in (("environmental", additive), ("additive", environmental)):
        if not is_semidefinite(part):
            raise ValueError(
                f"The variances contradict each other: phenotypic less {name} is not positive "
                "semi-definite, so some combination of the traits has a heritability outside 0 to "
                f"1. Make {name} smaller, or its correlations more like the phenotypic ones."
            )
    if not np.allclose(additive + environmental, given["phenotypic"], rtol=1e-6, atol=0):
        raise ValueError(
            "The variances contradict each other: additive and environmental do not add up to "
            "phenotypic. Give only two of them."
        )


def _require_consistent(given: dict[str, Numbers]) -> None:
    if any(np.ndim(value) for value in given.values()):
        return _require_consistent_matrices(given)
    with np.errstate(all="ignore"):
        additive, environmental = _components(given)
        if environmental is None:
            return
        total = additive + environmental
        implied = dict(
            zip(VARIANCE_DOMAINS, (additive, environmental, additive / total, total), strict=True)
        )
    stated = " and ".join(f"{name}={float(value):g}" for name, value in given.items())
    if not (additive >= 0 and environmental >= 0 and 0 < total < math.inf):
        raise ValueError(
            f"The variances contradict each other: {stated} leave V_A = {additive:g} and V_E = "
            f"{environmental:g}. Both must be 0 or more, with a finite sum above 0."
        )
    for name, value in given.items():
        if not np.isclose(value, implied[name], rtol=1e-6):
            raise ValueError(
                f"The variances contradict each other: with {stated}, the first two give "
                f"{name}={implied[name]:g}. Give only two of them."
            )


class Variances(HostModule):
    """A start that also stands for the loci. Give `additive` alone, or any two of the first four.

    The trait starts at the model's `initial_trait_mean`, or at 0. For several traits each variance
    is a matrix, in the order of the model's `traits`, and `heritability` has no place.

    Args:
        additive: The additive genetic variance V_A.
        environmental: The rest of the variance, V_E.
        heritability: h² = V_A / V_P.
        phenotypic: V_P = V_A + V_E.
        loci: The number of equal loci. With infinitely many, selection uses up no variance. Each of
            several traits brings that many, which act on the others as far as they are correlated.
        frequency: Where the allele that raises the trait starts, at each of finitely many loci.
        mutational: The variance that mutation adds in a generation. It comes from infinitely many
            further loci, however few the founders' are.
        constant: Hold V_A as it starts, with infinitely many loci.
    """

    additive: Value | None
    environmental: Value | None
    heritability: Value | None
    phenotypic: Value | None
    loci: Value
    frequency: Value
    mutational: Value
    constant: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        additive: Any = None,
        environmental: Any = None,
        heritability: Any = None,
        phenotypic: Any = None,
        loci: Any = math.inf,
        frequency: Any = 0.5,
        mutational: Any = 0,
        constant: bool = False,
    ) -> None:
        stated = (additive, environmental, heritability, phenotypic)
        for (name, domain), value in zip(VARIANCE_DOMAINS.items(), stated, strict=True):
            setattr(self, name, None if value is None else as_variance(name, value, domain))
        infinite = not (is_marker(loci) or is_traced(loci)) and np.array_equal(loci, math.inf)
        self.loci = Infinite("inf") if infinite else as_scalar("loci", loci, LOCUS_COUNT)
        self.frequency = as_scalar("frequency", frequency, SEGREGATING)
        mutational = as_variance("mutational", mutational, NON_NEGATIVE)
        self.mutational = Absent() if is_zero(mutational) and not infinite else mutational
        if not isinstance(constant, bool | np.bool_):
            raise wrong("constant", constant, "True or False")
        self.constant = bool(constant)

    def __check_init__(self) -> None:
        given = self._given
        if (len(given) < 2 and "additive" not in given) or (len(given) > 2 and holds_marker(given)):
            raise ValueError(
                f"Variances was given {' and '.join(given) or 'no variance'}. Give `additive` "
                f"alone, or two of: {', '.join(VARIANCE_DOMAINS)}."
            )
        if not is_traced(given):
            _require_consistent({name: guess(value) for name, value in given.items()})
        mutates = not is_traced(self.mutational) and self.mutates
        if self.constant and not self.is_infinitesimal:
            raise ValueError("`constant` needs infinitely many loci. Leave out one of the two.")
        if self.constant and mutates:
            raise ValueError("`constant` holds V_A fixed, so `mutational` cannot act. Keep one.")
        if self.is_infinitesimal and is_marker(self.frequency):
            raise ValueError("With infinitely many loci, `frequency` has no effect. Give `loci`.")

    @property
    def _given(self) -> dict[str, Value]:
        return {name: x for name in VARIANCE_DOMAINS if (x := getattr(self, name)) is not None}

    @property
    def is_infinitesimal(self) -> bool:
        return isinstance(self.loci, Infinite)

    @property
    def mutates(self) -> bool:
        """Whether a known `mutational` variance may be above 0."""
        return holds_marker(self.mutational) or bool(np.any(self.mutational))

    def require_sizes(self, traits: tuple[str, ...] | None) -> None:
        sized = np.ndim(guess(self.mutational)) or (not is_traced(self.mutational) and self.mutates)
        for name, value in (
            self._given | ({"mutational": self.mutational} if sized else {})
        ).items():
            require_size(f"start.{name}", value, traits)

    @property
    def has_environment(self) -> bool:
        return len(self._given) > 1

    @property
    def components(self) -> tuple[Numbers, Numbers | None]:
        """V_A, and V_E if that is known, of a start with nothing left to fit."""
        return _components(self._given)
