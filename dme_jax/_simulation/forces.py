"""The forces on simulated populations: at single times, and averaged over whole generations.

The averages use the quadrature of `generation_mean`, but are summed here in NumPy. Splitting a
generation into cohorts needs the rates at each node, in arrays whose sizes depend on the values.
Compiling `generation_mean` would also add 0.1 to 0.6 s to a first simulation that takes 0.1 s.
"""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._methods.locus import Breeding, Rates
from .._methods.survey import sample
from .._methods.timeline import Timeline, has_functions
from .._methods.trait.generation_mean import PROBES, is_rough, range_of, rule
from .._model.model import Model
from .._model.schedules import breaks_of
from .._numerics.compiled import tuned_jit
from .._numerics.linear import apply

Edges = Float[np.ndarray, " parts+1"]

_BLOCK = 1024  # Times at which the forces are evaluated together.
_ALIKE = 0.1  # Within this of one another in the logarithm, shares kept and widths act as one.

_rates_at = tuned_jit(lambda model, times: Timeline.of(model)(times))


class Cohort(NamedTuple):
    """A share of a generation's parents, and the forces under which they are chosen."""

    share: float
    rates: Rates


def rates_at(model: Model, times: Float[np.ndarray, " times"]) -> Rates:
    """The forces at increasing times. One that leaves its range raises a `ValueError`."""
    padded = np.pad(times, (0, -times.size % _BLOCK), mode="edge").reshape(-1, _BLOCK)
    blocks = [_rates_at(model, block) for block in padded]
    rates = jax.tree.map(lambda *parts: np.concatenate(parts)[: times.size], *blocks)
    for values in jax.tree.leaves(rates):
        if not np.isfinite(values).all():
            time = float(times[np.argwhere(~np.isfinite(values))[0, 0]])
            sample(model.forces, 2 * time, resolution=1)  # Names the force, if it can.
            raise ValueError(f"A force is out of its range at generation {time:g}. Change it.")
    return rates


def pulses_of(model: Model) -> list[tuple[float, float]]:
    """The time and the share of each pulse of migrants, in order."""
    migration = model.forces.migration
    if migration is None or migration.pulses is None:
        return []
    return [(float(at), float(share)) for at, share in zip(*migration.pulses.events(), strict=True)]


def bisect_where_rough(model: Model, edges: Edges) -> Edges:
    """The edges, with each interval bisected until a polynomial fits a user's function in it."""
    found = [edges]
    waiting: list[tuple] = [(edges[:-1], np.diff(edges), np.zeros((edges.size - 1, 1)))]
    while waiting:
        parts = waiting.pop()
        starts, widths, ranges = (x[:_BLOCK] for x in parts)
        times = (starts[:, None] + widths[:, None] * PROBES).clip(0)
        forces = jax.tree.leaves(rates_at(model, times.ravel()))
        probed = np.dstack([x.reshape(*times.shape, x.size // times.size) for x in forces])
        ranges = np.maximum(ranges, range_of(probed))
        rough = is_rough(probed, widths, ranges)
        starts, widths, ranges = (x[rough].repeat(2, axis=0) for x in (starts, widths / 2, ranges))
        starts[1::2] += widths[1::2]
        found.append(starts[1::2])
        left = tuple(x[_BLOCK:] for x in parts), (starts, widths, ranges)
        waiting += [some for some in left if some[0].size]
    return np.unique(np.concatenate(found))


def _means(
    rates: Rates, shares: Float[np.ndarray, " nodes"], firsts: Int[np.ndarray, " runs"]
) -> Rates:
    """The mean rates, weighted by `shares`, in each run of nodes that begins at one of `firsts`.

    A rate that is constant in a run keeps its exact value.
    """
    lengths = np.diff(firsts, append=shares.size)
    shares = shares / np.add.reduceat(shares, firsts).repeat(lengths)

    def change(x: np.ndarray) -> np.ndarray:
        return x - x[firsts].repeat(lengths, axis=0)

    def mean(x: np.ndarray) -> np.ndarray:
        return x[firsts] + np.add.reduceat((change(x).T * shares).T, firsts)

    means = jax.tree.map(mean, rates)
    if rates.stabilizing is None:
        return means
    # An optimum counts for more while the pull towards it is stronger.
    optimum = rates.optimum - means.optimum.repeat(lengths, axis=0)
    pulled = mean(apply(change(np.asarray(rates.stabilizing)), optimum))
    return means._replace(selection=means.selection + pulled)


def _each(rates: Rates) -> Iterator[Rates]:
    leaves, structure = jax.tree.flatten(rates)
    return (jax.tree.unflatten(structure, values) for values in zip(*leaves, strict=True))


def _selection_keys(
    breeding: Breeding, firsts: Int[np.ndarray, " nodes"]
) -> Float[np.ndarray, "nodes keys"]:
    """A key for how parents are chosen at each node, which is 0 if that is as at `firsts`.

    Differentials can be averaged, so they are not part of it.
    """
    logs, direction = np.log(np.hstack([breeding.kept, breeding.width])), breeding.direction
    return np.hstack([direction - direction[firsts], np.round((logs - logs[firsts]) / _ALIKE)])


def _cohorts(
    mean: Rates,
    rates: Rates,
    shares: Float[np.ndarray, " nodes"],
    keys: Float[np.ndarray, "nodes keys"],
) -> list[Cohort]:
    """A cohort for each distinct way of choosing parents within one generation."""
    which = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(which, kind="stable")
    firsts = np.unique(which[order], return_index=True)[1]
    ordered = jax.tree.map(lambda x: x[order], rates)
    own = _each(_means(ordered, shares[order], firsts))
    return [
        Cohort(float(share), mean._replace(breeding=one.breeding, optimum=one.optimum))
        for share, one in zip(np.bincount(which, shares), own, strict=True)
    ]


def generations(model: Model, first: int, last: int) -> Iterator[list[Cohort]]:
    """The cohorts of each generation, which have its mean forces and differ in `breeding` alone.

    Those before generation 0 have the forces at 0.
    """
    forces = model.forces
    nodes, weights = rule(forces.is_stepwise)
    # A switch that misses a whole generation only by rounding is at it.
    breaks = np.concatenate([[], *map(breaks_of, forces.schedules)]).round(9)
    for begin in range(first, last, _BLOCK):
        whole = np.arange(begin, min(begin + _BLOCK, last) + 1.0)
        edges = np.union1d(whole, breaks.clip(whole[0], whole[-1]))
        edges = bisect_where_rough(model, edges) if has_functions(forces.schedules) else edges
        times = edges[:-1, None] + np.outer(np.diff(edges), nodes)
        rates = rates_at(model, times.ravel().clip(0))
        shares = np.outer(np.diff(edges), weights).ravel()
        bounds = np.searchsorted(edges, whole) * nodes.size
        firsts, lengths, keys = bounds[:-1], np.diff(bounds), np.zeros((shares.size, 0))
        if (breeding := rates.breeding) is not None:
            # For each parent, as many are scored as at that time.
            drift = _means(rates, shares, firsts).drift.repeat(lengths)
            scored = breeding.scored * (rates.drift / drift)
            rates = rates._replace(breeding=breeding._replace(scored=scored))
            keys = _selection_keys(breeding, firsts.repeat(lengths))
        means = _each(_means(rates, shares, firsts))
        for mean, own in zip(means, map(slice, firsts, bounds[1:]), strict=True):
            if keys[own].any():
                some = jax.tree.map(operator.itemgetter(own), rates)
                yield _cohorts(mean, some, shares[own], keys[own])
            else:
                yield [Cohort(1.0, mean)]
