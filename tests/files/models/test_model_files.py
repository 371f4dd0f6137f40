"""TOML model files, and models as plain dictionaries."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._files.models.model_file import model_from_dict, model_to_dict, read_model_file

BASE = "[forces]\npopulation_size = 100\n{}\n[start]\nfrequency = 0.5\n"


def is_marker(node):
    return isinstance(node, dme.Free | dme.FreeCurve)


def fingerprint(models):
    """Structure, numbers, and which places hold the same marker."""
    markers = [id(x) for x in jax.tree.leaves(models, is_leaf=is_marker) if is_marker(x)]
    numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(models)]
    shapes = [repr(x) for x in jax.tree.leaves(models, is_leaf=is_marker) if is_marker(x)]
    structure = jax.tree.structure(models, is_leaf=is_marker), shapes
    return structure, numbers, [markers.index(marker) for marker in markers]


@st.composite
def models(draw):
    rates, names = st.floats(1e-9, 0.4), st.none() | st.text(max_size=3)

    def free(size=None):
        initial = draw(rates if size is None else st.lists(rates, min_size=size, max_size=size))
        bounds = [None, 0.0, *([[-np.inf, *[0.0] * (size - 1)]] if size else [])]
        lower, upper = draw(st.sampled_from(bounds)), draw(st.sampled_from([None, 0.5]))
        return dme.Free(initial, lower, upper, name=draw(names))

    shared = free()

    def scalar():
        return draw(st.sampled_from([lambda: draw(rates), free, lambda: shared]))()

    def vector(size):
        return free(size) if draw(st.booleans()) else [scalar() for _ in range(size)]

    def force():
        kinds = [
            scalar,
            lambda: dme.Steps(vector(2), [dme.Free(3.0)]),
            lambda: dme.Ramp(vector(2), [0, 7.5], log=draw(st.booleans())),
            lambda: dme.Spline(vector(3), dme.Free([0, 1, 2]), log=draw(st.booleans())),
            lambda: dme.FreeCurve(5, initial=draw(rates), name=draw(names)),
            lambda: dme.FreeCurve([0, 1, 4], draw(rates), initial=0.1),
            lambda: dme.Tracking(dme.Steps(vector(2), [1]), scalar(), scalar()),
        ]
        return draw(st.sampled_from(kinds))()

    def model():
        optional = ["selection", "overdominance", "back_mutation", "stabilizing", "optimum"]
        forces = {name: force() for name in optional if draw(st.booleans())}
        starts = [
            lambda: dme.Frequency(scalar()),
            lambda: dme.Frequency(vector(2)),
            lambda: dme.Averages(dme.Free(0.5), scalar()),
            lambda: dme.Equilibrium(dme.Forces(population_size=scalar(), mutation=scalar())),
        ]
        loci = dme.Loci(vector(2), vector(2), draw(st.sampled_from([None, [0, 1]])))
        mean = draw(st.sampled_from([None, 0.0, shared]))
        start = draw(st.sampled_from(starts))()
        return dme.Model(dme.Forces(population_size=force(), **forces), start, loci, mean)

    def trait(start=None):
        sexes = draw(st.sampled_from([1, 2]))
        selections = [
            lambda: {"selection": dme.Differential(force(), variance_change=force(), sexes=sexes)},
            lambda: {"selection": dme.Differential(0), "scored": scalar()},
            lambda: {"selection": dme.Truncation(force(), dme.Steps([1, -1], [4]), sexes=sexes)},
            lambda: {"selection": dme.GaussianFitness(dme.Wandering(force(), scalar()), force())},
            lambda: {"stabilizing": scalar(), "optimum": dme.Wandering(0, force())},
        ]
        selection = draw(st.sampled_from(selections[: 4 if start else 5]))()
        starts = [
            lambda: dme.Variances(heritability=scalar(), phenotypic=scalar(), constant=True),
            lambda: dme.Variances(additive=scalar(), environmental=0, mutational=scalar()),
        ]
        size = draw(st.sampled_from([shared, np.inf, dme.Steps([np.inf, shared], [1])]))
        forces = dme.Forces(population_size=size, **selection)
        return dme.Model(forces, start or draw(st.sampled_from(starts))())

    def finite():
        forces = dme.Forces(population_size=9, selection=dme.Truncation(scalar()))
        start = dme.Variances(additive=1, phenotypic=3, loci=dme.Free(20), frequency=scalar())
        listed = dme.Model(forces, dme.Frequency(0.5), environmental_variance=scalar())
        return {"a": dme.Model(forces, start, initial_trait_mean=shared), "b": listed}

    def branches():
        start = dme.Variances(heritability=scalar(), environmental=scalar())
        return {"side": trait(dme.Branch("base", scalar())), "base": trait(start)}

    def lines():
        return {"up": model(), draw(st.text(max_size=3)): model()}

    return draw(st.sampled_from([model, lines, trait, finite, branches]))()


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(models())
def test_round_trips_lose_nothing(tmp_path_factory, model):
    plain = json.loads(json.dumps(model_to_dict(model), allow_nan=False))
    assert fingerprint(model_from_dict(plain)) == fingerprint(model)
    path = tmp_path_factory.getbasetemp() / "round_trip.toml"
    dme.write_model(model, path)
    assert fingerprint(dme.read_model(path)) == fingerprint(model)


def test_no_back_mutation_is_not_the_default():
    forces = dme.Forces(population_size=9, mutation=0.1, back_mutation=0)
    model = model_from_dict(model_to_dict(dme.Model(forces, dme.Frequency(0.5))))
    assert model.forces.named["back_mutation"] == 0


@pytest.mark.parametrize(
    "forces", [{"selection": jnp.sin}, {"selected": {"cube": dme.Selected(lambda p: p**3, 1)}}]
)
def test_code_is_refused_before_anything_is_written(saved, forces):
    path = saved("old")
    with pytest.raises(ValueError, match="function of your own"):
        dme.write_model(dme.Model(dme.Forces(population_size=9, **forces), dme.Frequency(0)), path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_scaled_names_however_saved(saved, encoding):
    text = "# Modèle\n" + BASE.format("N_selection = {steps=[1, 2], at=[5]}\nfour_N_mutation = 2")
    forces = dme.read_model(saved(text.replace("\n", "\r\n"), encoding=encoding)).forces
    assert_allclose(forces.selection.values, [0.01, 0.02])
    assert_array_equal(forces.selection.at, [5])
    assert_allclose(forces.mutation, 0.005)


def test_lines_share_the_free_values_of_the_base(saved):
    text = BASE.format("N_selection = {free=2, upper=5}\nmutation = {free=0.1}") + (
        "[lines.a]\n[lines.b]\nforces.four_N_mutation = 4\n"
        "[lines.c.start]\npopulation_size = 5\nmutation = 0.2\n"
    )
    a, b, c = dme.read_model(saved(text)).values()
    assert a.forces.selection is b.forces.selection is c.forces.selection
    assert_allclose([a.forces.selection.initial, a.forces.selection.upper], [0.02, 0.05])
    assert a.forces.mutation is c.forces.mutation
    assert_allclose(b.forces.mutation, 0.01)
    assert isinstance(c.start, dme.Equilibrium)


def test_lines_override_parts_of_selection_and_branches_inherit_no_start(saved):
    text = """
        initial_trait_mean = 3
        environmental_variance = 2
        forces = { population_size = 20, selection = { kept = { free = 0.2 }, sexes = 1 } }
        start.frequency = 0.5
        loci = { effects = [0.1], counts = [50] }
        [lines.up]
        [lines.back]
        forces.selection.direction = -1
        start = { line = "up", at = 5 }
        [lines.other]
        forces.selection.mean = 0.1
        start = { heritability = 0.5, phenotypic = 2 }
    """
    up, back, other = dme.read_model(saved(text)).values()
    assert back.forces.selection.kept is up.forces.selection.kept
    assert (back.forces.selection.direction, back.forces.selection.sexes) == (-1, 1)
    assert (back.start.line, back.start.at, back.initial_trait_mean) == ("up", 5, None)
    assert (other.forces.selection.mean, other.forces.selection.sexes) == (0.1, 2)
    assert (other.start.components, other.initial_trait_mean) == ((1, 1), 3)


def test_a_scaled_covariate_is_written_too():
    selection = dme.Tracking(dme.Steps([1, 2], [1]), dme.Free(1.0))
    model = dme.Model(dme.Forces.scaled(population_size=9, N_selection=selection), dme.Frequency(0))
    assert fingerprint(model_from_dict(model_to_dict(model))) == fingerprint(model)


@pytest.mark.parametrize("endless", ["inf", '"inf"'])
def test_variances_among_the_options_of_a_fit(saved, endless):
    text = BASE.format("") + f"[fit]\nshared_variance.trait_mean = {endless}\n"
    text += "extra_variance.trait_mean = { steps = [0, { free = 1 }], at = [5] }"
    options = read_model_file(saved(text)).fit
    assert options["shared_variance"] == {"trait_mean": np.inf}
    assert_array_equal(options["extra_variance"]["trait_mean"].at, [5])


def test_run_settings(saved):
    text = 'times = {start=0, stop=10, count=3}\nmethod = {name="general", epsilon=0.01}\n'
    text += BASE.format("") + '[data]\ndesign = "d.csv"\n[sweep]\n"selection.at[0]" = [1, 2]\n'
    path = saved(text + "start.mutation = {start=0.01, stop=1, count=3, log=true}\n")
    file = read_model_file(path)
    assert_array_equal(file.times, [0, 5, 10])
    assert file.method == {"name": "general", "epsilon": 0.01}
    assert file.data == {"design": str(path.parent / "d.csv")}
    assert list(file.sweep) == ["selection.at[0]", "start.mutation"]
    assert_allclose(file.sweep["start.mutation"], [0.01, 0.1, 1])


def test_other_files_are_found_beside_the_model_file(saved):
    epochs = "[{start_size: 50, end_time: 9}, {start_size: 7}]"
    saved(f"time_units: generations\ndemes: [{{name: a, epochs: {epochs}}}]", "a.yaml")
    saved("effect,freq\n1,0.1\n-2,0.3\n", "hits.csv")
    text = '[forces]\npopulation_size = {demes="a.yaml"}\n[loci]\nfile = "hits.csv"\n'
    model = dme.read_model(saved(text, "m.toml"))
    assert model.forces.population_size == 7
    assert_array_equal(model.start.p, [0.1, 0.3])
    model = dme.read_model(saved(text + "[start]\nfour_N_mutation = 2", "m.toml"))
    assert_allclose(model.start.forces.mutation, 2 / (4 * 50))
    with pytest.raises(ValueError, match="names another file"):
        model_from_dict({"forces": {"population_size": {"demes": "a.yaml"}}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.format("selecton = 1"), r"key in \[forces\]: 'selecton'. Did you mean 'selection'"),
        (BASE.format("selection = {fre=1}"), "Did you mean 'free'"),
        (BASE.format("selection = '__import__(1)'"), "selection is .* Give a number"),
        (BASE.format("selection = true"), "selection is True"),
        (BASE.format("selection = nan"), "selection is nan"),
        (BASE.format("selection = 0,5"), "line 3.*decimal point"),
        (BASE.format("selection = {steps=[1], at=[1]}"), "selection: Steps has 1 values"),
        (BASE.format("selection = 1\nN_selection = 1"), "same force"),
        (BASE.format("mutation = -1"), "mutation is -1"),
        (BASE.format("selection = {mean=1}"), "V_P, but that is not known"),
        (BASE.format("selection = {kept=0.2, directon=1}"), "Did you mean 'direction'"),
        (BASE.format("selection = {width=1}"), "selection has no `optimum`"),
        (BASE.format("selection = {mean=1, sexes='both'}"), "selection.sexes is 'both'"),
        (BASE.format("selection = {covariate=1, slope=1}"), "covariate is 1.0. Give a schedule"),
        (BASE.format("mutation = {mean=1}"), "mutation is a Differential"),
        (BASE.format("") + "heritability = 1.5\nphenotypic = 1", "heritability is 1.5"),
        (BASE.format("") + "additive = 1\nat = 3", "`additive` belongs to variances, but `at`"),
        (BASE.format("") + "[lines.a.start]\nline = 'b'\nat = 1", "'a' branches: 'b'"),
        (BASE.format("") + "[lines.a.start]\nline = 'a'\nat = 1", "in a circle"),
        (BASE.format("") + "[lines.a.start]\nline = 'b'", "has no `at`"),
        ("forces.population_size = 5\nstart = {line='a', at=1}", "no .lines. for it"),
        (BASE.format("times = [1]"), "Move it above"),
        (BASE.format("") + "mutation = 0.1", "one kind of start"),
        (BASE.format("") + "[data]\nlogg = true", "Did you mean 'log'"),
        (BASE.format("") + "[lines.a]\nselection = 1", "lines.a: .*forces.selection"),
        (BASE.format("selection = {free=1, scale=0}"), "selection.scale is 0"),
        ("times = {start=0, stop=1, count=1e12}\n" + BASE.format(""), "times.count"),
        ("format_version = 4\nnovelty = 1", "Upgrade"),
        ("[forces]\npopulation_size = 5", r"\[start\]: The table is missing"),
        ("a = " + "[" * 5000, "nest too deeply"),
    ],
    ids=lambda value: value[-30:],
)
def test_faults_name_the_file_and_the_key(saved, text, message):
    with pytest.raises(ValueError, match=f"m.toml: .*{message}"):
        dme.read_model(saved(text, "m.toml"))


def test_unknown_and_new_alleles_and_blocks_are_read_and_written(tmp_path):
    (path := tmp_path / "model.toml").write_text("""
start = "uniform"
forces.population_size = 100
loci = { effects = [1, 2], blocks = ["2L", 3] }
[lines.same]
[lines.new]
start.new_mutation = { free = -100, upper = 0 }
[lines.known]
start.frequency = 0.2
loci.blocks = ["X", "X"]
""")
    lines = dme.read_model(path)
    assert [type(m.start) for m in lines.values()] == [dme.Uniform, dme.NewMutation, dme.Frequency]
    assert lines["new"].start.at.initial == -100
    dme.write_model(lines, path)
    again = dme.read_model(path)
    assert fingerprint(again) == fingerprint(lines)
    assert [m.loci.blocks for m in again.values()] == [("2L", "3"), ("2L", "3"), ("X", "X")]
    for start in (dme.Uniform(), dme.NewMutation(), dme.NewMutation(-7.5)):
        dme.write_model(model := dme.Model(dme.Forces(population_size=9), start), path)
        assert fingerprint(dme.read_model(path)) == fingerprint(model)
    path.write_text(BASE.format("") + '[lines.a]\nstart = "uniform"')
    assert isinstance(dme.read_model(path)["a"].start, dme.Uniform)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('start = "flat"\nforces.population_size = 9', '"uniform", or a table'),
        ('[forces]\npopulation_size = 9\nstart = "uniform"', "above the first table"),
        (BASE.format("") + "uniform = true", 'Write start = "uniform"'),
        (BASE.format("") + "new_mutation = 0", "Keep one kind of start"),
        (BASE.format("") + '[loci]\nblocks = "X"', "a label for each effect"),
        (BASE.format("") + "[loci]\nblocks = [1, 2]", "a label for each effect"),
    ],
)
def test_faults_in_those_are_named(tmp_path, text, message):
    (path := tmp_path / "model.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        dme.read_model(path)
