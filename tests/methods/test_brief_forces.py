"""No part of a schedule is skipped because it is shorter than a generation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, stats

import dme_jax as dme

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.ApproximationWarning")

YEAR, TIMES = 1 / 4.5, [0, 3]
YEARS = np.arange(1, 13) * YEAR
START = dme.Variances(heritability=0.7, phenotypic=1, constant=True)
INTENSITY = stats.norm.pdf(stats.norm.isf(0.2)) / 0.2


def yearly(year, value, otherwise=0.0):
    return dme.Steps(np.where(np.arange(13) == year, value, otherwise), YEARS)


def undeclared(t):
    return jnp.where((t >= 1.1) & (t < 1.1 + YEAR), 1.0, 0.0)


def declared(t):
    return undeclared(t)


declared.breaks = [1.1, 1.1 + YEAR]
KNOTS = 1.05 + np.array([0, YEAR, 2 * YEAR])
ARCH = interpolate.CubicSpline(KNOTS, [0, 1, 0], bc_type="natural").integrate(*KNOTS[::2]) / YEAR
# Each comes to 1 for a year.
PULSES = {
    "steps": yearly(5, 1.0),
    "ramp": dme.Ramp([0, 1, 0], KNOTS),
    "spline": dme.Spline([0, 1 / ARCH, 0], KNOTS),
    "tracking": dme.Tracking(yearly(8, 0.5), 2),
    "declared": declared,
    "undeclared": undeclared,
}


def herd(selection, start=START, size=100, **forces):
    return dme.Model(dme.Forces(population_size=size, selection=selection, **forces), start)


def seen_mean(model, **options):
    """The mean at the last time, from a likelihood whose errors dwarf the drift."""
    observed = dme.Observations([3], trait_mean=[0.0], standard_errors={"trait_mean": 100.0})
    shifted = dme.Model(model.forces, model.start, initial_trait_mean=dme.Free(0.0))
    height = dme.log_likelihood(shifted, observed, **options)
    below, above = (height({"initial_trait_mean": x}) for x in (-1.0, 1.0))
    return float(below - above) * 100**2 / 2


def test_a_differential_in_any_one_year_gives_the_same_response():
    for year in range(12):
        model = herd(dme.Differential(yearly(year, 1.0)))
        assert dme.predict(model, TIMES).trait_mean[-1] == pytest.approx(0.7 / 4.5, rel=1e-7)
        assert seen_mean(model) == pytest.approx(0.7 / 4.5, rel=1e-4)


@pytest.mark.parametrize("kind", PULSES)
def test_every_kind_of_schedule_counts_in_full(kind):
    model = herd(dme.Differential(PULSES[kind]))
    assert dme.predict(model, TIMES).trait_mean[-1] == pytest.approx(0.7 / 4.5, rel=3e-4)
    if kind in ("spline", "undeclared"):
        assert seen_mean(model) == pytest.approx(0.7 / 4.5, rel=3e-4)
    runs = dme.simulate(model, TIMES, seed=0, replicates=500)
    assert runs.trait_mean[-1] == pytest.approx(0.7 / 4.5, abs=0.025)  # 4 standard errors.

    means = dme.simulate(herd(PULSES[kind], size=np.inf), [0, 300], seed=0)
    assert means.trait_mean[-1] == pytest.approx(0.7 / 4.5, rel=2e-3)


@pytest.mark.parametrize("method", ["diffusion", "general"])
def test_finitely_many_loci_feel_a_year_s_differential(method):
    start = dme.Variances(heritability=0.7, phenotypic=1, loci=200)
    model = herd(dme.Differential(yearly(1, 1.0)), start)
    found = dme.predict(model, TIMES, method=method, check=False).trait_mean
    assert found[-1] - found[0] == pytest.approx(0.7 / 4.5, rel=5e-3)
    if method == "diffusion":
        assert seen_mean(model, method=method) == pytest.approx(0.7 / 4.5, rel=5e-3)


def test_hundreds_of_switches_in_a_generation_all_count_and_have_derivatives():
    rng = np.random.default_rng(0)
    at, values = np.sort(rng.uniform(0, 2, 400)), rng.standard_normal(401)
    at[np.searchsorted(at, 1)] = 1

    def response(values, at):
        return dme.predict(herd(dme.Differential(dme.Steps(values, at))), TIMES).trait_mean[-1]

    found, slopes = jax.value_and_grad(response, (0, 1))(values, at)
    lengths = np.diff(np.r_[0, at, 3])
    assert found == pytest.approx(0.7 * values @ lengths, rel=1e-7)
    assert_allclose(slopes[0], 0.7 * lengths, atol=1e-7)
    assert_allclose(slopes[1], -0.7 * np.diff(values), atol=1e-6)


def test_an_undeclared_pulse_has_a_reverse_derivative_in_its_size():
    def response(size):
        model = herd(dme.Differential(dme.Tracking(undeclared, size)))
        return dme.predict(model, TIMES).trait_mean[-1]

    assert jax.grad(response)(2.0) == pytest.approx(0.7 / 4.5, rel=3e-4)


def test_a_likelihood_has_the_derivative_of_each_switch_in_a_generation():
    observed = dme.Observations([3], trait_mean=[1.0], standard_errors={"trait_mean": 100.0})
    values = np.random.default_rng(1).standard_normal(13)

    model = herd(dme.Differential(dme.Steps(values, dme.Free(YEARS))))
    slopes = jax.grad(dme.log_likelihood(model, observed))({"selection.mean.at": YEARS})
    residual = 1 - 0.7 * values @ np.diff(np.r_[0, YEARS, 3])
    assert_allclose(slopes["selection.mean.at"], -0.7 * np.diff(values) * residual / 1e4, rtol=1e-4)


@pytest.mark.parametrize("loci", [{"constant": True}, {"loci": 30}])
def test_a_year_of_truncation_each_way_chooses_its_share_of_the_parents(loci):
    direction = dme.Steps([0, 1, 0, -1, 0], np.array([0.5, 2.5, 3, 4]) * YEAR)
    model = herd(
        dme.Truncation(0.2, direction), dme.Variances(heritability=0.7, phenotypic=1, **loci)
    )
    runs = dme.simulate(model, [0, 1], seed=0, replicates=400)
    assert runs.trait_mean[-1] == pytest.approx(0.7 * INTENSITY * YEAR, abs=0.02)
    assert runs.differentials[0] == pytest.approx(INTENSITY * YEAR, abs=0.02)
    if "constant" in loci:
        assert dme.predict(model, TIMES).trait_mean[-1] == pytest.approx(0.7 * INTENSITY * YEAR)


def locus(**forces):
    return dme.Model(dme.Forces(**{"population_size": 20} | forces), dme.Frequency(0.5))


def scaled(pulse, by, base=0.0):
    return dme.Tracking(pulse, by, base)


@pytest.mark.parametrize("kind", ["steps", "spline", "undeclared"])
def test_a_locus_feels_a_year_of_each_force(kind):
    pulse, t = PULSES[kind], np.linspace(0, 3, 30_001)
    forces = {"selection": scaled(pulse, 0.09), "population_size": scaled(pulse, -10, 20)}
    forces |= {"mutation": scaled(pulse, 0.045, 1e-9), "back_mutation": 0}
    model = locus(**forces)
    # To first order in the forces, each of which comes to 0.02 or less.
    drift = integrate.trapezoid(0.5 / (20 - 10 * np.asarray(pulse(t))), t)
    wanted = 0.5 + 0.02 / 4 * np.exp(-0.035) + 0.01 / 2, 0.5 * np.exp(-drift)
    for method in ("wright-fisher", "diffusion"):
        found = dme.predict(model, TIMES, method=method)
        assert found.frequency[-1] == pytest.approx(wanted[0], abs=1e-4)
        assert found.heterozygosity[-1] == pytest.approx(wanted[1], abs=8e-4)
    many = dme.Model(model.forces, model.start, dme.Loci([1], [10**6]))
    runs = dme.simulate(many, TIMES, seed=0, observe=["frequency", "heterozygosity"])
    assert runs.frequency[-1] == pytest.approx(wanted[0], abs=6e-4)
    assert runs.heterozygosity[-1] == pytest.approx(wanted[1], abs=8e-4)


@pytest.mark.parametrize("kind", ["steps", "spline", "undeclared"])
def test_the_likelihood_of_counts_feels_a_year_of_selection(kind):
    """One copy that is drawn is the counted allele with the chance E[p]."""
    model = locus(selection=scaled(PULSES[kind], dme.Free(0.45)), population_size=200)
    observed = dme.Observations([12], frequency=[1.0], sample_sizes=1)
    chance = np.exp(
        dme.log_likelihood(model, observed, likelihood="exact")({"selection.slope": 0.45})
    )
    assert np.log(chance / (1 - chance)) == pytest.approx(0.1, rel=0.03)


def test_an_optimum_counts_only_while_it_pulls():
    forces = dme.Forces(population_size=1000, stabilizing=yearly(1, 9e-4), optimum=yearly(1, 100))
    model = dme.Model(forces, dme.Frequency(0.5), dme.Loci([1], [100]))
    runs = dme.simulate(model, [0, 1], seed=0, replicates=100)
    assert runs.trait_mean[-1] == pytest.approx(50 * 9e-4 * 100 * YEAR, abs=0.1)
