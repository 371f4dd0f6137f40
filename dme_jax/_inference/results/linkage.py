"""Errors and tests for a composite likelihood, from the scatter between blocks of the genome.

The variance of the estimates is Godambe's sandwich H⁻¹JH⁻¹, with the information H and the variance
J of the score. A likelihood ratio is then a sum of chi-squares with weights λ, with a p-value by
Satterthwaite's approximation. Both follow from the blocks' deviations along the directions in which
the parameters move the expected counts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from ..._likelihoods.interface import Blocks

Directions = Float[np.ndarray, "values directions"]


def _basis(directions: Directions) -> Directions:
    """An orthonormal basis of their span, whatever their units."""
    lengths = np.linalg.norm(directions, axis=0)
    return linalg.orth(directions / np.where(lengths > 0, lengths, 1), rcond=1e-7)


def _whitened(blocks: Blocks) -> tuple[Float[np.ndarray, "blocks values"], Directions]:
    """The deviations and the directions, scaled so that independent counts have the variance 1."""
    deviation = np.sqrt(blocks.expected)
    return blocks.deviations / deviation, blocks.log_jacobian * deviation[:, None]


def root_of_excess(blocks: Blocks, parameters: int) -> Float[np.ndarray, "rank parameters"]:
    """R, where RᵀR = J − H. No direction is taken to vary less than for independent sites."""
    deviations, directions = _whitened(blocks)
    basis = _basis(directions := directions[:, :parameters])
    _, singular, axes = np.linalg.svd(deviations @ basis, full_matrices=False)
    return np.sqrt((singular**2 - 1).clip(0))[:, None] * (axes @ basis.T @ directions)


def excess_parameters(blocks: Blocks) -> float:
    """What tr(JH⁻¹), the penalty of the composite AIC, adds to the number of parameters."""
    deviations, directions = _whitened(blocks)
    count, basis = len(deviations), _basis(directions)
    return max(np.sum((deviations @ basis) ** 2) * count / (count - 1) - basis.shape[1], 0.0)


class AdjustedRatio(NamedTuple):
    """A likelihood-ratio statistic over the mean of the weights λ, and its p-value."""

    statistic: float
    p_value: float


def adjusted_ratio(statistic: float, tested: int, null: Blocks, general: Blocks) -> AdjustedRatio:
    """The test of Rao and Scott (1984), with an F distribution since the blocks may be few.

    The weights are the variances along the `tested` directions that the null model lacks.
    """
    deviations, directions = _whitened(general)
    count, larger = len(deviations), _basis(directions)
    smaller = _basis(_whitened(general._replace(log_jacobian=null.log_jacobian))[1])
    further = larger @ np.linalg.svd(larger.T @ smaller)[0][:, -tested:]
    weights = np.linalg.svd(deviations @ further, compute_uv=False) ** 2 * count / (count - 1)
    if weights.sum() < tested:
        weights = np.ones(tested)
    mean, freedom = weights.sum() / tested, weights.sum() ** 2 / (weights @ weights)
    p_value = special.fdtrc(freedom, freedom * (count - 1), statistic / mean / tested)
    return AdjustedRatio(float(statistic / mean), float(p_value))
