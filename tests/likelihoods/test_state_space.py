"""The Kalman filters against the dense covariance, for each process, and the choice among them."""

import math

import jax
import numpy as np
import pytest
from likelihoods import designs
from numpy.testing import assert_allclose
from scipy import stats

import dme_jax as dme
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify
from dme_jax._likelihoods.gaussian import likelihood as gaussian
from dme_jax._likelihoods.gaussian.layout import Algorithm
from dme_jax._methods.registry import as_method

FORECAST = np.array([1, 8.5, 10, 12.0])


def build(design, algorithm, monkeypatch):
    monkeypatch.setattr(gaussian, "choose_algorithm", lambda *_, **__: algorithm)
    model, data, options = design()
    method = as_method(options.pop("method", "diffusion"))
    objective = Objective(specify(model, data, **options), method)
    (likelihood,), values = (
        objective.likelihood.terms,
        objective.coordinates.values(objective.coordinates.initial),
    )
    assert all(family.layout.algorithm is algorithm for family in likelihood.families)
    return likelihood.resize_for(values), values


def assert_same(found, wanted, name=""):
    assert np.isfinite(wanted).any(), name
    assert_allclose(found, wanted, rtol=0, atol=1e-8 * np.nanmax(np.abs(wanted)), err_msg=name)


CASES = [(design, Algorithm.BY_TIME) for design in designs.DESIGNS]
CASES += [
    (x, Algorithm.BY_LINE) for x in (designs.traits_with_branches, designs.shared_environment)
]


@pytest.mark.parametrize(("design", "algorithm"), CASES)
def test_the_filter_agrees_with_the_dense_form(design, algorithm, monkeypatch):
    dense, values = build(design, Algorithm.DENSE, monkeypatch)
    filtered, _ = build(design, algorithm, monkeypatch)
    assert filtered.basis == dense.basis
    for found, wanted in zip(filtered.score(values)[0], dense.score(values)[0], strict=True):
        assert_same(found, wanted)
    assert_same(filtered.plain_loss(values)[0], dense.plain_loss(values)[0])

    if design in (designs.lande, designs.shared_environment):
        terms = (one.restrict(values).score(1.1 * values)[0] for one in (filtered, dense))
        for found, wanted in zip(*terms, strict=True):
            assert_same(found, wanted)

    ours, theirs = filtered.residuals(values), dense.residuals(values)
    # By line the values are whitened in another order, which turns the vector of innovations.
    skipped = {"quantity"} | ({"whitened"} if algorithm is Algorithm.BY_LINE else set())
    for line, table in theirs.items():
        for column in table.keys() - skipped:
            assert_same(ours[line][column], table[column], column)
    squares = [sum(np.nansum(x["whitened"] ** 2) for x in one.values()) for one in (ours, theirs)]
    assert_same(*squares)

    line = "relaxed" if "relaxed" in theirs else list(theirs)[-1]
    times = {name: FORECAST if name == line else FORECAST[::-1] for name in theirs}
    for given_data in (True, False):
        found, wanted = (
            one.predictive_moments_by_line(values, times, given_data=given_data)[line]
            for one in (filtered, dense)
        )
        for field in ("means", "jacobian", "variances"):
            assert_same(getattr(found, field), getattr(wanted, field), field)
        # One line alone gives the same, but that its relatives' solves then take other steps.
        alone = dense.predictive_moments(values, line, FORECAST, given_data=given_data)
        assert_allclose(alone.means, wanted.means, atol=0.01 * np.nanmax(wanted.variances) ** 0.5)
        assert_allclose(alone.variances, wanted.variances, rtol=0.01, atol=1e-12)


def test_the_filter_can_be_traced_and_differentiated_twice(monkeypatch):
    dense, values = build(designs.lande, Algorithm.DENSE, monkeypatch)
    filtered, _ = build(designs.lande, Algorithm.BY_TIME, monkeypatch)
    points = np.stack([values, 1.3 * values])
    scores = jax.jit(jax.vmap(lambda x: filtered.score(x)[0]))(points)
    for found, wanted in zip(scores, dense.score(points[1])[0], strict=True):
        assert_same(found[1], wanted)
    hessian = jax.jit(jax.jacfwd(jax.jacfwd(lambda x: filtered.loss(x)[0])))(values)
    steps = np.diag(1e-5 * values)
    gradients = [[dense.score(values + side * h)[0].gradient for h in steps] for side in (1, -1)]
    differences = np.subtract(*gradients) / (2 * steps.diagonal()[:, None])
    assert_allclose(hessian, differences, rtol=1e-5, atol=1e-8)


def test_a_held_covariance_is_the_same_in_both_forms(monkeypatch):
    scores = []
    for algorithm in (Algorithm.DENSE, Algorithm.BY_TIME):
        likelihood, values = build(designs.traits_with_branches, algorithm, monkeypatch)
        scores.append(likelihood.hold_covariance(values).score(1.3 * values)[0])
    for found, wanted in zip(*scores, strict=True):
        assert_same(found, wanted)
    assert scores[1].loss != pytest.approx(likelihood.score(1.3 * values)[0].loss, abs=0.01)


@pytest.mark.parametrize(
    ("design", "algorithm"),
    [(designs.contrasts, Algorithm.BY_TIME), (designs.shared_environment, Algorithm.BY_LINE)],
)
def test_the_filters_samples_are_standard_normal_under_the_dense_form(
    design, algorithm, monkeypatch
):
    dense, values = build(design, Algorithm.DENSE, monkeypatch)
    whole = dense.families[0].density_at(values)
    density = build(design, algorithm, monkeypatch)[0].families[0].density_at(values)
    rng = np.random.default_rng(0)
    z = np.array([whole.whitening @ density.sample(rng)[whole.index] for _ in range(400)])
    assert abs(z.T @ z / len(z) - np.eye(z.shape[1])).max() < 5.5 * (2 / len(z)) ** 0.5
    assert z.var() == pytest.approx(1, abs=4 * (2 / z.size) ** 0.5)


def walk(count, lines=1, **options):
    times, rng = 1.0 + np.arange(count), np.random.default_rng(0)
    forces = dme.Forces(population_size=dme.Free(30.0), selection=dme.Free(0.0))
    model = dme.Model(forces, dme.Variances(additive=1.0, constant=True))
    data = {
        str(i): dme.Observations(times, (0.1 + 0.2 * rng.standard_normal(count)).cumsum())
        for i in range(lines)
    }
    return model, data, options


def test_a_long_random_walk_has_the_estimates_of_its_steps():
    model, data, _ = walk(3_000)
    steps = np.diff(data["0"].trait_mean, prepend=0)
    result = dme.fit(model, data)
    table = result.parameters
    assert table.estimate["selection"] == pytest.approx(steps.mean(), rel=1e-3)
    assert 1 / table.estimate["population_size"] == pytest.approx(steps.var(), rel=0.005)
    assert table.standard_error["selection"] == pytest.approx(stats.sem(steps), rel=0.005)


def test_a_scan_of_long_series_gives_each_its_own_fit():
    model, data, _ = walk(1_000, 3)
    table = dme.fit_each(model, data)
    means = [np.diff(one.trait_mean, prepend=0).mean() for one in data.values()]
    assert_allclose(table["selection"], means, rtol=1e-3)


@pytest.mark.parametrize(
    ("count", "lines", "shared", "algorithm"),
    [
        (30, 1, None, Algorithm.DENSE),
        (1_000, 1, None, Algorithm.BY_TIME),
        (1_000, 3, math.inf, Algorithm.BY_TIME),
        (10, 20, 0.1, Algorithm.DENSE),
        (10, 200, 0.1, Algorithm.BY_LINE),
    ],
)
def test_the_algorithm_is_chosen_by_size(count, lines, shared, algorithm):
    model, data, options = walk(count, lines, shared_variance=shared and {"trait_mean": shared})
    (likelihood,) = Objective(specify(model, data, **options), dme.Diffusion()).likelihood.terms
    assert likelihood.families[0].layout.algorithm is algorithm


def test_too_many_values_for_any_algorithm_are_refused_before_any_solve(compilations):
    model, data, options = walk(100, 61, shared_variance={"trait_mean": math.inf})
    with pytest.raises(ValueError, match="6,100 values.*may have 6,000.*a finite value"):
        dme.fit(model, data, **options)
    assert not compilations


def test_too_many_branches_are_refused():
    model, data, _ = walk(100, 61)
    models = dict.fromkeys(data, dme.Model(model.forces, dme.Branch("0", at=0))) | {"0": model}
    with pytest.raises(ValueError, match="6,100 values.*61 lines.*replicate branches"):
        dme.fit(models, data)
