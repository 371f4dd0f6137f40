"""An unknown keeps its identity and its units, however it is written."""

import copy
import pickle

import numpy as np
import pytest
from experiments import DATA, TIMES, exact_fit, observed, trait
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Forces, Free

LINES = {"a": DATA, "b": observed(lambda t: 0.01, seed=1)}


def like(forces):
    return dme.Model(forces, trait().start, trait().loci)


@pytest.fixture(scope="module")
def plain():
    return exact_fit(trait(Free(0.0)))


@pytest.mark.parametrize(
    ("build", "argument", "multiple"),
    [
        (Forces.from_slim, "s", 2),
        (Forces.scaled, "N_selection", 100),
        (Forces.from_dadi, "gamma", 200),
    ],
)
def test_a_named_unknown_is_reported_in_its_own_units(plain, build, argument, multiple, tmp_path):
    named = exact_fit(like(build(population_size=100, **{argument: Free(0.0, name="x")})))
    assert_allclose(named.parameters.loc["x"], multiple * plain.parameters.iloc[0], rtol=1e-6)
    assert_allclose(named.model.forces.selection, plain.model.forces.selection, rtol=1e-6)
    dme.save(named, tmp_path / "fit.json")
    assert dme.load(tmp_path / "fit.json").model.forces.selection == named.model.forces.selection

    unnamed = exact_fit(like(build(population_size=100, **{argument: Free(0.0)})))
    assert_allclose(unnamed.parameters.loc["selection"], plain.parameters.iloc[0], rtol=1e-6)


def test_slims_s_is_recovered_and_its_bounds_are_its_own():
    data = observed(lambda t: 0.02, replicates=50)
    found = exact_fit(like(Forces.from_slim(population_size=100, s=Free(0.0, name="s"))), data)
    assert found.parameters.estimate["s"] == pytest.approx(0.04, abs=0.002)
    bounded = Forces.from_slim(population_size=100, s=Free(0.0, upper=0.03, name="s"))
    with pytest.warns(dme.FitWarning) as caught:
        found = exact_fit(like(bounded), data)
    assert found.converged and found.parameters.estimate["s"] == pytest.approx(0.03, rel=1e-12)
    assert any("s is at its upper bound" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "again", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_one_free_in_two_lines_is_one_parameter_in_any_copy(again):
    s = Free(0.0)
    models = {name: again(like(Forces.from_slim(population_size=100, s=s))) for name in LINES}
    rows = exact_fit(models, LINES).parameters
    assert list(rows.index) == ["selection"]
    assert_allclose(rows, exact_fit(trait(Free(0.0)), LINES).parameters, rtol=1e-6)


def test_a_shared_scaled_force_is_shared_in_its_scale(tmp_path):
    strength, sizes = Free(0.0), {"a": 100, "b": 50}
    models = {
        name: like(Forces.scaled(population_size=size, N_selection=strength))
        for name, size in sizes.items()
    }
    dme.write_model(models, tmp_path / "written.toml")
    (tmp_path / "typed.toml").write_text(
        "[forces]\nN_selection = { free = 0 }\n[start]\nfrequency = 0.3\n"
        "[loci]\neffects = [1]\ncounts = [50]\n"
        + "".join(f"[lines.{name}]\nforces.population_size = {n}\n" for name, n in sizes.items())
    )
    apart = dme.log_likelihood({k: trait(Free(0.0), n) for k, n in sizes.items()}, LINES)
    for given in (models, *map(dme.read_model, tmp_path.iterdir())):
        found = exact_fit(given, LINES)
        (estimate,) = found.parameters.estimate[["N_selection"]]
        values = {f"{name}.selection": estimate / size for name, size in sizes.items()}
        assert_allclose([one.forces.selection for one in found.model.values()], [*values.values()])
        assert found.log_likelihood == pytest.approx(float(apart(values)), abs=1e-6)


def test_schedules_and_curves_keep_their_units():
    def slim(s):
        return exact_fit(like(Forces.from_slim(population_size=100, s=s))).parameters.estimate

    def own(selection):
        return exact_fit(trait(selection)).parameters.estimate.to_numpy()

    steps = slim(dme.Steps([0.02, Free(0.0, name="late")], [50]))
    assert_allclose(steps[["late"]], 2 * own(dme.Steps([0.01, Free(0.0)], [50])), rtol=1e-6)
    assert_allclose(
        slim(dme.FreeCurve(4, 1.0, name="s")), 2 * own(dme.FreeCurve(4, 1.0)), rtol=1e-6
    )


def test_a_name_does_not_hide_what_a_method_cannot_fit():
    with pytest.raises(ValueError, match="cannot fit population_size"):
        dme.fit(trait(size=Free(20.0, name="N")), DATA, method="wright-fisher")


@pytest.mark.parametrize("seed", range(3))
def test_a_model_written_in_another_way_gives_one_result(seed):
    rng = np.random.default_rng(seed)
    ends, knots = rng.uniform(20, 400, 2), np.r_[0, np.sort(rng.uniform(0, 60, 2)), 60]
    data = observed(lambda t: 0.01, seed=seed)

    def result(size, data=data, loci=None, unit=1.0):
        model = trait(Free(0.0), size)
        found = exact_fit(dme.Model(model.forces, model.start, loci or model.loci), data)
        shift = 10 * np.log(unit)  # The Jacobian of the data's units.
        return [*found.parameters.iloc[0, :2] * unit, found.log_likelihood + shift]

    size = dme.Ramp(ends, [0, 60], log=True)
    expected, order, unit = result(size), rng.permutation(10), 10 ** rng.uniform(-3, 3)
    errors = data.standard_errors["trait_mean"]
    shuffled = dme.Observations(
        TIMES[order], data.trait_mean[order], standard_errors={"trait_mean": errors[order]}
    )
    rescaled = dme.Observations(
        TIMES, unit * data.trait_mean, standard_errors={"trait_mean": unit * errors}
    )
    for other in (
        result(dme.Ramp(size(knots), knots, log=True)),
        result(dme.Spline(size(knots), knots, log=True)),
        result(size, shuffled),
        result(size, rescaled, dme.Loci([unit], [50]), unit),
    ):
        assert_allclose(other, expected, rtol=2e-4)
