"""The path of each shared random force, which is drawn once and then acts as a schedule."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._methods.locus import Rates
from .._methods.trait.forcing import forced_step
from .._model.genetics.matrices import triangular_root
from .._model.model import Model, with_fields
from .._model.numbers import construct_unchecked
from .._model.random_forces import Fluctuating
from .._model.schedules import Steps, Tracking
from .._model.unknowns.free import Value

_CELLS = 1024  # At most so many, between the start and the last time.


def _draw(
    force: Fluctuating, edges: Float[np.ndarray, " edges"], rng: np.random.Generator
) -> Steps:
    """The force's mean deviation in each cell, with the exact joint distribution."""
    widths, reversion = np.diff(edges), np.full(1, 1 / force.timescale)
    rates = Rates(*[None] * 8, wandering=2 * force.variance * reversion, reversion=reversion)  # pyright: ignore[reportArgumentType]
    transitions, noise = forced_step(rates, widths, np.ones((widths.size, 1, 1)))
    draws = triangular_root(noise) @ rng.standard_normal((widths.size, 2, 1))
    means, deviation = [], np.sqrt(force.variance) * rng.standard_normal()
    for carried, own in zip(transitions[..., 1], draws[..., 0], strict=True):
        mean, deviation = carried * deviation + own
        means.append(mean)
    return Steps(means, edges[1:-1])


def with_shared_paths(
    lines: Mapping[str, Model], times: Float[np.ndarray, " times"], rng: np.random.Generator
) -> dict[str, Model]:
    """The lines, with one random schedule in the place of each shared force.

    It is constant in cells that divide the generations, or hold whole ones, and end at `times`.
    """
    forces = {key: x for line in lines.values() for key, x in line.forces.shared.items()}
    if not forces:
        return dict(lines)
    last = max(float(times.max()), 1e-6)
    width = 2.0 ** math.ceil(math.log2(last / _CELLS))
    edges = np.union1d(np.arange(0, last + 2 * width, width), times)
    paths = {key: _draw(forces[key], edges, rng) for key in sorted(forces)}

    def settle(key: str, force: Value) -> Value:
        if not (isinstance(force, Fluctuating) and force.shared):
            return force
        parts = {"covariate": paths[key], "slope": np.ones(()), "intercept": force.mean}
        return construct_unchecked(Tracking, **parts)

    return {name: with_fields(x, forces=x.forces.map_random(settle)) for name, x in lines.items()}
