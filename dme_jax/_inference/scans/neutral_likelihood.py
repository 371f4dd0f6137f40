"""The composite likelihood of many neutral sites, in their history and their first frequencies.

A site's likelihood is that of its first samples, times that of the later ones given those. The
second factor is weighted by the site's first heterozygosity, as in the ratio of sums that estimates
F_ST. Rare alleles would otherwise count as much as common ones, and it is they that errors of
sequencing and the choice of sites distort. A weight depends only on what its factor takes as given,
so the estimates stay consistent.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import SolveError
from ..._likelihoods.counts.chains import Design, most_nodes
from ..._likelihoods.counts.many_sites import SiteCounts
from ..._likelihoods.counts.spectrum import coefficient_count, initial_distributions
from ..._likelihoods.interface import Score
from ..._model.model import Model
from ..._model.starts import Uniform
from ..optimise.coordinates import Box, Coordinates, Vector

_STEP = 1e-5  # Of a finite difference for the gradient, in units.
_CURVATURE_STEP = 0.1  # Of those for the Hessian, in standard errors.
_PRIOR_VARIANCE = 100.0  # Of the spectrum's coefficients, which keeps them finite.
_AT_ONCE = 32  # Spectra, which bounds the memory.
_MOST_NODES = 384
_FIRST_COPIES, _FIRST_SHARE = 30, 0.25  # The first samples hold the smaller of these.

Points = Float[np.ndarray, "points coordinates"]


class Curvature(NamedTuple):
    """The observed information, and the gradient of each site's log-likelihood."""

    information: Float[np.ndarray, "coordinates coordinates"]
    gradients: Float[np.ndarray, "sites coordinates"]


def _first_samples(sites: SiteCounts) -> SiteCounts:
    """Those of the first time, and of as many more as it takes to hold enough copies."""
    times, _, totals = sites.rows()
    order = np.argsort(times, kind="stable")
    so_far = np.cumsum(totals.mean(axis=1)[order])
    enough = min(_FIRST_COPIES, _FIRST_SHARE * so_far[-1])
    return sites.until(times[order][np.searchsorted(so_far, enough)])


def _weights(first: SiteCounts) -> Float[np.ndarray, " sites"]:
    """In proportion to pq in the first samples, or in their mean with a sample of the source."""
    _, counts, totals = first.rows()
    p = counts.sum(axis=0) / totals.sum(axis=0).clip(1e-9)
    if first.source is not None:
        p = np.where(first.source.size > 0, (p + first.source.frequency) / 2, p)
    if not (mean := np.mean(p * (1 - p))) > 0:
        raise ValueError(
            "No site has both alleles in its first samples, so there is no drift to follow. Give "
            "sites that vary from the start."
        )
    return p * (1 - p) / mean


class NeutralLikelihood:
    """A function of the model's coordinates, followed by the coefficients of the `spectrum`.

    There are none of those unless the start is `Uniform`. The grids suit the coordinates `near`.
    Derivatives are finite differences. Most are in the spectrum, and those share their chains.
    """

    def __init__(
        self, sites: SiteCounts, template: Model, coordinates: Coordinates, near: Vector
    ) -> None:
        self.sites, self.template, self.coordinates = sites, template, coordinates
        self.count, self._has_source = len(coordinates.names), sites.source is not None
        first = _first_samples(sites)
        self._parts = [(x, Design(x.samples, x.copies)) for x in (first, sites)]
        self._weights = np.stack([np.ones(len(sites)), _weights(first)])
        design = self._parts[1][1]
        values = coordinates.values(near[: self.count])
        sizes = design.sizes(template, values, one_grid=True, strict=True)
        self.resolves_drift = most_nodes(sizes) <= _MOST_NODES
        if not self.resolves_drift:
            sizes = design.sizes(template, values, one_grid=True)
        if sizes is None or most_nodes(sizes) > _MOST_NODES:
            raise SolveError(
                "Drift is so weak, or the samples so large, that the counts would need a very fine "
                "grid. Start from a smaller population_size. If the estimate runs past that too, "
                "the sites show no drift: give N as a number."
            )
        self._sizes = sizes
        self.nodes = int(most_nodes(sizes))
        self.terms = coefficient_count(self._has_source) * isinstance(template.start, Uniform)

    def box(self) -> Box:
        """The model's box, with no bounds on the coefficients."""
        more = Box(-np.inf, np.inf, 1.0, 0.5, 0.0, -1, -1)  # pyright: ignore[reportArgumentType]
        pairs = zip(self.coordinates.box[:-1], more[:-1], strict=True)
        return Box(*(np.r_[own, np.full(self.terms, x)] for own, x in pairs))

    def _log_likelihoods(
        self, sites: SiteCounts, design: Design, points: Points
    ) -> Float[np.ndarray, "sites points"]:
        logs = np.empty((len(sites), len(points)))
        histories, which = np.unique(points[:, : self.count], axis=0, return_inverse=True)
        key = None
        if all(one.times[one.count - 1] == 0 for one in sites.samples.values()):
            # No history has acted yet, so one chain serves them all.
            histories, which, key = self.coordinates.initial[None], 0 * which, "start"
        for i, x in enumerate(histories):
            values = self.coordinates.values(x)
            chains = design.chains(self.template, values, self._sizes, key=key)
            own = np.flatnonzero(which.ravel() == i)
            for some in np.array_split(own, -(-own.size // _AT_ONCE)):
                initials = None
                if self.terms:
                    initials = initial_distributions(
                        points[some, self.count :], self.nodes, len(sites.groups), self._has_source
                    )
                logs[:, some] = sites.log_likelihoods(chains, initials)[0]
        return logs

    def _factors(
        self, points: Points, *, later: bool = True
    ) -> Float[np.ndarray, "2 sites points"]:
        """The logarithms of each site's two factors. The first has a share of the log prior."""
        first = self._log_likelihoods(*self._parts[0], points)
        whole = self._log_likelihoods(*self._parts[1], points) if later else first
        prior = -np.sum(points[:, self.count :] ** 2, axis=1) / (2 * _PRIOR_VARIANCE)
        return np.stack([first + prior / len(first), whole - first])

    def _inward(self, x: Vector, lengths: Vector) -> Vector:
        """Steps of these lengths, of which two stay within the bounds."""
        box = self.box()
        room = np.maximum(box.upper - x, x - box.lower)
        lengths = np.minimum(lengths, room / 2)
        return np.where(x + 2 * lengths > box.upper, -lengths, lengths)

    def _gradients(
        self, x: Vector, *, later: bool = True
    ) -> tuple[float, Float[np.ndarray, "2 sites coordinates"]]:
        """The weighted log-likelihood, and the gradients of its unweighted factors."""
        steps = self._inward(x, _STEP * self.box().base_step)
        logs = self._factors(np.vstack([x, x + np.diag(steps)]), later=later)
        total = float(np.vdot(self._weights, logs[..., 0]))
        return total, (logs[..., 1:] - logs[..., :1]) / steps

    def score(self, x: Vector, *, later: bool = True) -> Score:
        """The loss and its gradient, with the outer product of the sites' gradients (BHHH).

        Without `later`, they are those of the first samples alone.
        """
        total, gradients = self._gradients(x, later=later)
        centred = gradients - gradients.mean(axis=1, keepdims=True)
        rows = (np.sqrt(self._weights)[..., None] * centred).reshape(-1, x.size)
        prior = np.r_[np.zeros(self.count), np.full(self.terms, 1 / _PRIOR_VARIANCE)]
        gradient = -np.tensordot(self._weights, gradients)
        return Score(np.asarray(-total), gradient, rows.T @ rows + np.diag(prior))

    def curvature(self, x: Vector) -> Curvature:
        """The Hessian is needed where some sites are not neutral, since BHHH is then too large."""
        gradients = np.sum(self._weights[..., None] * self._gradients(x)[1], axis=0)
        errors = (np.sum(gradients**2, axis=0) + self.box().base_step ** -2.0) ** -0.5
        moves = np.diag(steps := self._inward(x, _CURVATURE_STEP * errors))
        pairs = np.array([*itertools.combinations_with_replacement(range(x.size), 2)]).T
        points = np.vstack([x, x + moves, x + moves[pairs].sum(axis=0)])
        totals = np.tensordot(self._weights, self._factors(points))
        centre, single, double = np.split(totals, [1, 1 + x.size])
        second = (double - single[pairs].sum(axis=0) + centre) / steps[pairs].prod(axis=0)
        information = np.zeros((x.size, x.size))
        information[pairs[0], pairs[1]] = information[pairs[1], pairs[0]] = -second
        # Where the likelihood is flat, rounding may give its curvature either sign.
        np.fill_diagonal(information, np.diag(information).clip(0))
        return Curvature(information, gradients)
