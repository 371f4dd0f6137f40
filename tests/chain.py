"""The Wright–Fisher chain itself, on all 2N + 1 states. It uses none of the package."""

import functools

import numpy as np
from scipy import stats


def after_forces(p, selection=0.0, overdominance=0.0, mutation=0.0):
    weight = p * np.exp(selection + overdominance * (1 - 2 * p))
    p = weight / (weight + (1 - p))
    return p + mutation * (1 - 2 * p)


@functools.lru_cache(maxsize=4)
def transition(before, after, *forces):
    means = after_forces(np.arange(2 * before + 1) / (2 * before), *forces)
    return stats.binom.pmf(np.arange(2 * after + 1), 2 * after, means[:, None])


def _at(force, t):
    return force(t) if callable(force) else force


def carried(masses, first, last, size, *forces):
    for t in range(first, last):
        after = _at(size, t)
        masses = masses @ transition(len(masses) // 2, after, *(_at(f, t) for f in forces))
    return masses


def at_frequency(size, p):
    return 1.0 * (np.arange(2 * size + 1) == round(2 * size * p))


def uniform(size):
    return np.r_[0.5, np.ones(2 * size - 1), 0.5] / (2 * size)


def binomial(count, total):
    return lambda p: stats.binom.pmf(count, total, p)


def filtered(masses, times, chances, size, *forces, start=0):
    """The log-likelihood, and the masses at the end. `chances` are functions of the frequency."""
    total = 0.0
    for first, last, chance in zip([start, *times], times, chances, strict=False):
        masses = carried(masses, first, last, size, *forces)
        masses = masses * chance(np.linspace(0, 1, len(masses)))
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total, masses


def surface(counts, total, times, size, selections):
    """The log-likelihood from a uniform start, for each column of `counts` and each selection."""
    p, logs = np.linspace(0, 1, 2 * size + 1), np.zeros((counts.shape[1], len(selections)))
    chances = stats.binom.pmf(np.arange(total + 1)[:, None], total, p)
    for j, selection in enumerate(selections):
        step, masses = transition(size, size, selection), uniform(size)
        power = functools.cache(functools.partial(np.linalg.matrix_power, step))
        for gap, row in zip(np.diff(times, prepend=times[0]), counts, strict=True):
            for matrix in [power(gap)] if row.size > size else [step] * gap:
                masses = masses @ matrix
            masses = masses * chances[row]
            logs[:, j] += np.log(masses.sum(axis=1))
            masses /= masses.sum(axis=1, keepdims=True)
    return logs


def frequencies(rng, p, times, size, selection=0.0):
    """Of a population for each of `p`, at each time."""
    found = []
    for first, last in zip([0, *times], times, strict=False):
        for t in range(first, last):
            p = rng.binomial(2 * size, after_forces(p, _at(selection, t))) / (2 * size)
        found.append(p)
    return np.array(found)


def with_inflow(copies, times, chances, *, selection=0.0, rate=0.0, pulses=None, source=0.5):
    """The probability of the samples from each first number of a population's `copies`.

    In each generation any sample is taken, any pulse arrives, and then come selection, the steady
    inflow and drift. `copies`, `selection` and `rate` may be functions of the generation.
    """
    message = 1.0
    for t in range(max(times), -1, -1):
        p = np.linspace(0, 1, _at(copies, t) + 1)
        if t < max(times):
            means = after_forces(p + (pulses or {}).get(t, 0) * (source - p), _at(selection, t))
            means = (means + _at(rate, t) * (source - means)).clip(0, 1)
            message = _drift(_at(copies, t + 1), means.tobytes()) @ message
        for chance in (chance for time, chance in zip(times, chances, strict=True) if time == t):
            message = message * chance(p)
    return message


@functools.lru_cache(maxsize=4)
def _drift(copies, means):
    return stats.binom.pmf(np.arange(copies + 1), copies, np.frombuffer(means)[:, None])
