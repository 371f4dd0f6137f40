"""The score of a small family in NumPy, against the compiled one and the Wright–Fisher chain."""

import chain
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify
from dme_jax._likelihoods.counts import family, transition
from dme_jax._methods.registry import METHODS

TIMES, COUNTS = np.arange(0, 61, 10), np.array([11, 16, 27, 30, 46, 51, 68])
RISING = dme.Observations(TIMES, frequency=COUNTS / 100, sample_sizes=100)


def likelihood_of(selection, start=None, loci=None, observed=RISING, size=300):
    forces = dme.Forces(population_size=size, selection=selection)
    spec = specify(dme.Model(forces, start or dme.Uniform(), loci), observed)
    return Objective(spec, METHODS["diffusion"]).likelihood


def test_it_is_the_compiled_score_and_fails_where_that_does(monkeypatch, compilations):
    times = np.r_[0, 3, 3, 4, 20, 21, 21.5, 40, 59, 60]
    observed = dme.Observations(times, frequency=np.arange(10) / 10, sample_sizes=10)
    likelihood = likelihood_of(Free(0.0), observed=observed, size=Free(300))
    points = np.array([[300, 0.0], [200, 0.05], [1e6, 0.0], [-1, 0.0]])
    monkeypatch.setattr(family, "_MANY_SAMPLES", 10)
    found = [*map(likelihood.score, points)]
    assert not compilations
    monkeypatch.setattr(family, "_FEW_PARAMETERS", 0)
    for point, (score, status) in zip(points, found, strict=True):
        compiled, wanted = likelihood.score(point)
        assert status == wanted
        for ours, theirs in zip(score, compiled, strict=True) if not status else ():
            assert_allclose(ours, theirs, rtol=1e-4)
    assert [bool(status) for _, status in found] == [False, False, True, True]


@pytest.mark.parametrize("effect, value", [(1e-5, 0.0), (1e-5, 1e-3), (1e3, 0.0), (1, 1e-9)])
def test_the_step_suits_a_parameter_of_any_scale(effect, value):
    chances = [chain.binomial(count, 100) for count in COUNTS]
    low, high = (
        chain.filtered(chain.uniform(300), TIMES, chances, 300, s)[0] for s in (-1e-4, 1e-4)
    )
    score, _ = likelihood_of(Free(0.0), loci=dme.Loci([effect])).score(np.array([value]))
    assert -score.gradient[0] / effect == pytest.approx((high - low) / 2e-4, rel=0.02)


def test_a_parameter_at_the_top_of_its_range_steps_down():
    fixed = dme.Observations(TIMES, frequency=np.ones(7), sample_sizes=100)
    likelihood = likelihood_of(0.0, dme.Frequency(Free(0.5)), observed=fixed)
    (top, _), (below, _) = (likelihood.score(np.array([p])) for p in (1.0, 1 - 1e-5))
    assert top.gradient[0] == pytest.approx((top.loss - below.loss) / 1e-5, rel=0.01)


@pytest.mark.parametrize("drift, generations", [(1e-4, 1), (3e-4, 2.3), (6e-4, 30)])
def test_a_band_leaves_out_only_negligible_transitions(drift, generations, monkeypatch):
    p = np.r_[0, 1e-7, np.linspace(0.001, 0.999, 40), 1]
    arguments = np, transition.Frequencies(p, 1 - p), drift, generations, 192
    banded, _ = transition.transition_probabilities(*arguments)
    monkeypatch.setattr(transition, "_band", lambda *_: np.arange(192))
    assert_allclose(banded, transition.transition_probabilities(*arguments)[0], 1e-9, 1e-60)
