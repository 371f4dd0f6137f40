"""Predictions and simulations of several traits."""

import copy
import math

import numpy as np
import pytest
from breeding import Pleiotropic
from likelihoods.designs import means_and_covariance
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import dme_jax as dme

TRAITS = ("a", "b")
TIMES = np.arange(1.0, 6)
G, E = np.array([[1, -0.99], [-0.99, 2]]), np.array([[1, 0.4], [0.4, 1.5]])
EFFECTS = np.array([[1, 0.5], [0.2, -1], [0.7, 0.7]])


def pair(size=20, start=None, loci=math.inf, **forces):
    start = start or dme.Variances(additive=G, environmental=E, loci=loci)
    traits = None if isinstance(start, dme.Branch) else TRAITS
    return dme.Model(dme.Forces(population_size=size, **forces), start, traits=traits)


def listed(effects=EFFECTS, traits=TRAITS, **forces):
    forces = dme.Forces(population_size=50, mutation=0.005, **forces)
    return dme.Model(forces, dme.Averages(0.4, 0.4), dme.Loci(effects), traits=traits)


def spread(models, times):
    """The likelihood's means and covariance, by line, then time, then trait."""
    errors = {"trait_mean": dict.fromkeys(TRAITS, 1e-4)}
    data = {
        name: dme.Observations(own, dict.fromkeys(TRAITS, np.add(own, i)), standard_errors=errors)
        for i, (name, own) in enumerate(times.items())
    }
    return means_and_covariance(models, data)


def assert_like(found, means):
    """`means` has the shape (times, populations, traits)."""
    samples = np.swapaxes(means, 1, 2).reshape(found[0].size, -1)
    assert_allclose(found[0], samples.mean(axis=1), rtol=0.04, atol=0.03)
    scale = np.outer(*2 * [samples.std(axis=1)])
    assert_allclose(found[1] / scale, np.cov(samples) / scale, atol=0.15)


def test_a_gradient_moves_the_means_by_g_beta_and_the_change_splits():
    beta = np.array([0.1, 0.3])
    found = dme.predict(pair(selection=dict(zip(TRAITS, beta, strict=True))), TIMES)
    lasting = 40 * -np.expm1(-TIMES / 40)[:, None]
    assert_allclose(found.trait_mean, lasting * (G @ beta), rtol=1e-6)
    assert_allclose(found.genetic_variance[-1], G * np.exp(-5 / 40), rtol=1e-6)
    parts = found.responses()
    assert parts.trait.tolist() == 5 * list(TRAITS)
    assert_allclose(parts.direct, (lasting * np.diag(G) * beta).ravel(), rtol=1e-5)
    assert_allclose(parts.correlated, (lasting * G[0, 1] * beta[::-1]).ravel(), rtol=1e-5)
    assert_allclose(found.to_dataframe()["genetic_variance[a,b]"], found.genetic_variance[:, 0, 1])
    assert [x.get_ylabel() for x in found.plot().axes[:2]] == ["mean of a", "mean of b"]
    axes = found.plot_plane("b").axes[0]
    assert axes.get_xlabel().endswith("b") and axes.patches
    assert_allclose(axes.lines[0].get_xydata(), found.trait_mean[:, ::-1])


def test_correlational_selection_is_an_ornstein_uhlenbeck_process():
    strength, optimum = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([1.0, -2])
    moving = {"a": 1.0, "b": dme.Wandering(-2.0, 0.3)}
    start = dme.Variances(additive=G, constant=True)
    model = pair(start=start, stabilizing=strength, optimum=moving)
    # The state is the two means and the two optima.
    pull = np.block([[-G @ strength, G @ strength], [np.zeros((2, 4))]])
    noise = linalg.block_diag(G / 20, 0, 0.3)

    def covariance(s, t):
        def added(u):
            return linalg.expm(pull * (s - u)) @ noise @ linalg.expm(pull * (t - u)).T

        return integrate.quad_vec(added, 0, min(s, t))[0][:2, :2]

    expected = [optimum - linalg.expm(-G @ strength * t) @ optimum for t in TIMES]
    means, found = spread({"x": model}, {"x": TIMES})
    assert_allclose(means, np.ravel(expected), rtol=1e-6)
    assert_allclose(found, np.block([[covariance(s, t) for t in TIMES] for s in TIMES]), atol=1e-5)
    assert_allclose(dme.predict(model, TIMES).trait_mean, expected, rtol=1e-6)
    drawn = dme.simulate(model, TIMES, replicates=20_000, seed=0).trait_mean
    assert_allclose(np.c_[drawn["a"], drawn["b"]], expected, atol=0.02)


@pytest.mark.parametrize("loci", [math.inf, 128])
def test_truncation_and_a_branch_on_the_other_trait_match_individuals(loci):
    herds, means = Pleiotropic(np.random.default_rng(0), 1500, 100, G, E), []
    for generation in range(5):
        if generation == 3:
            branch = copy.copy(herds)
        herds.breed(lambda z: z[..., 0], 20)
        means.append(herds.mean)
    for _ in range(2):
        branch.breed(lambda z: -z[..., 1], 20)
        means.append(branch.mean)
    lines = {
        "up": pair(selection={"a": dme.Truncation(0.2)}, loci=loci),
        "side": pair(selection={"b": dme.Truncation(0.2, -1)}, start=dme.Branch("up", 3)),
    }
    assert_like(spread(lines, {"up": TIMES, "side": [4, 5]}), means)
    if loci == math.inf:
        found = dme.predict(lines["up"], TIMES)
        assert_allclose(found.trait_mean, np.mean(means[:5], axis=1), rtol=0.04)
        last = found.responses().iloc[-2:]
        assert_allclose([last.direct.iloc[0], last.correlated.iloc[1]], last.change, rtol=0.02)
    drawn = dme.simulate(lines["up"], TIMES, replicates=200, seed=0).trait_mean
    assert_allclose(np.c_[drawn["a"], drawn["b"]], np.mean(means[:5], axis=1), rtol=0.05, atol=0.05)


def test_fitness_on_two_traits_matches_individuals():
    herds, means = Pleiotropic(np.random.default_rng(1), 1000, 400, G, E, words=1), []

    def score(z):
        return herds.rng.gumbel(size=z.shape[:2]) - ((z - [2, 1]) ** 2 / [8, 18]).sum(axis=-1)

    for _ in TIMES:
        herds.breed(score, 20)
        means.append(herds.mean)
    selection = {"a": dme.GaussianFitness(2, 2), "b": dme.GaussianFitness(1, 3)}
    assert_like(spread({"x": pair(selection=selection)}, {"x": TIMES}), means)


def test_differentials_on_two_traits_give_the_multivariate_breeders_equation():
    applied = {"a": dme.Differential(0.5), "b": dme.Differential(-0.2)}
    first = dme.predict(pair(selection=applied), TIMES).trait_mean[0]
    assert_allclose(first, G @ np.linalg.solve(G + E, [0.5, -0.2]), rtol=1e-6)
    first = dme.predict(pair(selection={"a": applied["a"]}), TIMES).trait_mean[0]
    assert_allclose(first, G[0] * 0.5 / (G + E)[0, 0], rtol=1e-6)


def test_each_locus_feels_the_gradient_along_its_effects():
    beta, times = np.array([0.02, -0.01]), 20 * TIMES
    found = dme.predict(listed(selection=dict(zip(TRAITS, beta, strict=True))), times)
    alone = [
        dme.predict(listed([1.0], None, selection=s), times, method="diffusion")
        for s in EFFECTS @ beta
    ]
    means = np.transpose([one.trait_mean for one in alone]) @ EFFECTS
    genic = np.einsum("lt,li,lj->tij", [one.heterozygosity for one in alone], EFFECTS, EFFECTS)
    assert_allclose(found.exact.trait_mean, means, atol=1e-4)
    assert_allclose(found.exact.genetic_variance, genic, atol=1e-4)
    assert_allclose(found.trait_mean, means, atol=0.02)
    assert 0 < found.error < 0.05
    assert {"effective_selection[a]", "effective_selection[b]"} <= set(found.to_dataframe())


def test_many_loci_are_reduced_along_the_gradient():
    effects = np.random.default_rng(0).multivariate_normal([0, 0], G, 2000)
    beta, times = np.array([0.02, -0.01]), 20 * TIMES
    model = listed(effects, selection=dict(zip(TRAITS, beta, strict=True)))
    found = dme.predict(model, times, method="diffusion")
    grid = np.linspace(-0.12, 0.12, 49)
    one = dme.sweep(listed([1.0], None), times, {"selection": grid}, method="diffusion")
    last = np.interp(effects @ beta, grid, one.trait_mean.values[:, -1])
    assert_allclose(found.trait_mean[-1], last @ effects, rtol=0.003)


def test_a_sweep_has_a_dimension_for_the_trait(tmp_path):
    grid = {"selection.a": [0.1, 0.2, 0.3]}
    dme.sweep(pair(selection={"a": 0.0}), TIMES, grid, store=tmp_path / "s.zarr")
    found = dme.load(tmp_path / "s.zarr")
    assert found.genetic_variance.dims[-2:] == ("trait", "other_trait")
    expected = G[0, 1] * np.array(grid["selection.a"]) * 40 * -np.expm1(-5 / 40)
    assert_allclose(found.trait_mean.sel(trait="b", time=5), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dme.Variances(additive=[[1, 0.5], [0.4, 1]]), r"additive is not symmetric"),
        (lambda: dme.Variances(additive=[[1, 2], [2, 1]]), r"semi-definite: additive\[0,1\] is 2"),
        (lambda: dme.Variances(additive=[[1, 0, 0], [0, 1, 0]]), r"additive has shape \(2, 3\)"),
        (lambda: dme.Variances(additive=G, phenotypic=2 * E), "phenotypic less additive"),
        (lambda: dme.Variances(heritability=0.3, phenotypic=G), "how traits are correlated"),
        (lambda: pair(start=dme.Variances(additive=np.eye(3))), r"start.additive has shape \(3, 3"),
        (lambda: pair(start=dme.Variances(additive=1)), r"shape \(2, 2\)"),
        (lambda: pair(selection={"c": 0.1}), "trait in selection: 'c'"),
        (lambda: pair(selection=0.1), "selection names no trait"),
        (lambda: pair(stabilizing=[[1, 2], [2, 1]]), "stabilizing is not positive"),
        (lambda: listed([1.0, 2.0]), "a row of 2 effects"),
        (lambda: listed(traits=None), "no `traits`"),
        (lambda: listed(traits=("a", "a")), "'a' twice"),
        (
            lambda: pair(selection={"a": dme.Differential(1), "b": dme.Truncation(0.5)}),
            "Differential for both",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
