"""The average of a likelihood over the unknown frequency of a source that was sampled.

With a uniform prior, k of n copies leave the frequency s with the density Beta(k + 1, n − k + 1).
The log-likelihood is found at a few values of s that all loci share, and a cubic spline joins them.
Gauss's rule then averages the likelihood over each locus's density. Both work in the angle x of
s = sin²(x/2), in which the sample's error is 1/√n at any frequency.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._model.data.observations import Observations
from ..._numerics.sizes import first_size
from .emission import log_sum_exp
from .transition import AnyArray

NODES = (9, 17, 33, 65)
_WIDEST = 0.2  # Of the gaps between nodes, in the angle.
_MARGIN = 0.25  # Of a gap. Counts may be impossible at s = 0 or 1, so no node is there.
_REACH = 6.0  # Of the average, in standard errors of the sample.
_POINTS_PER_GAP = 4
_KNOWN = 1e16  # The copies that stand for an infinite sample.
_MOST_DRAWN = 128  # Different frequencies in a simulation, each of which needs its own matrices.

PerColumn = Float[np.ndarray, " columns"]
ByNode = Float[AnyArray, "nodes columns"]


class _Rule(NamedTuple):
    """A quadrature rule for each column, and the spline from the nodes to its points."""

    log_weights: Float[np.ndarray, "columns points"]
    spline: Float[np.ndarray, "columns points nodes"]

    def terms(self, logs: ByNode) -> Float[AnyArray, "columns points"]:
        return self.log_weights + (logs.T[:, None] * self.spline).sum(axis=-1)


def _shapes(frequency: PerColumn, size: PerColumn) -> tuple[PerColumn, PerColumn]:
    """Those of the Beta density of the source's frequency."""
    size = np.minimum(size, _KNOWN)
    return size * frequency + 1, size * (1 - frequency) + 1


def _ranges(frequency: PerColumn, size: PerColumn, reach: float) -> Float[np.ndarray, "2 columns"]:
    """The angles within `reach` standard errors of that density's mode."""
    counted, other = _shapes(frequency, size)
    mode = 2 * np.arctan2(np.sqrt(counted - 0.5), np.sqrt(other - 0.5))
    half = reach / np.sqrt(counted + other - 1)
    return np.clip([mode - half, mode + half], 0, np.pi)


def sample_of(observed: Observations) -> tuple[PerColumn, PerColumn]:
    """The frequency and the size of each column's sample of the source."""
    sample = observed.source_frequency, observed.source_sample_size
    frequency, size = (np.reshape(x, -1) for x in sample)  # pyright: ignore
    return np.nan_to_num(frequency), size


def posterior_rule(
    frequency: PerColumn, size: PerColumn, points: np.ndarray, weights: Any, reach: float = _REACH
) -> tuple[Float[np.ndarray, "columns points"], Float[np.ndarray, "columns points"]]:
    """The angles and the log weights of a rule for each density, from a rule on −1 to 1."""
    first, last = _ranges(frequency, size, reach)[..., None]
    angles = first + (last - first) * (points + 1) / 2
    counted, other = (x[:, None] for x in _shapes(frequency, np.minimum(size, _KNOWN**0.5)))
    logs = (2 * counted - 1) * np.log(np.sin(angles / 2)) + np.log(weights)
    logs += (2 * other - 1) * np.log(np.cos(angles / 2))
    return angles, special.log_softmax(logs, axis=1)


def _rule(frequency: PerColumn, size: PerColumn, nodes: np.ndarray) -> _Rule:
    from scipy.interpolate import CubicSpline

    if nodes.size == 1:
        return _Rule(np.zeros((size.size + 1, 1)), np.ones((size.size + 1, 1, 1)))
    frequency, size = (np.r_[x, x[-1]] for x in (frequency, size))  # For the empty column.
    gauss = special.roots_legendre(_POINTS_PER_GAP * (nodes.size - 1))
    angles, log_weights = posterior_rule(frequency, size, *gauss)
    return _Rule(log_weights, CubicSpline(nodes, np.eye(nodes.size))(angles))


class SampledSource(NamedTuple):
    """Each locus's sample of the source, and the nodes at which its likelihood is needed.

    Attributes:
        frequency, size: Of the sample. The size is 0 for none, and infinite for a known frequency.
        nodes: The source's frequencies.
        rule: The average. Like the samples of the population, it has an empty last column.
        rough: The same from every other node, by which its error is judged.
    """

    frequency: PerColumn
    size: PerColumn
    nodes: Float[np.ndarray, " nodes"]
    rule: _Rule
    rough: _Rule

    @classmethod
    def of(cls, observed: Observations) -> "SampledSource":
        return cls._with_nodes(*sample_of(observed), NODES[0])

    @classmethod
    def _with_nodes(cls, frequency: PerColumn, size: PerColumn, least: int) -> "SampledSource":
        if np.isinf(size).all() and not np.ptp(frequency):
            rule = _rule(frequency, size, frequency[:1])
            return cls(frequency, size, frequency[:1], rule, rule)
        ranges = _ranges(frequency, size, _REACH)
        first, last = ranges.min(), ranges.max()
        count = first_size(NODES, max(least, 1 + (last - first) / _WIDEST))
        margin = _MARGIN * (last - first) / count
        angles = np.linspace(max(first, margin), min(last, np.pi - margin), count)
        rules = (_rule(frequency, size, x) for x in (angles, angles[::2]))
        return cls(frequency, size, np.sin(angles / 2) ** 2, *rules)

    def with_more_nodes(self) -> "SampledSource":
        return self._with_nodes(self.frequency, self.size, self.nodes.size + 1)

    def average(self, xp: Any, logs: ByNode) -> Float[AnyArray, " columns"]:
        """The logarithm of the average likelihood, from the log-likelihoods at the nodes."""
        return log_sum_exp(xp, self.rule.terms(logs))

    def error(self, xp: Any, logs: ByNode) -> Float[AnyArray, " columns"]:
        """That of `average`. Halving a spline's gaps divides its error by 8 or more."""
        return abs(self.average(xp, logs) - log_sum_exp(xp, self.rough.terms(logs[::2]))) / 8

    def shares(self, xp: Any, logs: ByNode) -> ByNode:
        """The nodes' weights in a posterior mean, given data with these log-likelihoods."""
        terms = self.rule.terms(logs)
        posterior = xp.exp(terms - log_sum_exp(xp, terms)[:, None])
        return (posterior[..., None] * self.rule.spline).sum(axis=1).T

    def draw(self, rng: np.random.Generator) -> PerColumn:
        """Frequencies from their densities. Those of many loci are rounded, in the angle."""
        drawn = rng.beta(*_shapes(self.frequency, self.size))
        drawn = np.where(np.isinf(self.size), self.frequency, drawn)
        if drawn.size <= _MOST_DRAWN:
            return drawn
        gap = np.pi / 2 / _MOST_DRAWN
        return np.sin(np.round(np.arcsin(np.sqrt(drawn)) / gap) * gap) ** 2
