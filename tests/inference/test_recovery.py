"""Recovering schedules from noise-free expectations, and the gradient that a fit follows."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenarios import N, scaled

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify

TIMES = np.linspace(0, 3000, 61)
SWITCHES = [1000, 2000]
TRUTH = {"selection": [1, -0.5, 0.5], "overdominance": [0, 2, 1], "mutation": [0.3, 0.8, 0.5]}
UNITS = {"selection": N, "overdominance": N, "mutation": 4 * N}
START = dme.Equilibrium(scaled(-1, 1, 0.5))


def stepping(values):
    steps = {
        name: dme.Steps(values(np.divide(x, UNITS[name])), SWITCHES) for name, x in TRUTH.items()
    }
    return dme.Model(dme.Forces(population_size=N, **steps), START, dme.Loci())


@pytest.fixture(scope="module")
def averages():
    z, h, u, v = dme.predict(stepping(lambda x: x), TIMES, check=False).observables.T
    return dme.Observations(TIMES, z, heterozygosity=h, U=u, V=v, replicates=math.inf)


def test_three_schedules_from_a_flat_guess(averages):
    # The data are the approximation's own, so they tell it from the exact diffusion.
    with pytest.warns(dme.ApproximationWarning, match="cannot fit U or V"):
        result = dme.fit(stepping(lambda x: Free(np.full(3, 2e-4))), averages)
    assert result.converged and result.method == "general"
    for name, truth in TRUTH.items():
        found = getattr(result.model.forces, name).values * UNITS[name]
        assert_allclose(found, truth, atol=0.001 * np.ptp(truth))


def test_direct_inversion_needs_no_optimiser(averages):
    table = dme.invert(averages, population_size=N).set_index("time").loc[[775, 1775, 2775]]
    for name, truth in TRUTH.items():
        assert_allclose(table[name] * UNITS[name], truth, atol=0.01 * np.ptp(truth))
    with pytest.raises(ValueError, match=r"\['heterozygosity', 'U', 'V'\] are missing"):
        dme.invert(dme.Observations(TIMES, averages.trait_mean), population_size=N)


def test_the_gradient_through_the_drift_covariance_matches_finite_differences():
    forces = dme.Forces(
        population_size=dme.Steps([Free(60.0), 90], at=[25]),
        selection=dme.Steps(Free([0.01, -0.02]), at=Free([14.0])),
        overdominance=Free(0.01),
        mutation=Free(0.002),
    )
    loci = dme.Loci(Free([1.0, 0.5]), Free([6.0, 3.0]), [1, Free(0.5)])
    model = dme.Model(forces, dme.Frequency(Free(0.4)), loci, Free(1.0))
    data = dme.Observations(
        [10, 20, 40],
        [1.5, 0.2, np.nan],
        frequency=[0.45, 0.4, 0.2],
        heterozygosity=[0.4, 0.43, 0.3],
        sample_sizes=30,
    )
    objective = Objective(specify(model, data, {"trait_mean": Free(0.1)}), dme.Diffusion())
    x, steps = (
        objective.coordinates.initial,
        1e-5 * np.diag(objective.coordinates.units.clip(max=1)),
    )
    differences = [(objective(x + h).loss - objective(x - h).loss) / (2 * h.max()) for h in steps]
    assert x.size == 14
    assert_allclose(objective(x).gradient, differences, rtol=1e-4)


def test_a_free_curve_follows_a_wave_that_it_is_not_told_of():
    def trait(selection):
        forces = dme.Forces(population_size=100, selection=selection)
        return dme.Model(forces, dme.Frequency(0.3), dme.Loci([1], [50]))

    times = np.arange(5, 101, 5)
    wave = 0.02 * np.sin(times * np.pi / 50)
    data = dme.simulate(
        trait(dme.Ramp(wave, times)), times, replicates=10, seed=0, observe="trait_mean"
    )
    result = dme.fit(trait(dme.FreeCurve(8)), data, method="diffusion")
    band = result.curve("selection", times)
    assert result.converged and 4 < result.effective_parameters < 8
    assert np.mean((band.lower < wave) & (wave < band.upper)) >= 0.8
    assert np.mean(band.upper - band.lower) < 0.01
