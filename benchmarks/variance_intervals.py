"""How often intervals hold the entries of a free G, and the bias of a heritability.

Usage: python benchmarks/variance_intervals.py [--experiments N] [DESIGN ...]

A row called "mean" is of the estimates. The others are shares of the experiments.
"""

import math
from typing import Any

import numpy as np
from intervals import Outcomes, coverage, main

import dme_jax as dme
from dme_jax import Free


def whole_matrix(seed: int, method: str) -> Outcomes:
    """Two lines with gradients of ±0.8 on the first trait, for six generations with N = 30."""

    def lines(additive: Any) -> dict[str, dme.Model]:
        start = dme.Variances(additive=additive)
        forces = (dme.Forces(population_size=30, selection={"a": x}) for x in (0.8, -0.8))
        return {str(i): dme.Model(one, start, traits=("a", "b")) for i, one in enumerate(forces)}

    noise = {"observe": "trait_mean", "standard_errors": {"trait_mean": 0.1}}
    data = dme.simulate(lines([[1, 0.6], [0.6, 1]]), range(1, 7), seed=seed, **noise)
    result = dme.fit(lines(Free(np.eye(2) / 2)), data, shared_variance={"trait_mean": math.inf})
    truth = dict(zip(result.parameters.index, (1, 0.6, 1), strict=True))
    return coverage(result, truth) | {"at the bound": "at its bound" in " ".join(result.warnings)}


def bred(loci: float, **variances: Any) -> dme.Model:
    """The top 20 of 100 breed."""
    forces = dme.Forces(population_size=20, selection=dme.Truncation(0.2))
    return dme.Model(forces, dme.Variances(**variances, loci=loci))


def twenty_loci(seed: int, method: str) -> Outcomes:
    """h² = 0.4 from the means of those scored in ten generations."""
    noise = {"observe": "trait_mean", "standard_errors": {"trait_mean": 0.1}}
    data = dme.simulate(bred(20, heritability=0.4, phenotypic=1), range(1, 11), seed=seed, **noise)
    result = dme.fit(bred(20, heritability=Free(0.3), phenotypic=1), data, method=method)
    estimate = result.parameters.estimate.iloc[0]
    moments = {"mean": estimate, "mean square error": (estimate - 0.4) ** 2}
    return coverage(result, {"start.heritability": 0.4}) | moments


def small_samples(seed: int, method: str) -> Outcomes:
    """V_A and V_E from the means and variances of five individuals, in twenty generations."""
    observe = ["trait_mean", "phenotypic_variance"]
    truth = bred(math.inf, additive=1, environmental=1.5)
    data = dme.simulate(truth, range(20), seed=seed, observe=observe, sample_size=5)
    result = dme.fit(bred(math.inf, additive=Free(0.5), environmental=Free(1.0)), data)
    moments = {"mean V_E / 1.5": result.parameters.estimate["start.environmental"] / 1.5}
    return coverage(result, {"start.additive": 1, "start.environmental": 1.5}) | moments


if __name__ == "__main__":
    designs = {whole_matrix: 500, twenty_loci: 500, small_samples: 300}
    main(__doc__, {design: (count, ("diffusion",)) for design, count in designs.items()})
