"""The covariance that a shared random force gives to the values of several lines.

The response to a force is linear, so it adds to the lines' own drift. Each line is solved by
itself, on a grid of times that is common to all. The Cholesky factor of that covariance, with the
force first, writes its response in independent normal draws, and all lines have the same draws.
That is exact for each line, and between lines whose responses are in proportion. Otherwise the
error falls with the square of the grid's spacing.
"""

import dataclasses
import heapq
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._methods.interface import Method, Plan
from ..._model.genetics.traits import split_key, trait_key
from ..._model.model import Model
from ..._model.numbers import HostModule, Numbers, array_library
from ..._model.quantities import TRAIT_MEAN, quantity_of
from ..._numerics.sizes import padded_size
from .data import Design
from .line import Line
from .moments import SolvedLine, take
from .solves import Varying, drift_of

_LEAST_TIMES = 32
_JITTER = 1e-10  # On the diagonal of a correlation matrix.
_LIKELY_ERROR = 0.03
ROUGH = (
    "The lines follow their shared force at very different rates, so their covariance is off by "
    "more than 3% between samples this far apart. Add times with NaN values between the samples."
)


def _solve_loadings(
    model: Model, method: Method, plan: Plan, design: Design, varying: Varying | None, forces: int
) -> tuple:
    """Each value as multiples of the draws, and a status. The first names are of the `forces`."""

    def covariance(weight: Array) -> tuple[Array, Array]:
        form, _, status = drift_of(model, method, plan, design, varying, False, weight)
        return form.within, status  # pyright: ignore[reportAttributeAccessIssue]

    _, shared, status = jax.jvp(covariance, (jnp.ones(()),), (jnp.ones(()),), has_aux=True)
    order = np.argsort(np.arange(len(shared)) % len(design.names) >= forces, kind="stable")
    shared = shared[order][:, order]
    varies = jnp.diag(shared) > 0
    scales = jnp.where(varies, jnp.diag(shared), 1.0) ** 0.5
    root = jnp.linalg.cholesky(shared / scales / scales[:, None] + _JITTER * np.eye(order.size))
    return (root * (scales * varies)[:, None])[np.argsort(order)], status


def _fill_gaps(times: Float[np.ndarray, " times"], count: int) -> Float[np.ndarray, " count"]:
    """The times, with the widest gaps halved until there are this many."""
    gaps = [(a - b, a) for a, b in zip(times[:-1], times[1:], strict=True)]
    heapq.heapify(gaps)
    for _ in range(count - times.size):
        width, start = heapq.heappop(gaps)
        for half in (start, start - width / 2):
            heapq.heappush(gaps, (width / 2, half))
    return np.sort([times[-1], *(start for _, start in gaps)])


class Environment(HostModule):
    """The shared random forces of a family's lines.

    Attributes:
        times: The common grid.
        rows: For each line, where its values are among those on the grid, or −1.
        names: The keys of the forces, and then those of the quantities that they move.
        forces: How many of those are of forces.
    """

    times: Float[np.ndarray, " times"]
    rows: tuple[Int[np.ndarray, " values"], ...]
    names: tuple[str, ...] = eqx.field(static=True)
    forces: int = eqx.field(static=True)

    @classmethod
    def of(cls, lines: Sequence[Line]) -> "Environment | None":
        """None unless several lines have a shared force."""
        sharing = [line.given.value[0] for line in lines if line.shared_forces]
        if len(sharing) < 2:
            return None
        if sharing[0].traits and not all(
            eqx.tree_equal(x.start, sharing[0].start) for x in sharing
        ):
            raise ValueError(
                "Lines with several traits share a Fluctuating force, but differ in their start. "
                "Give them the same one, or set shared=False."
            )
        forces = sorted({key for line in lines for key in line.shared_forces})
        # A trait responds to its own force with a known sign, so it comes before the others.
        names = [*forces, *(trait_key(TRAIT_MEAN.name, split_key(key)[1]) for key in forces)]
        names += sorted({x for line in lines for x in line.data.names if quantity_of(x).of_trait})
        places = {name: i for i, name in enumerate(dict.fromkeys(names))}
        times = np.unique(np.concatenate([[0, 1e-6], *(x.data.times for x in lines)]).round(9))
        times, rows = _fill_gaps(times, padded_size(times.size, _LEAST_TIMES)), []
        for data in (line.data for line in lines):
            row = np.searchsorted(times, data.times.round(9))[:, None] * len(places)
            column = np.array([places.get(name, -1) for name in data.names])
            rows.append(np.where(column >= 0, row + column, -1).ravel())
        return cls(times, tuple(rows), tuple(places), len(forces))

    def _loadings(self, line: Line, values: Numbers, *, jacobian: bool) -> tuple:
        """Those on the grid, any Jacobian, and a status."""
        design = line.data.design._replace(
            times=self.times,
            names=self.names,
            inverse_copies=np.zeros((self.times.size, len(self.names))),
            by_inbreeding=None,
            inverse_replicates=np.ones(()),
        )
        varying = line.varying if jacobian else None
        return line.run(_solve_loadings, 1, values, jacobian, design, varying, self.forces)

    def solve(self, i: int, line: Line, values: Numbers, *, jacobian: bool) -> tuple:
        """As `Line.solve`, for the family's line with this index."""
        solved, (status, drift_status) = line.solve(values, jacobian=jacobian, shared=False)
        if line.shared_forces:
            *both, own_status = self._loadings(line, values, jacobian=jacobian)
            drift_status = array_library(own_status).maximum(drift_status, own_status)
        else:
            size = self.times.size * len(self.names)
            both = [np.zeros((1, size)), np.zeros((len(values), 1, size)) if jacobian else None]
        rows = self.rows[i] if line.shared_forces else 0 * self.rows[i]
        loadings = jax.tree.map(lambda x: take(x, rows, -2) * (rows >= 0)[:, None], tuple(both))
        return SolvedLine(*solved[:3], loadings), (status, drift_status)

    def is_rough(self, lines: Sequence[Line], values: Numbers) -> bool:
        """Whether a finer grid changes the lines' correlations, in the first half of the times."""
        count, width = self.times.size // 2, len(self.names)
        finer = np.interp(np.arange(self.times.size) / 2, np.arange(self.times.size), self.times)

        def correlations(times: np.ndarray, kept: slice) -> np.ndarray:
            grid = dataclasses.replace(self, times=times)
            each = [grid._loadings(x, values, jacobian=True)[0] for x in lines if x.shared_forces]
            rows = np.reshape(each, (len(each), times.size, width, -1))[:, kept, self.forces :]
            rows = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)
            return np.einsum("itqd,jtqd->ijtq", rows, rows)

        coarse, fine = (
            correlations(self.times, slice(count)),
            correlations(finer, slice(0, None, 2)),
        )
        return bool(abs(coarse - fine).max() > _LIKELY_ERROR / 2)
