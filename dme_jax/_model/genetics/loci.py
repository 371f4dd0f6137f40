"""The genetic architecture of the trait."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._errors import wrong
from ..metadata import Metadata
from ..numbers import POSITIVE, REAL, HostModule, array_library, is_traced, replace_fields
from ..population import DIPLOID, Population
from ..unknowns.free import Value, as_scalar, as_vector, guess, holds_marker, is_marker
from .classes import CLASSES, effect_classes
from .distributions import Distribution
from .matrices import as_table, is_table

PROPORTIONAL = "proportional"  # Each locus's η is its effect.
_LEAST_SHARE = 1e-30  # Of a class, whose count must stay above 0 where a mixture's weight is 0.


class Loci(HostModule):
    """Unlinked loci with two alleles each, in classes of equal effect.

    Args:
        effects: Each class's effect γ, of either sign. A locus adds γ (p − q) to the trait mean.
            For several traits, each class has a row of effects.
        counts: The number of loci in each class, 1 by default. It need not be whole: linked loci
            count as fewer.
        overdominance_effects: Each class's weight η in the selected heterozygosity, 1 by default.
        blocks: A label for each effect, such as its chromosome. A fit to each locus's counts takes
            loci with one label as linked, and its errors from the differences between blocks.
    """

    # From a `Distribution`, `effects` is that, and the others have one entry. There, None stands
    # for `PROPORTIONAL` overdominance effects.
    effects: Value
    counts: Value
    overdominance_effects: Value
    # `Model` sets it. None stands for `DIPLOID`, and is left out of digests.
    _population: Population | None = eqx.field(repr=False)
    _assumed: Metadata = eqx.field(static=True, repr=False)
    _blocks: Metadata = eqx.field(static=True, repr=False)
    _classes: int | None = eqx.field(static=True, repr=False, default=None)  # Of a `Distribution`.

    def __init__(
        self,
        effects: Any = 1.0,
        counts: Any = None,
        overdominance_effects: Any = None,
        *,
        blocks: Any = None,
    ) -> None:
        self._assumed, self._population = Metadata(False), None
        several = is_table(effects)
        self.effects = (
            as_table("effects", effects) if several else as_vector("effects", effects, REAL)
        )
        if guess(self.effects).ndim > 2:
            raise ValueError(
                f"effects has shape {guess(self.effects).shape}. Give a row for each locus, and a "
                "column for each trait."
            )
        classes = len(guess(self.effects))
        if guess(self.effects).size == 0:
            raise ValueError("effects is empty. Give the effect of at least one locus.")

        def per_class(name: str, value: Any, domain: Any) -> Value:
            value = 1.0 if value is None else value
            value = np.full(classes, value) if isinstance(value, int | float) else value
            vector = as_vector(name, value, domain)
            if guess(vector).size != classes:
                raise ValueError(
                    f"{name} has {guess(vector).size} entries, but effects has {classes}. "
                    "Give one for each effect."
                )
            return vector

        self.counts = per_class("counts", counts, POSITIVE)
        self.overdominance_effects = per_class("overdominance_effects", overdominance_effects, REAL)
        if blocks is not None and np.shape(blocks) != (classes,):
            raise ValueError(
                f"blocks has shape {np.shape(blocks)}, but effects has {classes} entries. Give a "
                "label for each effect."
            )
        self._blocks = Metadata(None if blocks is None else tuple(map(str, blocks)))

    @property
    def population(self) -> Population:
        """The individuals that carry the loci."""
        return self._population or DIPLOID

    def carried_by(self, population: Population) -> "Loci":
        """The same loci in these individuals."""
        return replace_fields(self, _population=None if population.is_standard else population)

    @property
    def by_trait(self) -> Float[Array, "classes traits"]:
        """The known effects, with a column for each trait."""
        return self.effects if self.effects.ndim == 2 else self.effects[:, None]

    def trait_sum(
        self, contrast: Float[Array | np.ndarray, "*batch classes"]
    ) -> Float[Array, "*batch traits"]:
        """Σ γ (p − q) for each trait, from the p − q of each class."""
        weights = self.population.mean_scale * self.counts[:, None] * self.by_trait
        return (contrast[..., None] * weights).sum(axis=-2)

    def genic(
        self, heterozygosity: Float[Array | np.ndarray, "*batch classes"] | float
    ) -> Float[Array, "*batch traits traits"]:
        """The genic covariance Σ 2pq γγᵀ, from the 2pq of each class."""
        effects = self.by_trait
        weights = heterozygosity * (self.population.variance_scale * self.counts)
        if effects.shape[1] == 1:  # XLA fuses a sum with its neighbours, but not a product.
            return (weights * effects[:, 0] ** 2).sum(axis=-1)[..., None, None]
        return (weights[..., None] * effects).mT @ effects

    @property
    def blocks(self) -> tuple[str, ...] | None:
        """The label of each effect's block of linked loci, if they were given."""
        return self._blocks.value

    @property
    def distribution(self) -> Distribution | None:
        """The `Gamma` or the like from which the effects come, if they are not listed."""
        return self.effects if isinstance(self.effects, Distribution) else None

    def with_classes(self, effects: Value, counts: Value) -> "Loci":
        """Loci of a distribution as these classes, with the overdominance effects that suit."""
        own = self.overdominance_effects
        own = effects if own is None else own * array_library(own).ones(len(effects))
        return replace_fields(
            self, effects=effects, counts=counts, overdominance_effects=own, _classes=None
        )

    def in_classes(self, *, many: bool = False) -> "Loci":
        """The loci with their effects listed, as the methods take them for a trait."""
        if self.distribution is None:
            return self
        effects, shares = self.distribution.classes(None if many else self._classes or CLASSES)
        return self.with_classes(effects, self.counts * (shares + _LEAST_SHARE))

    @classmethod
    def from_distribution(
        cls,
        distribution: Any,
        count: Any,
        *,
        classes: int = CLASSES,
        overdominance_effects: Any = 1.0,
    ) -> "Loci":
        """Loci whose effects follow a distribution, as classes from its Gaussian quadrature.

        Args:
            distribution: `Gamma`, `LogNormal`, `Normal` or `Mixture`, or one number for all the
                loci. Their numbers may be `Free` or swept. It may also be a continuous SciPy
                distribution, such as `scipy.stats.expon(scale=0.1)`.
            count: The number of loci. It may be `Free`, except with SciPy's distributions.
            classes: The number of classes for a trait, in each part of a mixture. Effects of both
                signs get half as many again. The tails are cut at a probability of about 1e-7.
            overdominance_effects: One η for all the loci, or "proportional" for an η that is each
                one's effect. Then `overdominance` = (2h − 1) `selection` gives all the dominance h.
        """
        if not isinstance(classes, int) or not 1 <= classes <= 64:
            raise ValueError(f"classes is {classes!r}. Give a whole number from 1 to 64.")
        count, given = as_scalar("count", count, POSITIVE), overdominance_effects
        if isinstance(given, str) and given != PROPORTIONAL:
            raise wrong("overdominance_effects", given, f'a number, or "{PROPORTIONAL}"')
        weight = None if isinstance(given, str) else as_scalar("overdominance_effects", given, REAL)
        if is_marker(distribution) or eqx.is_array_like(distribution):
            effect = as_scalar("distribution", distribution, REAL)
            return cls(effect, count, effect if weight is None else weight)
        loci = cls(1.0, count, weight)
        loci = replace_fields(loci, overdominance_effects=None) if weight is None else loci
        if isinstance(distribution, Distribution):
            return replace_fields(loci, effects=distribution, _classes=classes)
        effects, shares = _scipy_classes(distribution, classes)
        if holds_marker(loci):
            raise ValueError(
                "A SciPy distribution cannot go with Free values. Give Gamma, LogNormal, Normal or "
                "Mixture in its place."
            )
        listed = loci.with_classes(effects, shares * count)
        return cls(listed.effects, listed.counts, listed.overdominance_effects)


def _scipy_classes(distribution: Any, classes: int) -> tuple[np.ndarray, np.ndarray]:
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    spread = getattr(distribution, "var", None) or getattr(distribution, "variance", None)
    if quantile is None or (spread is not None and not np.isfinite(spread())):
        raise ValueError(
            f"distribution is {distribution!r}. Give Gamma, LogNormal, Normal, Mixture, a number, "
            "or a SciPy distribution with a finite variance, such as scipy.stats.expon(). For a "
            "list of effects, use Loci(effects)."
        )
    probability = 1 / (1 + np.exp(-np.linspace(-16, 16, 4000)))
    effects, which = np.unique(quantile(probability), return_inverse=True)
    weights = np.bincount(which, probability * (1 - probability))
    return effect_classes(effects, weights / weights.sum(), classes)


def listed_shape(loci: Loci) -> tuple[int, ...]:
    """The shape of the effects as they were given. A distribution counts as one effect."""
    return (1,) if loci.distribution else guess(loci.effects).shape


def default_loci() -> Loci:
    """The one locus of effect 1 that a model has if it is given none."""
    return replace_fields(Loci(), _assumed=Metadata(True))


def without_metadata(loci: Loci) -> Loci:
    """The loci's numbers alone, so that one compiled program serves any blocks."""
    return replace_fields(loci, _assumed=Metadata(False), _blocks=Metadata(None))


def is_default(loci: Loci) -> bool:
    """Whether these loci were assumed, and are still as they were."""
    if not loci._assumed.value:
        return False
    return all(
        eqx.is_array(x) and not is_traced(x) and x.tolist() == [1]
        for x in jax.tree.leaves(loci.carried_by(DIPLOID), is_leaf=is_marker)
    )
