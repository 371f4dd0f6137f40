"""Restricted maximum likelihood (REML), for means that need not be linear in the parameters.

Fitted means absorb some of the scatter, so maximum likelihood makes variances too small. REML adds
½ log det(XΣ⁻¹Xᵀ) to the loss, where X is the Jacobian of the means, held as at the estimates. A
parameter such as N hardly moves the means, and the covariance is what determines it. So the
information from the covariance, held likewise, is added inside the determinant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..interface import Score
from .density import Density

_RIDGE = 1e-9  # Of each parameter's information, for directions that nothing determines.


class Restriction(NamedTuple):
    """What the REML term holds fixed, in units of each parameter's information."""

    designs: tuple[Float[np.ndarray, "parameters values"], ...]  # X, for each family.
    of_covariance: Float[np.ndarray, "parameters parameters"]

    @classmethod
    def at(cls, densities: Sequence[Density]) -> "Restriction":
        """That of independent families, from their densities at the estimates."""
        whole = np.sum([one.score()[2] for one in densities], axis=0)
        scales = np.diag(whole).clip(1e-200) ** -0.5
        designs = tuple(np.asarray(one.jacobian.means) * scales[:, None] for one in densities)
        rest = whole * np.outer(scales, scales) - _inner_products(densities, designs)[0]
        return cls(designs, rest + _RIDGE * np.eye(scales.size))

    def term(self, densities: Sequence[Density]) -> Score:
        """What is added to the loss and to its gradient."""
        matrix, jacobian = _inner_products(densities, self.designs)
        matrix = matrix + self.of_covariance
        loss = np.linalg.slogdet(matrix)[1] / 2
        gradient = np.linalg.solve(matrix, jacobian).trace(axis1=1, axis2=2) / 2
        return Score(loss, gradient, np.zeros_like(matrix))


def _inner_products(densities: Sequence[Density], designs: Sequence[np.ndarray]) -> list:
    each = (one.inner_products(x) for one, x in zip(densities, designs, strict=True))
    return [np.sum(parts, axis=0) for parts in zip(*each, strict=True)]
