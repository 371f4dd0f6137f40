"""The quantities that can be predicted, simulated and observed, each declared once.

A quantity of a named trait has a key such as `trait_mean[gland]`. Any other's key is its name.

To add the mean over loci of a smooth function of frequency, add an entry to `QUANTITIES`, such as
`Quantity("homozygosity", "homozygosity", FREQUENCY, Readout(lambda p: p**2 + (1 - p) ** 2))`.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .genetics.loci import Loci
from .genetics.traits import split_key
from .numbers import FREQUENCY, NON_NEGATIVE, POSITIVE, REAL, Domain, Numbers
from .population import contrast, heterozygosity


@dataclasses.dataclass(frozen=True)
class Readout:
    """A quantity as a mean over loci of a function of frequency, or as a weighted sum of it.

    Attributes:
        function: Of the counted allele's frequency. It is smooth on [0, 1], and acts on each entry
            of a NumPy or a JAX array.
        weights: For a sum, the weight of one locus in each class, given the loci and the index of
            the trait. None gives the mean.
    """

    function: Callable[[Any], Any]
    weights: Callable[[Loci, int], Float[Array, " classes"]] | None = None

    def over_loci(
        self, values: Float[Any, "*batch classes"], loci: Loci, trait: int = 0
    ) -> Float[Any, "*batch"]:
        """The quantity, from the mean of `function` in each class."""
        if self.weights is None:
            return (values * loci.counts).sum(axis=-1) / loci.counts.sum()
        return (values * loci.counts * self.weights(loci, trait)).sum(axis=-1)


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
    moment: Literal["mean", "variance", "optimum", "selection"] | None = None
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


def _mean_weights(loci: Loci, trait: int) -> Float[Array, " classes"]:
    return loci.population.mean_scale * loci.by_trait[:, trait]


def _variance_weights(loci: Loci, trait: int) -> Float[Array, " classes"]:
    return loci.population.variance_scale * loci.by_trait[:, trait] ** 2


TRAIT_MEAN = Quantity("trait_mean", "trait mean", REAL, Readout(contrast, _mean_weights), "mean")
GENETIC_VARIANCE = Quantity(
    "genetic_variance",
    "genetic variance",
    NON_NEGATIVE,
    Readout(heterozygosity, _variance_weights),
    "variance",
)
# Its readout is the part that the loci give, to which V_E is added.
PHENOTYPIC_VARIANCE = dataclasses.replace(
    GENETIC_VARIANCE, name="phenotypic_variance", label="phenotypic variance", domain=POSITIVE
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

# Every method gives these, and `simulate` and `sweep` report them by default.
STANDARD = (TRAIT_MEAN, GENETIC_VARIANCE, MEAN_FREQUENCY, MEAN_HETEROZYGOSITY)
# The sums over loci of 2 log p and 2 log q, in their order among the MaxEnt observables.
LOGARITHMS = (U, V)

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
        PHENOTYPIC_VARIANCE,
    )
}

# The random forces are never observed. A likelihood gives their paths as those of missing values.
_FORCES = {
    name: Quantity(name, name, REAL, Readout(lambda p: 0 * p), name)
    for name in ("optimum", "selection")
}


def additional_readouts() -> dict[str, Readout]:
    """The readout of each quantity that has one and does not follow from the `STANDARD`."""
    return {
        name: quantity.readout
        for name, quantity in QUANTITIES.items()
        if quantity.readout is not None and quantity not in (*STANDARD, PHENOTYPIC_VARIANCE)
    }


def locus_statistics(p: Float[Any, "*shape"]) -> Float[Any, "*shape statistics"]:
    """The functions of frequency whose means give all the quantities but U and V.

    They are p − q, 2pq, and then one for each of the `additional_readouts`. A method averages them
    over its distribution of `p`, and passes the result to `Trajectory.of`.
    """
    additional = (readout.function(p) for readout in additional_readouts().values())
    columns = [contrast(p), heterozygosity(p), *additional]
    # Known frequencies stay in NumPy, so that they are constants of a compiled program.
    is_known = all(isinstance(column, np.ndarray) for column in columns)
    return (np if is_known else jnp).stack(columns, axis=-1)


def quantity_of(key: str) -> Quantity:
    """The declaration for a key."""
    name = split_key(key)[0]
    return _FORCES.get(name) or QUANTITIES[name]


def are_sample_variances(keys: Iterable[str]) -> Bool[np.ndarray, " keys"]:
    return np.array([split_key(key)[0] == PHENOTYPIC_VARIANCE.name for key in keys], bool)


def trait_index(key: str, traits: Sequence[str]) -> int:
    """The place among `traits` of the trait that a key names, or 0 if it names none."""
    trait = split_key(key)[1]
    return traits.index(trait) if trait else 0


def label_of(key: str) -> str:
    """The label of an axis, such as "trait mean" or "mean of gland"."""
    label, trait = quantity_of(key).label, split_key(key)[1]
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
        if readout.weights is None:
            weights = jnp.ones_like(loci.counts) / loci.counts.sum()
        else:
            weights = readout.weights(loci, trait_index(key, traits))
        tables.append(jnp.outer(weights, readout.function(p)))
    return jnp.stack(tables, axis=1) if keys else jnp.zeros((loci.counts.size, 0, p.size))
