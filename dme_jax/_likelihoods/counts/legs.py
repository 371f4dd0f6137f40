"""The forces summed over each step of a route, and the flow of frequencies under them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._methods.locus import CONJUGATE, LocusForces, Rates
from ..._methods.survey import heights_of
from ..._methods.timeline import Timeline, has_functions
from ..._methods.wright_density import slope
from ..._model.genetics.traits import keyed
from ..._model.model import Model
from ..._model.schedules import breaks_of
from ..._model.starts import NewMutation
from .kernel import Either, Places
from .route import Route

# In which a force that changes smoothly is read twice, besides the steps. A user's function may
# hold features that no break marks.
_STRETCHES, _STRETCHES_OF_FUNCTIONS = 64, 1024
_GAUSS = np.array([-1, 1]) / 12**0.5
_MOST_DRIFT = 0.5


class Legs(NamedTuple):
    """What happens in each step."""

    felt: LocusForces  # Summed since the step before. Each has axes for the lanes and the slots.
    drift: Float[Either, " steps"]  # Of the cell that the step kicks, as a share of pq.
    pace: Float[Either, " steps"]  # The sum of the forces' sizes over that cell.
    copy: Float[Either, " steps"]  # The frequency of one copy.
    born: Float[Either, " steps"]  # The share of an unborn mutation that arises here.


def _host_rates(model: Model, times: np.ndarray) -> Rates:
    def at(name: str) -> np.ndarray:
        return heights_of(name, model.forces.named.get(name, 0.0), times) + 0 * times

    own = np.reshape([at(name) for name in model.selected], (-1, times.size)).T
    conjugate: Any = {name: at(name) for name in CONJUGATE[1:]}
    conjugate["selection"] = np.stack([at(keyed("selection", x)) for x in model.trait_names], -1)
    return Rates(0.5 / at("population_size"), **conjugate, own=own, stabilizing=None, optimum=None)  # pyright: ignore[reportArgumentType]


def legs_of(xp: Any, model: Model, route: Route) -> Legs:
    first, last, steps = route.times[0], route.times[-1], route.times.size
    if xp is jnp:
        rates_at = Timeline.of(model)
        breaks = [rates_at.breaks]
    else:
        rates_at = lambda times: _host_rates(model, times)  # noqa: E731
        breaks = [breaks_of(force) for force in model.forces.named.values() if callable(force)]
    stretches = _STRETCHES_OF_FUNCTIONS if has_functions(model.forces.schedules) else _STRETCHES
    even = last * np.linspace(0, 1, 1 if model.forces.is_stepwise else stretches + 1)
    edges = xp.concatenate([route.times, xp.clip(xp.concatenate([even, *breaks]), first, last)])
    order = xp.argsort(edges, stable=True)
    edges, places = edges[order], xp.argsort(order)[:steps]
    widths = xp.diff(edges)
    inner = (edges[:-1] + widths / 2)[:, None] + widths[:, None] * _GAUSS
    rates = rates_at(xp.maximum(xp.concatenate([inner.reshape(-1), route.times]), 0))
    felt, drift = rates.felt(model.loci), xp.minimum(rates.drift, _MOST_DRIFT)

    def summed(rate: Any) -> Any:
        """From the start of the route to each step."""
        means = rate[:-steps].reshape(widths.size, 2, *rate.shape[1:]).mean(axis=1)
        parts = (means.T * widths).T
        return xp.concatenate([0 * parts[:1], xp.cumsum(parts, axis=0)])[places]

    def in_cell(rate: Any) -> Any:
        return xp.diff(summed(rate)[route.ends], axis=0)[0]

    def in_step(rate: Any) -> Any:
        total = summed(rate)
        return xp.diff(total, axis=0, prepend=total[:1])[:, :, None]

    pace = sum(abs(x).reshape(x.shape[0], -1).max(axis=1, initial=0) for x in felt)
    born = 0 * route.ahead
    if isinstance(model.start, NewMutation):  # Between two edges, it arises at each in part.
        ahead = xp.where(route.ahead > 0, route.ahead, 1)
        born = xp.clip((route.times + ahead - model.start.at) / ahead, 0, 1) * (route.ahead > 0)
    return Legs(
        felt=LocusForces(*map(in_step, felt)),
        drift=-xp.expm1(in_cell(xp.log1p(-drift))),
        pace=in_cell(pace),
        copy=drift[-steps:],
        born=born,
    )


def flowed(xp: Any, places: Places, felt: LocusForces, functions: Sequence[Any]) -> Places:
    """Where one step's forces take these frequencies. Selection adds to logit(p)."""

    def mutated(p: Any, q: Any) -> Places:
        flux = felt.mutation * q - felt.back_mutation * p
        flux = (
            flux
            * 2
            / xp.maximum(
                4 + felt.mutation + felt.back_mutation, 2 * (felt.mutation + felt.back_mutation)
            )
        )
        return Places(p + flux, q - flux)

    def selected(p: Any, q: Any, at: Any, share: float) -> Places:
        slopes = [xp.asarray(slope(f, at.reshape(-1))).reshape(at.shape) for f in functions]
        p = p * xp.exp(xp.clip(share * felt.advantage(at, slopes), -50, 50))
        return Places(p / (p + q), q / (p + q))

    p, q = mutated(*places)
    return mutated(*selected(p, q, selected(p, q, p, 0.5).p, 1.0))


def leg(legs: Legs, step: int) -> Legs:
    return jax.tree.map(lambda x: x[step], legs)
