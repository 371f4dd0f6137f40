"""Fits that could look right and be wrong: each is right, or says why it is not."""

import copy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from methods.test_bulmer import spread
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, stats

import dme_jax as dme
from dme_jax import Free, Steps
from dme_jax._inference.optimise import search
from dme_jax._inference.results import intervals

pytestmark = pytest.mark.filterwarnings("error::dme_jax.FitWarning")

EXAMPLES = Path(dme.__file__).parent / "examples"
FOSSIL = dme.read_observations(EXAMPLES / "fossil.csv")
TIMES = np.arange(1.0, 21)
RNG = np.random.default_rng(3)
WALK = np.cumsum(RNG.normal(0, 0.1, 20)) + RNG.normal(0, 0.05, 20)
TURNING = WALK + np.cumsum(np.where(TIMES <= 10, 0.2, -0.15))


def lineage(size=100, additive=1, first=0, **forces):
    start = dme.Variances(additive=additive, constant=True)
    return dme.Model(dme.Forces(population_size=size, **forces), start, initial_trait_mean=first)


def series(means, times=TIMES, error=0.05):
    return dme.Observations(times, means, standard_errors={"trait_mean": error})


def fossils(time=1, unit=1):
    errors = FOSSIL.standard_errors["trait_mean"]
    return series(FOSSIL.trait_mean * unit, FOSSIL.times * time, errors * unit)


@pytest.mark.parametrize(("guess", "origin"), [(1e-6, 0), (1, 10), (1000, 1e6)])
def test_a_curve_beside_a_free_variance_is_the_penalised_optimum(guess, origin):
    model = lineage(additive=Free(guess), first=origin, selection=dme.FreeCurve(6, smoothness=1))
    found = dme.fit(model, series(origin + TURNING))
    knots = np.linspace(0, 20, 6)
    spline = interpolate.CubicSpline(knots, np.eye(6), bc_type="natural")
    paths = spline.antiderivative()(TIMES)

    def loss(x):
        """Of the responses βV_A at the knots, and log V_A."""
        covariance = np.exp(x[6]) / 100 * np.minimum.outer(TIMES, TIMES) + 0.05**2 * np.eye(20)
        roughness = 5 * np.sum((np.diff(x[:6]) * 20 / np.ptp(TURNING)) ** 2) / 2
        # Restricted likelihood integrates the responses out.
        penalty = 5 * (20 / np.ptp(TURNING)) ** 2 * np.diff(np.eye(6)) @ np.diff(np.eye(6)).T
        roughness += (
            np.linalg.slogdet(paths.T @ np.linalg.solve(covariance, paths) + penalty)[1] / 2
        )
        return roughness - stats.multivariate_normal(paths @ x[:6], covariance).logpdf(TURNING)

    best = optimize.minimize(loss, np.zeros(7)).x
    expected = [*best[:6] / np.exp(best[6]), np.exp(best[6])]
    assert_allclose(found.parameters.estimate, expected, rtol=0.01, atol=1e-3)


def test_a_chosen_smoothness_is_one_whatever_the_guess_and_the_origin():
    fits = [
        dme.fit(
            lineage(additive=Free(guess), first=origin, selection=dme.FreeCurve(6)),
            series(origin + TURNING),
        )
        for guess, origin in ((1, 0), (1e-6, 0), (1000, 0), (1, 1e6))
    ]
    curves = [one.curve("selection", [4, 16]) for one in fits]
    assert_allclose([x.estimate for x in curves], 4 * [curves[0].estimate], rtol=0.01)
    additive = fits[0].parameters.estimate["start.additive"]
    assert_allclose(curves[0].estimate * additive, [0.2, -0.15], atol=0.1)  # 1.5 errors.
    assert not any("smoothness" in note for one in fits for note in one.notes)


def test_a_weight_at_either_end_of_its_range_is_reported():
    flat = dme.fit(lineage(selection=dme.FreeCurve(6)), series(WALK + 0.1 * TIMES))
    assert flat.smoothness == {"selection": 1e6} and "upper end of its range" in flat.notes[0]
    assert np.ptp(flat.parameters.estimate) < 1e-4
    # So weak a pull needs an optimum thousands of times further off than the trait ever goes.
    with pytest.warns(dme.FitWarning) as caught:
        rough = dme.fit(lineage(stabilizing=1e-5, optimum=dme.FreeCurve(6)), series(TURNING))
    assert rough.smoothness == {"optimum": 1e-6}
    assert any("lower end of its range" in str(one.message) for one in caught)


def test_independent_curves_have_the_bands_that_they_have_alone():
    data = {"level": series(WALK + 0.1 * TIMES), "turning": series(TURNING)}
    models = {line: lineage(selection=dme.FreeCurve(6, name=line)) for line in data}
    alone = pd.concat(dme.fit(models[line], data[line]).parameters for line in data)
    together = dme.fit(models, data).parameters
    assert_allclose(together.estimate, alone.estimate, atol=1e-3)
    assert_allclose(together.standard_error, alone.standard_error, rtol=0.01)


def test_curves_that_mimic_each_other_are_not_called_flat():
    # The gradient is β + S (optimum − mean), so a change in either does what the other would.
    model = lineage(selection=dme.FreeCurve(6), stabilizing=0.05, optimum=dme.FreeCurve(6))
    with pytest.warns(dme.FitWarning) as caught:
        result = dme.fit(model, series(TURNING))
    assert any("a change in selection or optimum from" in str(x.message) for x in caught)
    assert not any("no change" in note for note in result.notes)


@pytest.mark.parametrize(("time", "first", "optimum"), [(1000, 1, 2), (1, 5, -5)])
def test_a_poor_guess_still_finds_the_fossils_optimum(time, first, optimum):
    model = lineage(Free(100), first=Free(first), stabilizing=Free(0.1), optimum=Free(optimum))
    found = dme.fit(model, fossils(time))
    assert found.log_likelihood == pytest.approx(54.97, abs=0.005)
    assert found.derived.estimate["S*V_A"] * time == pytest.approx(0.36, abs=0.005)
    assert time == 1 or "values that the data suggest" in found.notes[0]


def test_a_trend_is_found_in_a_tiny_unit():
    found = dme.fit(lineage(Free(100), first=Free(1), selection=Free(0)), fossils(unit=1e-6))
    assert found.log_likelihood + 40 * np.log(1e-6) == pytest.approx(44.46, abs=0.005)


def test_each_of_many_series_is_sought_from_its_own_data_too():
    model = lineage(Free(100), first=Free(5), stabilizing=Free(0.1), optimum=Free(-5))
    table = dme.fit_each(model, {"kyr": FOSSIL, "years": fossils(1000)})
    assert_allclose(table.log_likelihood, 54.97, atol=0.005)


def test_a_size_is_sought_elsewhere_before_it_is_called_undetermined():
    times = np.arange(10, 101, 10)
    decline = 0.5 * np.exp(-times / 100) + np.random.default_rng(0).normal(0, 0.01, 10)
    errors = {"heterozygosity": 0.01}
    seen = dme.Observations(
        times, heterozygosity=decline, standard_errors=errors, replicates=np.inf
    )
    model = dme.Model(dme.Forces(population_size=Free(1e14)), dme.Frequency(0.5))
    size = optimize.curve_fit(lambda t, n: 0.5 * np.exp(-t / (2 * n)), times, decline, 40)[0]
    assert_allclose(dme.fit(model, seen, method="diffusion").parameters.estimate, size, 1e-3)


def selected_lines():
    rows, share = pd.read_csv(EXAMPLES / "selection.csv", comment="#").dropna(), Free(0.2)

    def line(name):
        own, selection = rows[rows.line == name], 0
        if len(own):
            mean, change = (Steps(own[x], own.generation[1:]) for x in rows.columns[-2:])
            selection = dme.Differential(mean, variance_change=change)
        forces = dme.Forces(population_size=20, scored=100, selection=selection)
        start = dme.Variances(heritability=share, phenotypic=1)
        return dme.Model(forces, start, initial_trait_mean=10)

    return {name: line(name) for name in ("up", "down", "control")}


def test_a_shared_variance_has_the_interval_of_its_profile():
    data = dme.read_observations(EXAMPLES / "selection.csv")
    found = dme.fit(selected_lines(), data, shared_variance={"trait_mean": Free(0.01)})
    row = found.parameters.loc["shared_variance.trait_mean"]
    assert_allclose([row.lower, row.upper], [0.056, 1.06], rtol=0.01)
    for end in (row.lower, row.upper):
        held = dme.fit(selected_lines(), data, shared_variance={"trait_mean": end})
        assert 2 * (found.log_likelihood - held.log_likelihood) == pytest.approx(3.84, abs=0.03)


def test_a_profile_that_needs_a_finer_grid_has_the_same_finite_ends_each_time():
    def lines(selection):
        forces = (dme.Forces(population_size=100, selection=x) for x in (Free(0.0), selection))
        starts = dme.Uniform(), dme.Branch("a", 10)
        return dict(zip("ab", map(dme.Model, forces, starts), strict=True))

    counts = {"a": ([0, 10, 20, 30], [10, 14, 17, 19]), "b": ([20, 30], [12, 5])}
    data = {
        name: dme.Observations(times, frequency=np.divide(seen, 20), sample_sizes=20)
        for name, (times, seen) in counts.items()
    }
    with pytest.warns(dme.FitWarning, match="only roughly Gaussian"):
        found = dme.fit(lines(Free(0.0)), data, method="diffusion")
    first, second = found.profile(), found.profile()
    assert first.equals(second) and np.isfinite(first.to_numpy()).all()
    with warnings.catch_warnings(action="ignore"):
        held = dme.fit(lines(first.lower["b.selection"]), data, method="diffusion")
    assert 2 * (found.log_likelihood - held.log_likelihood) == pytest.approx(3.84, abs=0.03)


def test_a_stalled_search_within_a_profile_is_reported(monkeypatch):
    found = dme.fit(lineage(Free(100), first=Free(1), selection=Free(0)), FOSSIL)
    whole, optimum = found.profile("selection"), intervals.local_optimum
    monkeypatch.setattr(intervals, "local_optimum", lambda *given: optimum(*given[:3], 1))
    with pytest.warns(dme.FitWarning, match="end of the profile of selection .* too narrow"):
        stalled = found.profile("selection")
    assert stalled.upper.item() < whole.upper.item()


@pytest.mark.filterwarnings("ignore:Selection on individuals is solved")
def test_a_long_forecast_reaches_the_limit_of_selection():
    def line(heritability):
        forces = dme.Forces(population_size=50, selection=dme.Truncation(0.2))
        return dme.Model(forces, dme.Variances(heritability=heritability, phenotypic=1, loci=20))

    noise = {"observe": ["trait_mean"], "standard_errors": {"trait_mean": 0.06}}
    data = dme.simulate(line(0.4), range(1, 11), seed=1, **noise)
    found = dme.fit(line(Free(0.3)), data, method="diffusion")
    table = found.forecast([10, 20, 2000], same_populations=False)
    # With every locus fixed the mean is 20 γ = √(40 h²), whatever the population's luck.
    limits = np.sqrt(40 * found.parameters[["lower", "estimate", "upper"]].iloc[0])
    assert_allclose(table[["lower", "mean", "upper"]].iloc[-1], limits, rtol=0.003)
    drift = np.sqrt(
        (table.upper - table["mean"]) ** 2 - (table.parameter_upper - table["mean"]) ** 2
    )
    means = [dme.simulate(found.model, [10, 20], seed=i).trait_mean for i in range(100)]
    assert_allclose(drift[:2] / 1.96, np.std(means, axis=0), atol=0.015)


def test_mutation_after_every_locus_has_fixed_is_not_skipped():
    mutation = Steps([0, 0.02, 0], [200, 230])
    forces = dme.Forces(population_size=50, selection=dme.Truncation(0.2), mutation=mutation)
    model = dme.Model(forces, dme.Variances(heritability=0.4, phenotypic=1, loci=20))
    times = [150, 220, 250]
    with warnings.catch_warnings(action="ignore"):
        expected = dme.predict(model, times, method="diffusion").trait_mean
    assert expected[1] < expected[0] - 0.1
    assert_allclose(spread({"a": model}, {"a": times})[0], expected, atol=1e-3)


def reversed_line(later=()):
    differentials = Steps([1, 1, 1, 1, -1, *later], range(1, 5 + len(later)))
    forces = dme.Forces(population_size=50, selection=dme.Differential(differentials))
    model = dme.Model(forces, dme.Variances(heritability=Free(0.3), phenotypic=1))
    return dme.fit(model, series([0.4, 0.9, 1.2, 1.7, 1.2], range(1, 6)))


def test_a_forecast_says_that_it_holds_the_last_differential():
    found = reversed_line()
    for ask in (lambda: found.forecast([20]), lambda: found.plot(until=20)):
        with pytest.warns(dme.FitWarning, match="is held: the selection differential at -1"):
            ask()
    assert found.forecast([5])["mean"].item() == pytest.approx(1.2, abs=0.1)
    stated = reversed_line(later=[0, 0]).forecast([6, 20])["mean"]
    assert stated[0] == pytest.approx(stated[1])


def test_a_time_in_calendar_years_is_questioned(tmp_path):
    table = pd.DataFrame({"year": 1970 + TIMES, "mean": WALK, "se": 0.05})
    table.to_csv(tmp_path / "finches.csv", index=False)
    data = dme.read_observations(tmp_path / "finches.csv", origin=1970, generation_time=1)
    found = dme.fit(lineage(selection=Free(0)), data)
    advice = "far outside the data.* origin, which is year 1970. For year 1977.5, ask for 7.5"
    for ask in (lambda t: found.curve("selection", t), found.forecast, found.responses):
        with pytest.warns(dme.FitWarning, match=advice):
            ask([1977.5])
    assert len(found.curve("selection", [7.5, 25])) == 2 and len(found.forecast([100])) == 1
    with pytest.warns(dme.FitWarning, match="far outside the data"):
        found.curve("selection", [100])


def test_a_wandering_optimum_has_a_path_from_its_start():
    optimum = dme.Wandering(Free(0.0), Free(0.1))
    with pytest.warns(dme.ApproximationWarning, match="genetic variance reaches 3.4"):
        found = dme.fit(lineage(stabilizing=3.35, optimum=optimum), series(WALK[:6], TIMES[:6] / 2))
    path = found.curve("optimum", [0, 2])
    assert path.estimate[0] == pytest.approx(found.parameters.estimate["optimum.initial"])
    band = found.curve("optimum.variance", [2]).iloc[0]
    assert band.estimate < 1.96 * band.standard_error and band.lower == 0
    labels = [" ".join(axes.get_ylabel().split()) for axes in found.plot().axes]
    assert "optimum" in labels


@pytest.mark.parametrize(
    ("strength", "times", "warns"),
    [(3.35, TIMES, True), (0.2, TIMES, False), (3.35, TIMES / 2, False), (1e4, TIMES, False)],
)
def test_a_quick_pull_on_a_constant_variance_warns_where_generations_are_seen(
    strength, times, warns
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dme.predict(lineage(stabilizing=strength, optimum=1), times)
    assert any("continuous time" in str(one.message) for one in caught) == warns


@pytest.mark.parametrize("name", ["a", "a.b"])
@pytest.mark.parametrize(("held", "is_at_bound"), [(0.0, True), (0.02, False)])
def test_an_extra_variance_of_one_trait_can_be_tested(name, held, is_at_bound):
    noisy = WALK + np.random.default_rng(0).normal(0, 0.3, 20)
    data = dme.Observations(
        TIMES, {name: noisy, "z": WALK[::-1] - WALK[-1]}, standard_errors={"trait_mean": 0.05}
    )
    start = dme.Variances(additive=np.eye(2), constant=True)
    forces = dme.Forces(population_size=100, selection={"z": Free(0.0)})
    model = dme.Model(forces, start, traits=[name, "z"])
    with warnings.catch_warnings(action="ignore"):  # The null model fits poorly.
        null = dme.fit(model, data, extra_variance={"trait_mean": {name: held}})
    alternative = dme.fit(model, data, extra_variance={"trait_mean": {name: Free(0.01)}})
    test = dme.likelihood_ratio_test(null, alternative, samples=19)
    drift = np.minimum.outer(TIMES, TIMES) / 100

    def loss(extra):
        return -stats.multivariate_normal(cov=drift + (0.05**2 + extra) * np.eye(20)).logpdf(noisy)

    least = optimize.minimize_scalar(loss, bounds=(0, 1)).fun
    assert test.statistic == pytest.approx(2 * (loss(held) - least), abs=5e-3)
    assert test.p_value <= 0.05 and ("at a bound" in test.reason) == is_at_bound


def test_a_search_goes_on_where_finer_arrays_raise_the_loss(monkeypatch):
    objective = dme.fit(lineage(Free(100), first=Free(1), selection=Free(0)), FOSSIL)._objective
    box, start = objective.coordinates.box, objective.coordinates.initial
    exact = type(objective).__call__
    best, calls = search.descend(objective, start, box, 100), []

    def coarse_at_first(self, x, patience=0):
        calls.append(x)
        score = exact(self, x, patience)
        if len(calls) == 3:
            self.likelihood = copy.copy(self.likelihood)
        return score._replace(loss=score.loss - 1e4 * (len(calls) < 3))

    monkeypatch.setattr(type(objective), "__call__", coarse_at_first)
    found = search.descend(objective, start, box, 100)
    assert found.converged and found.best.loss == pytest.approx(best.best.loss, abs=1e-3)
