"""Messages that name the real cause: empty files, names that read as missing, misplaced parts."""

import pytest
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

WANDERING, TRUNCATION = dme.Wandering(0, 1), dme.Truncation(0.5)


def forces(**given):
    return dme.Forces(population_size=9, **given)


@pytest.mark.parametrize("text", ["", " \r\n", "\ufeff"])
@pytest.mark.parametrize(
    ("read", "name"),
    [(dme.load, "fit.json"), (dme.read_model, "model.toml"), (dme.read_demes, "history.yaml")],
)
def test_an_empty_file_is_called_empty(saved, read, name, text):
    with pytest.raises(ValueError, match=f"{name}: The file is empty"):
        read(saved(text, name))


def test_other_json_is_not_taken_for_toml_though_a_model_may_have_any_name(saved):
    with pytest.raises(ValueError, match="not a saved fit"):
        dme.load(path := saved("[1, 2]", "fit.json"))
    dme.save(dme.Model(forces(), dme.Frequency(0.25)), path)
    assert dme.load(path).start.p == 0.25


@pytest.mark.parametrize(
    ("column", "name"), [("line", "NA"), ("line", "-"), ("rep", "null"), ("trait_name", "Na")]
)
def test_a_name_that_marks_a_missing_value(saved, column, name):
    text = f"{column},gen,mean\nK,0,1\nK,1,2\n%s,2,1\n"
    with pytest.raises(ValueError, match=f"Line 4, column {column} is '{name}', which marks a mis"):
        dme.read_observations(saved(text % name))


def test_such_a_name_in_a_design_and_an_empty_cell(saved):
    pools = saved("X 1 A 6:4:0:0:0:0 2:8:0:0:0:0\n", "pools.sync")
    with pytest.raises(ValueError, match="column rep is 'NA', which marks a missing value"):
        dme.read_sync(pools, design=saved("gen,rep\n0,NA\n5,NA\n"))
    with pytest.raises(ValueError, match="Line 3 has a value but no line. Fill that in"):
        dme.read_observations(saved("line,gen,mean\na,0,1\n,1,2\n"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("init DATA --log", "--log: It needs its base. Write one of e, 2, 10 after it."),
        ("init --log DATA", "--log: It needs its base"),
        ("init DATA --log --force", "--log: It needs its base"),
        ("fit model.toml DATA --log --plot=a.png", "--log: It needs its base"),
        ("init DATA --time --force", "--time: It needs a value. The column of times."),
        ("predict model.toml -o --no-check", "-o: It needs a value"),
    ],
)
def test_a_flag_with_no_value(saved, words, message):
    data = str(saved("gen,mean\n0,1\n1,2\n"))
    result = CliRunner().invoke(app, [data if x == "DATA" else x for x in words.split()])
    assert result.exit_code == 2 and message in result.stderr


def test_values_that_look_like_flags_or_paths_are_still_values(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved("gen,mean,se\n0,1,0.1\n1,-999,\n2,2,0.1\n3,4,0.1\n", "e")
    result = CliRunner().invoke(app, ["init", "e", "--log", "e", "--missing", "-999", "--force"])
    assert result.exit_code == 0 and 'log = "e"' in (tmp_path / "e.toml").read_text()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: forces(selection=WANDERING), "selection is a Wandering, .* only for an optimum"),
        (lambda: forces(selection={"a": WANDERING}), r"\['a'\] is a Wandering"),
        (lambda: dme.Differential(WANDERING), "Differential's mean is a Wandering"),
        (lambda: dme.Tracking(WANDERING, 1), "covariate is a Wandering"),
        (lambda: forces(optimum=TRUNCATION), r"optimum is a Truncation, .*Forces\(selection="),
        (lambda: forces(stabilizing=dme.GaussianFitness(0, 1)), "is a GaussianFitness, which"),
        (lambda: dme.Forces.scaled(population_size=9, N_selection=TRUNCATION), "is a Truncation"),
        (lambda: dme.Steps([TRUNCATION, 0], [5]), "holds a Truncation, .* give it schedules"),
        (lambda: dme.Variances(additive=dme.Steps([1, 2], [5])), "Only a force may change"),
        (lambda: dme.Variances(additive=dme.FreeCurve()), "is a FreeCurve, .* or Free"),
        (lambda: forces(selection=dme.Selected(lambda p: p, 1)), r"selected=\{name"),
        (lambda: forces(selection=dme.Truncation), "is the class Truncation. Call it"),
    ],
)
def test_a_part_in_the_wrong_place_is_told_where_it_belongs(make, message):
    with pytest.raises(ValueError, match=message):
        make()
