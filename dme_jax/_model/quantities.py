"""The quantities that can be predicted, simulated and observed, each declared once.

A quantity of a named trait has a key such as `trait_mean[gland]`. Any other's key is its name.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from .genetics.loci import Loci
from .genetics.traits import unkeyed
from .numbers import FREQUENCY, NON_NEGATIVE, REAL, Domain, Numbers


def per_locus(loci: Loci, trait: int) -> Float[Array, " classes"]:
    """The weights of a mean over loci."""
    return jnp.ones_like(loci.counts) / loci.counts.sum()


def effects(loci: Loci, trait: int) -> Float[Array, " classes"]:
    """γ, each class's effect on the trait."""
    return loci.by_trait[:, trait]


def squared_effects(loci: Loci, trait: int) -> Float[Array, " classes"]:
    """γ², for the trait."""
    return effects(loci, trait) ** 2


@dataclasses.dataclass(frozen=True)
class Readout:
    """A quantity as a weighted sum over loci, Σ weight × function(p).

    Attributes:
        function: Of the counted allele's frequency. It is smooth, and acts on each entry of a NumPy
            or a JAX array.
        weights: That of one locus in each class, given the loci and the index of the trait.
    """

    function: Callable[[Any], Any]
    weights: Callable[[Loci, int], Float[Array, " classes"]] = per_locus


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A number that describes a population at one time.

    Attributes:
        name: Its argument of `Observations`, attribute of `Prediction` and column in tables.
        label: For the axis of a plot.
        domain: The values that an observation may take.
        readout: How the loci's frequencies give it. U and V have none, since they are not smooth
            and depend on the ε of a MaxEnt method.
        moment: Which moment of a trait it is, if any. Only these exist with infinitely many loci.
        sampling_variance: The variance of its estimate from counted gene copies, if it can be
            counted. The arguments are as for `binomial_variance`.
    """

    name: str
    label: str
    domain: Domain
    readout: Readout | None
    moment: Literal["mean", "variance"] | None = None
    sampling_variance: Callable[[Numbers, Numbers, Numbers], Numbers] | None = None

    @property
    def of_trait(self) -> bool:
        """Whether each trait has its own."""
        return self.moment is not None


def binomial_variance(inverse_copies: Numbers, heterozygosity: Numbers, loci: Numbers) -> Numbers:
    """The sampling variance of a mean frequency over loci. The arguments broadcast.

    Args:
        inverse_copies: One over the gene copies counted at each locus, or 0 for no sampling.
        heterozygosity: The expected 2pq, as a mean per locus.
        loci: The number of loci.
    """
    # The square of half a copy is added, so that a sample of a fixed allele still has an error.
    return inverse_copies * (abs(heterozygosity) / (2 * loci) + inverse_copies / (2 * loci) ** 2)


def contrast(p: Any) -> Any:
    """p − q."""
    return 2 * p - 1


def heterozygosity(p: Any) -> Any:
    """2pq."""
    return 2 * p * (1 - p)


TRAIT_MEAN = Quantity("trait_mean", "trait mean", REAL, Readout(contrast, effects), "mean")
GENETIC_VARIANCE = Quantity(
    "genetic_variance",
    "genetic variance",
    NON_NEGATIVE,
    Readout(heterozygosity, squared_effects),
    "variance",
)
MEAN_FREQUENCY = Quantity(
    "frequency", "frequency", FREQUENCY, Readout(lambda p: p), sampling_variance=binomial_variance
)
# Correcting a small sample for its size can take 2pq above one half.
MEAN_HETEROZYGOSITY = Quantity(
    "heterozygosity",
    "heterozygosity",
    Domain("a mean of 2pq, from 0 to 1", 0, 1),
    Readout(heterozygosity),
)
U = Quantity("U", "U", REAL, None)
V = Quantity("V", "V", REAL, None)

# Tables and likelihoods list the quantities in this order.
QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        TRAIT_MEAN,
        GENETIC_VARIANCE,
        MEAN_FREQUENCY,
        MEAN_HETEROZYGOSITY,
        U,
        V,
    )
}


def quantity_of(key: str) -> Quantity:
    """The declaration for a key."""
    return QUANTITIES[unkeyed(key)[0]]


def trait_index(key: str, traits: Sequence[str]) -> int:
    """The place among `traits` of the trait that a key names, or 0 if it names none."""
    trait = unkeyed(key)[1]
    return traits.index(trait) if trait else 0


def label_of(key: str) -> str:
    """The label of an axis, such as "trait mean" or "mean of gland"."""
    label, trait = quantity_of(key).label, unkeyed(key)[1]
    return f"{label.removeprefix('trait ')} of {trait}" if trait else label


def contributions(
    keys: Sequence[str], loci: Loci, traits: Sequence[str], p: Float[Any, " nodes"]
) -> Float[Array, "classes keys nodes"]:
    """What one locus of each class adds to each quantity, at each of the frequencies `p`.

    Every one of the quantities must have a readout.
    """
    tables = []
    for key in keys:
        readout = quantity_of(key).readout
        assert readout is not None, key
        weights = readout.weights(loci, trait_index(key, traits))
        tables.append(jnp.outer(weights, readout.function(p)))
    return jnp.stack(tables, axis=1) if keys else jnp.zeros((loci.counts.size, 0, p.size))
