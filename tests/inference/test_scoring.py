"""Fisher scoring, on sums of squares whose minima are known."""

import numpy as np
from numpy.testing import assert_allclose

from dme_jax._inference.optimise import scoring
from dme_jax._inference.optimise.coordinates import Box
from dme_jax._likelihoods.interface import Score


def minimise(residuals, start, valley):
    """The descent, and the evaluations that it took. `residuals` also gives their Jacobian."""
    ones, calls = np.ones(len(start)), []

    def evaluate(x):
        calls.append(x)
        z, jacobian = map(np.array, residuals(*x))
        return Score(z @ z / 2, z @ jacobian, jacobian.T @ jacobian)

    none = np.full(len(start), -1)
    box = Box(-np.inf * ones, np.inf * ones, 1.5 * ones, 0 * ones, 0 * ones, none, none)
    return scoring.descend(evaluate, np.array(start, float), box, 300, valley), len(calls)


def test_a_stiff_penalty_does_not_hold_the_level_of_a_flat_curve():
    def residuals(a, b):
        return [a - 1, b - 1, 1e4 * (a - b)], [[1, 0], [0, 1], [1e4, -1e4]]

    descent, evaluations = minimise(residuals, [0, 0], scoring.Valley(np.full(2, 1e8)))
    assert descent.converged and evaluations <= 4
    assert_allclose(descent.x, 1, atol=0.01)


def test_corrected_steps_follow_a_bent_valley_in_fewer_evaluations():
    def rosenbrock(a, b):
        return [300 * (b - a**2), 1 - a], [[-600 * a, 300], [-1, 0]]

    (_, many), (corrected, few) = (
        minimise(rosenbrock, [-1.2, 1], valley) for valley in (None, scoring.Valley(np.zeros(2)))
    )
    assert corrected.converged and few < many / 2
    assert_allclose(corrected.x, 1, atol=0.02)
