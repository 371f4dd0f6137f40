"""Distributions of effects: their quadratures against SciPy, and their checks."""

import tomllib

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import dme_jax as dme
from dme_jax import Free, Gamma, Loci, LogNormal, Mixture, Normal
from dme_jax._model.unknowns.parameters import leaves_of
from dme_jax._model.written.digest import digest

HALF = 0.5 * np.sinh(np.arange(1, 140) * 0.15)
GRID = np.r_[-HALF[::-1], 0, HALF]
FORCES = dme.Forces(population_size=100, selection=0.01)


def response(x):
    """Like an entry of a spectrum: 1 without selection, and as 1/x far from that."""
    return 1 / np.sqrt(1 + x**2) + np.tanh(x) / (1 + x**2)


def mean_of(function, reference, sign=1):
    """By adaptive quadrature in the logarithm of the size, on each side of 0."""
    total = 0.0
    for side in (1, -1):
        edges = np.unique(
            np.r_[-60:45:3, np.log(abs(reference.ppf([1e-9, 0.4, 1 - 1e-9])) + 1e-26)]
        )

        def term(t, side=side):
            x = side * np.exp(t)
            return (function(sign * x) - function(0.0)) * reference.pdf(x) * abs(x)

        total += sum(integrate.quad(term, *pair)[0] for pair in zip(edges, edges[1:], strict=False))
    return function(0.0) + total


CASES = [
    (Gamma(-17_000, 0.13), stats.gamma(0.13, scale=17_000 / 0.13), -1),
    (Gamma(-1e5, 0.02), stats.gamma(0.02, scale=1e5 / 0.02), -1),
    (Gamma(3, 1), stats.expon(scale=3), 1),
    (Gamma(-40, 2000), stats.gamma(2000, scale=0.02), -1),
    (LogNormal(-200, 4), stats.lognorm(4, scale=200), -1),
    (LogNormal(2, 0.01), stats.lognorm(0.01, scale=2), 1),
    (Normal(-300, 1000), stats.norm(-300, 1000), 1),
    (Normal(-5, 0.2), stats.norm(-5, 0.2), 1),
]


@pytest.mark.parametrize(("distribution", "reference", "sign"), CASES)
def test_weights_on_a_grid_and_shares_agree_with_scipy(distribution, reference, sign):
    weights = distribution.on_grid(GRID, unit=0.5)
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights @ response(GRID) == pytest.approx(mean_of(response, reference, sign), rel=2e-5)
    x = np.array([-np.inf, -100, -1, 0, 2, np.inf])
    expected = reference.cdf(x) if sign > 0 else reference.sf(-x)
    np.testing.assert_allclose(distribution.cdf(x), expected, rtol=1e-9)


@jax.jit
@jax.value_and_grad
def log_laplace_transform(numbers):
    grid = np.r_[0, HALF]
    return jax.numpy.log(Gamma(*numbers).on_grid(grid, unit=0.5) @ np.exp(-grid))


@pytest.mark.parametrize("shape", [0.02, 0.2, 1.5])
def test_the_gammas_derivatives_hold_at_its_pole_and_far_from_its_mean(shape):
    """The mean of exp(−x) is (1 + mean / shape)^−shape, which is down to 1e-9 here."""
    for mean in (0.01, 5.0, 1e6):
        ratio, numbers = mean / shape, np.array([mean, shape])
        exact = [-1 / (1 + ratio), ratio / (1 + ratio) - np.log1p(ratio)]
        value, gradient = log_laplace_transform(numbers)
        assert value == pytest.approx(-shape * np.log1p(ratio), abs=2e-5)
        np.testing.assert_allclose(gradient * numbers, exact * numbers, rtol=1e-4, atol=1e-5)


def test_a_point_mass_between_nodes_and_a_mixtures_weights():
    mixture = Mixture([Gamma(-30, 0.3), 2.7, 0], [0.6, 0.1, "rest"])
    gamma = mean_of(response, stats.gamma(0.3, scale=100), -1)
    found = mixture.on_grid(GRID / 4, scale=0.25, unit=0.125) @ response(GRID)
    assert found == pytest.approx(0.6 * gamma + 0.1 * response(2.7) + 0.3, rel=2e-5)
    assert mixture.cdf([-1.0, 1.0]) == pytest.approx([0.6 * special.gammaincc(0.3, 0.01), 0.9])
    assert (mixture.signs, Gamma(Free(-1), 1).signs) == ((True, True), (True, False))


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (Gamma(0.1, 0.05), stats.gamma(0.05, scale=2)),
        (Gamma(0.1, 300), stats.gamma(300, scale=0.1 / 300)),
        (LogNormal(0.1, 0.7), stats.lognorm(0.7, scale=0.1)),
        (Normal(0.05, 0.1), stats.norm(0.05, 0.1)),
        (Normal(3, 0.1), stats.norm(3, 0.1)),
    ],
)
def test_classes_for_a_trait_keep_its_variance_and_response(distribution, reference):
    for function in (np.square, lambda x: x * np.tanh(10 * x)):
        exact = 50 * mean_of(function, reference)
        for classes in (16, 64):
            loci = Loci.from_distribution(distribution, 50, classes=classes).in_classes()
            assert (loci.counts > 0).all() and loci.counts.sum() == pytest.approx(50)
            assert loci.counts @ function(loci.effects) == pytest.approx(exact, rel=1e-3)


def test_derivatives_of_classes_agree_with_finite_differences():
    def response(numbers):
        mean, shape, centre, sd, weight = numbers
        mixture = Mixture([Gamma(mean, shape), Normal(centre, sd)], [weight, "rest"])
        loci = Loci.from_distribution(mixture, 10).in_classes()
        return loci.counts @ (loci.effects**3 / (1 + loci.effects**2))

    numbers = np.array([-0.5, 0.2, 0.3, 0.4, 0.7])
    steps = [(response(numbers + h) - response(numbers - h)) / 2e-5 for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(response))(numbers), steps, rtol=1e-6)


def test_a_number_is_a_point_mass_and_overdominance_may_follow_the_effect():
    assert eqx.tree_equal(Loci.from_distribution(0, 1e7), Loci([0], [1e7]))
    for effects in (Gamma(-1, 2), stats.expon(), -0.5):
        loci = Loci.from_distribution(effects, 9, overdominance_effects="proportional").in_classes()
        np.testing.assert_array_equal(loci.overdominance_effects, loci.effects)


def free_paths(effects):
    model = dme.Model(FORCES, dme.Frequency(0.5), Loci.from_distribution(effects, 10))
    return [str(leaf.path) for leaf in leaves_of(model) if isinstance(leaf.value, Free)]


@pytest.mark.parametrize(
    ("weights", "free"),
    [
        ([Free(0.5), Free(0.3), Free(0.2)], [0, 1]),
        (Free([0.5, 0.3, 0.2]), [0, 1]),
        ([Free(0.5), Free(0.3), 0.2], [0]),
        (["rest", 0.3, Free(0.2)], [2]),
    ],
)
def test_one_weight_of_a_mixture_gives_way_to_the_others(weights, free):
    mixture = Mixture([Gamma(Free(-1), 1), 0, 1], weights)
    assert mixture.weights == pytest.approx([0.5, 0.3, 0.2])
    names = ["loci.effects.parts[0].mean", *(f"loci.effects.weights[{i}]" for i in free)]
    assert free_paths(mixture) == names


def test_a_model_file_holds_a_distribution(tmp_path):
    effects = Mixture([Gamma(Free(-1), 0.3), LogNormal(1, 2), Normal(0, 1), 0], Free([0.25] * 4))
    loci = Loci.from_distribution(
        effects, Free(40), classes=8, overdominance_effects="proportional"
    )
    model = dme.Model(FORCES, dme.Frequency(0.5), loci)
    dme.write_model(model, path := tmp_path / "model.toml")
    assert tomllib.loads(path.read_text())["loci"]["effects"]["weights"][3] == "rest"
    assert digest(dme.read_model(path)) == digest(model)
    assert digest(Gamma(1, 2)) not in (digest(LogNormal(1, 2)), digest(Gamma(1, 3)))


def test_a_model_files_classes_of_sites_share_a_history(tmp_path):
    (path := tmp_path / "model.toml").write_text("""
        forces = { population_size = { free = 200 }, selection = 1, mutation = 1e-8 }
        start = { infinite_sites = true, population_size = 100, selection = 1, mutation = 1e-8 }
        lines.syn.loci = { effects = 0, counts = 1e7 }
        lines.mis.loci = { effects = { distribution = "gamma", mean = -1, shape = 2 }, counts = 9 }
        lines.both.start.infinite_sites = false
    """)
    lines = dme.read_model(path)
    assert lines["syn"].forces.population_size is lines["mis"].forces.population_size
    assert digest(lines["mis"].loci) == digest(Loci.from_distribution(Gamma(-1, 2), 9))
    assert [type(x.start) for x in lines.values()] == [dme.InfiniteSites] * 2 + [dme.Equilibrium]
    dme.write_model(lines, path)
    assert digest(dme.read_model(path)) == digest(lines)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("{ mean = 1, shape = 1 }", "does not name its kind"),
        ('{ distribution = "gama", mean = 1, shape = 1 }', "gamma"),
        ('{ distribution = "gamma", mean = 1, scale = 1 }', "scale"),
        ('{ distribution = "gamma", mean = 1, shape = -1 }', "effects.*shape is -1"),
        ('{ distribution = "mixture", parts = [0, 1], weights = [0.5, 0.6] }', "sum to 1.1"),
        ("[1, 2]\nclasses = 4", "for a distribution"),
    ],
)
def test_a_model_files_faults_are_named(tmp_path, effects, message):
    tables = "[forces]\npopulation_size = 9\n[start]\nfrequency = 0.5\n[loci]\ncounts = 5\n"
    (path := tmp_path / "model.toml").write_text(f"{tables}effects = {effects}\n")
    with pytest.raises(ValueError, match=message):
        dme.read_model(path)


GAMMA = Loci.from_distribution(Gamma(1, 1), 10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gamma(0, 1), "sign is that of all"),
        (lambda: LogNormal(Free(0.0), 1), "sign is that of all"),
        (lambda: Normal(0, 0), "sd is 0"),
        (lambda: Gamma([1, 2], 1), "single number"),
        (lambda: Mixture([0], [1]), "two or more"),
        (lambda: Mixture([0, 1], [1]), "2 shares"),
        (lambda: Mixture([0, 1], [0.5, 0.4]), "sum to 0.9"),
        (lambda: Mixture([0, 1], [1.5, -0.5]), "from 0 to 1"),
        (lambda: Mixture([0, 1], ["rest", "rest"]), "more than once"),
        (lambda: Mixture([0, 1, 2], [Free(0.5), 0.3, 0.2]), "only one that is Free"),
        (lambda: Mixture([0, 1], [Free(0.5), Free(0.5, upper=0.6)]), "has bounds"),
        (lambda: Mixture([0, 1, 2], Free([0.5, 0.5, 0])), "leave nothing"),
        (lambda: Loci(Gamma(1, 1)), "from_distribution"),
        (lambda: Loci.from_distribution(stats.expon(), Free(9)), "SciPy"),
        (lambda: Loci.from_distribution(1, 9, overdominance_effects="h"), "proportional"),
        (lambda: dme.Model(FORCES, dme.Frequency([0.1, 0.2]), GAMMA), "one frequency for all"),
        (lambda: dme.Model(FORCES, dme.Frequency(0.1), GAMMA, traits=["a", "b"]), "one trait"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
