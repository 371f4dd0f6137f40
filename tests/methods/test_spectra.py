"""Expected spectra, against Wright's formula, equations for moments, and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import dme_jax as dme
from dme_jax._methods.interface import Status
from dme_jax._methods.spectra.expected import class_spectra, plan_spectra, sum_classes
from dme_jax._numerics.compiled import tuned_jit

N, COPIES = 1000.0, 10
K = np.arange(1, COPIES)
_class_spectra = tuned_jit(class_spectra)


def forces(size=N, selection=1.0, overdominance=0.0, **more):
    """With θ = 1, and an effect that is γ = 2Ns."""
    scale = 1 / (2 * N)
    return dme.Forces(
        population_size=size,
        selection=selection * scale,
        overdominance=overdominance * scale,
        mutation=1 / (4 * N),
        **more,
    )


def sites(gammas, sizes=(1, 1), at=0.05, *, selection=1.0, overdominance=0.0, **population):
    """Four classes under one step in size, which all share a compiled program."""
    gammas = np.resize(np.array(gammas, float), 4)
    history = dme.Steps([N * size for size in sizes], at=[2 * N * at])
    after, before = forces(history, selection, overdominance), forces(N, 1.0, overdominance)
    return dme.Model(after, dme.InfiniteSites(before), dme.Loci(gammas, None, gammas), **population)


def by_class(model, tau, nodes=128):
    times = np.array([2 * N * tau])
    plan = plan_spectra(model, times, COPIES)
    sizes = plan.sizes._replace(nodes=nodes, squarings=9)
    spectra, status = _class_spectra(model, times, plan._replace(sizes=sizes))
    return spectra[0, :, 1:-1], Status(int(status))


def wright(gamma, bend=0.0):
    """The steady spectrum when the advantage is γ + `bend` (q − p), by the scale function."""
    p = special.expit(y := np.linspace(-34, 22, 28_001))
    q, exponent = special.expit(-y), 2 * (gamma + bend * (1 - p)) * p
    # The logarithm of ∫ exp(−exponent) dp from p to 1, in which each cell is exponential.
    logs = np.log(p * q) - exponent
    cells = np.maximum(logs[1:], logs[:-1]) + np.log(special.exprel(-abs(np.diff(logs))))
    tails = np.logaddexp.accumulate(cells[::-1])[::-1]
    u = np.exp(exponent[:-1] + tails - tails[0])
    return stats.binom.pmf(K[:, None], COPIES, p[:-1]) @ u * (y[1] - y[0])


def neutral(size, tau):
    """The spectrum under a relative size that is any function of τ, from its closed equations."""
    rates = K * (COPIES - K) / 2
    drift = np.diag(-2 * rates) + np.diag(rates[1:], 1) + np.diag(rates[:-1], -1)
    source = (K == 1) * COPIES / 2
    found = integrate.solve_ivp(
        lambda t, x: drift @ x / size(t) + source, (0, tau), 1 / K, "LSODA", rtol=1e-10, atol=1e-12
    )
    return found.y[:, -1]


def assert_close(found, known, share=1e-5):
    assert (abs(found - known).sum(axis=-1) <= share * np.sum(known, axis=-1)).all()


def test_the_reference_values():
    known = [
        [0.913429, 0.380289, 0.190404, 0.110973],
        [0.558495, 0.113912, 0.012483, 0.000811],
        [0.024834, 0.000093, 0, 0],
        [1.022317, 0.409139, 0.349892, 0.640734],
        [0.447041, 0.095145, 0.001983, 0.000003],
    ]
    bottleneck = by_class(sites([0, -5, -200, 8], (0.2, 3)), 0.15)[0]
    relaxed = by_class(sites([-20], selection=0.0), 0.1)[0]
    found = np.vstack([bottleneck, relaxed[0]])[:, [0, 1, 4, 8]]
    np.testing.assert_allclose(found, known, rtol=0, atol=1e-6)


@pytest.mark.parametrize("dominance", [0.5, 0.1, 0.0, 0.9])
def test_a_steady_flow_is_wrights(dominance):
    gammas, h = np.array([-1e5, -300, -2, 50]), 2 * dominance - 1
    known = [wright(gamma, h * gamma) for gamma in gammas]
    assert_close(by_class(sites(gammas, overdominance=h), 0.3)[0], known)


def test_selection_of_any_strength_may_be_relaxed():
    """So few alleles are left that the sites fill up as if from none."""
    rates = K * (COPIES - K) / 2
    drift = np.diag(-2 * rates) + np.diag(rates[1:], 1) + np.diag(rates[:-1], -1)
    values, vectors = np.linalg.eig(drift * 0.1)
    known = 1 / K - vectors @ (np.exp(values) * np.linalg.solve(vectors, 1 / K))
    assert_close(by_class(sites([-1e7], selection=0.0), 0.1)[0], known.real)


def test_selection_that_sets_in_forgets_the_past():
    model = sites([-1e7, -1e5, -3e3, -1e3])
    model = dme.Model(model.forces, dme.InfiniteSites(forces(N, 0.0)), model.loci)
    assert_close(by_class(model, 0.2)[0], [wright(gamma) for gamma in model.loci.effects])


def test_a_sudden_and_recent_growth():
    known = neutral(lambda t: 0.1 if t < 0.05 else 50, 0.06)
    assert_close(by_class(sites([0], (0.1, 50)), 0.06)[0], known)


def test_a_grid_that_is_too_coarse_says_so():
    spectra, status = by_class(sites([-1e7], selection=0.0), 0.1, nodes=32)
    assert status == Status.UNRESOLVED
    assert np.isnan(spectra).all()


def test_inbreeding_strengthens_selection_and_exposes_recessives():
    model = sites([-6], overdominance=-1.0, inbreeding=0.25)
    assert_close(by_class(model, 0.3)[0], wright(-6 * 1.25, 6 * 0.75))


def test_haploids_drift_twice_as_fast():
    assert_close(by_class(sites([-6], ploidy=1), 0.3, nodes=32)[0], wright(-3) / 2)


def test_a_smooth_history_and_the_check_of_its_steps():
    def growth(factor, first=1, gamma=0.0):
        history = dme.Ramp([first * N, factor * N], at=[0, N / 2], log=True)
        return dme.Model(forces(history), dme.InfiniteSites(forces()), dme.Loci(gamma))

    times = np.array([N / 2])
    plan = plan_spectra(growth(5), times, COPIES)
    found = _class_spectra(growth(5), times, plan)[0][0, 0, 1:-1]
    assert_close(found, neutral(lambda t: 5 ** (4 * t), 0.25))
    assert _class_spectra(growth(1e12), times, plan)[1] == Status.TOO_MANY_STEPS
    assert plan.refine(Status.TOO_MANY_STEPS).sizes.steps > plan.sizes.steps

    # With selection, growth after a bottleneck must not need ever more steps.
    for gamma in (-2.0, -60.0, -200.0, -600.0, -20.0):
        found, status = _class_spectra(growth(3, 0.3, gamma), times, plan)
        assert status == Status.OK
    # From moments 1.6.1 with 200 copies. With 100, its first entry is lower by 1.2e-4.
    assert_close(found[0, 0, 1:5], [0.2315486, 0.01061594, 6.643e-4, 4.542e-5], 5e-4)


def test_gradients_agree_with_finite_differences():
    times = np.array([0.3 * N])
    plan = plan_spectra(sites([-5], (0.2, 3)), times, COPIES)

    def total(x):
        model = sites([0, -5, -200, 8], (x[0], x[1]), x[2], selection=x[3], overdominance=x[4])
        return jnp.log(class_spectra(model, times * x[5], plan)[0][0, :, 1:3]).sum()

    x, both = np.array([0.4, 2, 0.05, 0.8, -0.3, 1]), jax.jit(jax.value_and_grad(total))
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(x.size)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-4)


def test_a_distribution_and_the_checks_of_its_grid():
    def model(mean):
        loci = dme.Loci.from_distribution(dme.Gamma(mean, 0.3), 7)
        return dme.Model(forces(), dme.InfiniteSites(forces()), loci)

    def total(mean, plan):
        """With each class's spectrum from the closed form of Wright's formula."""
        rate = -2 * plan.effects.values[:, None] + 1e-6
        u = np.exp(-rate * p) * np.expm1(-rate * (1 - p)) / np.expm1(-rate)
        classes = np.pad(u @ chances, ((0, 0), (1, 1)))[None]
        return tuned_jit(sum_classes)(model(mean), times, plan, classes)

    p, times = special.expit(np.arange(-40, 20, 0.1)), np.zeros(1)
    chances = 0.1 * stats.binom.pmf(K, COPIES, p[:, None])
    plan = plan_spectra(model(-100), times, COPIES)
    rates = 2 * np.exp(np.arange(-60, 10, 0.1))[:, None]
    u = np.exp(-rates * p) * np.expm1(-rates * (1 - p)) / np.expm1(-rates)
    shares = 0.1 * rates[:, 0] * stats.gamma.pdf(rates[:, 0], 0.3, scale=200 / 0.3)
    assert_close(total(-100, plan)[0][0, 1:-1], 7 * shares @ u @ chances, 5e-5)
    for change, status in (
        ({"step": 1.5}, Status.EFFECTS_UNRESOLVED),
        ({"reach": 30.0}, Status.EFFECTS_TOO_LARGE),
    ):
        poor = plan._replace(effects=plan.effects._replace(**change))
        assert total(-100, poor)[1] == status
        assert poor.refine(status).effects.values.size > poor.effects.values.size


def test_predict_gives_a_large_sample_and_counts_fixations():
    model = dme.Model(forces(), dme.InfiniteSites(forces()), dme.Loci(2.0, 3))
    prediction = dme.predict(model, [0, 2 * N])
    spectra = prediction.spectrum(1000)
    assert np.isnan(spectra[:, [0, -1]]).all()
    projected = dme.Spectrum(spectra[1]).project(COPIES).total[1:-1]
    assert_close(projected, 3 * wright(2))
    k = np.arange(1, 1000)
    pairs = spectra[:, 1:-1] @ (2 * k * (1000 - k) / (1000 * 999))
    np.testing.assert_allclose(3 * prediction.heterozygosity, pairs, rtol=1e-6)
    kimura = 4 / -np.expm1(-4) / 2  # Fixations for each site in 2N generations.
    assert np.diff(prediction.frequency) == pytest.approx(kimura, rel=1e-6)
    with pytest.raises(ValueError, match="limit is 5,000"):
        prediction.spectrum(10**6)
    with pytest.raises(ValueError, match="whole number of gene copies"):
        prediction.spectrum(2.5)
    with pytest.raises(ValueError, match="mutation both ways"):
        prediction.density(0.5)


def test_mutation_both_ways_and_the_check_of_maxent():
    before = dme.Forces.scaled(population_size=N, four_N_mutation=0.05)
    after = dme.Forces.scaled(population_size=N, N_overdominance=-30, four_N_mutation=0.5)
    with pytest.warns(dme.ApproximationWarning):
        prediction = dme.predict(dme.Model(after, dme.Equilibrium(before)), [0, 0.03 * N])
    known = stats.betabinom.pmf(np.arange(31), 30, 0.05, 0.05)
    np.testing.assert_allclose(prediction.exact.spectrum(30)[0], known, rtol=1e-6)
    with pytest.warns(dme.ApproximationWarning, match="general method's spectrum is off"):
        found = prediction.spectrum(30)[0]
    np.testing.assert_allclose(found[2:-2], known[2:-2], rtol=0.02)  # ε distorts the rarest.


def test_simulated_spectra_scatter_as_poisson_counts():
    model = dme.Model(forces(), dme.InfiniteSites(forces()), dme.Loci(2.0, 1e6))
    drawn = dme.simulate({"a": model, "b": model}, [0, 2 * N], spectrum=1000, seed=1)
    assert [one.time for one in drawn["a"]] == [0, 2 * N]
    counts = np.array([one.counts[1:-1] for own in drawn.values() for one in own])
    assert np.mean(counts.var(axis=0, ddof=1) / counts.mean(axis=0)) == pytest.approx(1, abs=0.1)
    assert_close(drawn["b"][0].project(COPIES).total[1:-1], 1e6 * wright(2), 2e-3)
    with pytest.raises(ValueError, match="Give `spectrum`"):
        dme.simulate(model, [10])
    with pytest.raises(ValueError, match="`replicates` does not apply"):
        dme.simulate(model, [10], spectrum=10, replicates=2)


@pytest.mark.parametrize(
    "extra",
    [
        {"back_mutation": 1e-5},
        {"migration": dme.Migration(0.01, frequency=0.5)},
        {"stabilizing": 0.1},
    ],
)
def test_what_infinitely_many_sites_cannot_take_is_named(extra):
    with pytest.raises(ValueError, match=f"`{next(iter(extra))}`"):
        dme.Model(forces(**extra), dme.InfiniteSites(forces()))
    with pytest.raises(ValueError, match=f"`{next(iter(extra))}`"):
        dme.InfiniteSites(forces(**extra))
