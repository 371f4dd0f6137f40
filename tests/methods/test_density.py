"""The truncated density, B and C."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import dme_jax as dme

THETA = np.array([1.4, 2.6, 0.15, 0.3])
# From a separate NumPy and SciPy program, for one locus and ε = 0.001.
AVERAGES = [0.2881973, 0.3036083, -1.4101285, -3.1924787]
B = [
    [0.3036329, -0.0558992, 0.6876394, -1.2632506],
    [-0.0558992, 0.0622966, 0.0804220, 0.6560347],
    [0.6876394, 0.0804220, 12.0539073, -1.9508408],
    [-1.2632506, 0.6560347, -1.9508408, 35.6822536],
]
C = [
    [0.3097257, -0.0316003, 1.0978317, -1.2937962],
    [-0.0316003, 0.0284901, 0.0807863, 0.3313869],
    [0.9940498, 0.0563881, 6.0220327, -3.2582539],
    [-1.2642134, 0.3187927, -3.4569249, 8.4681927],
]
UNEQUAL = dme.TruncatedDensity(dme.Loci([0.5, -2], [3, 1], [1, 0.3]), epsilon=0.01)


def test_reference_values():
    density = dme.TruncatedDensity()
    assert_allclose(density.averages(THETA), AVERAGES, atol=1e-6)
    assert_allclose(dme.ResponseMatrix(density)(THETA), B, atol=1e-6)
    assert_allclose(dme.SusceptibilityMatrix(density)(THETA), C, atol=1e-6)


def test_susceptibility_is_the_jacobian_of_the_averages():
    jacobian = jax.jit(jax.jacfwd(UNEQUAL.averages))(THETA)
    assert_allclose(dme.SusceptibilityMatrix(UNEQUAL)(THETA), jacobian, atol=1e-10)


def test_density_integrates_to_its_boundary_masses_and_to_one():
    density = jax.jit(lambda p: UNEQUAL(THETA, p))
    lost, bulk, fixed = (
        integrate.quad(density, *ends)[0] for ends in ((0, 0.01), (0.01, 0.99), (0.99, 1))
    )
    assert_allclose([lost, fixed], UNEQUAL.boundary_masses(THETA), rtol=1e-7)
    assert lost + bulk + fixed == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("theta", [THETA, [-4, 8, 0.25, 0.05], [2, -3, 3, 2]])
def test_matching_the_averages_returns_the_forces(theta):
    assert_allclose(UNEQUAL.match(UNEQUAL.averages(theta)), theta, rtol=1e-6)


def test_impossible_averages_and_bad_forces_are_refused():
    with pytest.raises(dme.SolveError, match="No truncated density"):
        UNEQUAL.match([0, 5, -1, -1])
    with pytest.raises(ValueError, match="mutation rate in theta is 0"):
        UNEQUAL.averages([0, 0, 0, 1])
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        UNEQUAL.averages([0, 1, 1])


def test_plot_shows_the_boundary_masses():
    bars = UNEQUAL.plot(THETA).axes[1].patches
    assert_allclose([bar.get_height() for bar in bars], UNEQUAL.boundary_masses(THETA))
