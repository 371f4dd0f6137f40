"""Tables of several traits, in every layout, against sums done by hand."""

import io
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme

WIDE = """gen,x,y,se_x,se_y,vx,vy,cov,r,n
0,1,10,0.2,0.3,4,9,3,0.5,100
1,2,,0.4,,4,,,,25
2,3,12,0.1,0.4,1,16,-1,-0.25,100
"""
LONG = """gen,trait,mean,var,n,cov
0,a,1,4,100,3
0,b,10,9,100,
2,b,12,16,100,-1
1,a,2,4,25,
2,a,3,1,100,-1
"""
NAMED = {"a": "x", "b": "y"}
ERRORS = {"traits": NAMED, "standard_error": ["se_x", "se_y"]}


def frame(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (WIDE, ERRORS | {"correlation": "r"}),
        (WIDE, ERRORS | {"covariance": {("b", "a"): "cov"}, "sample_size": "n"}),
        (
            WIDE,
            {"traits": "a=x,b=y", "variance": "b=vy,a=vx", "sample_size": "n", "covariance": "cov"},
        ),
        (
            WIDE,
            {"traits": ["a=x", "b=y"], "standard_error": {"a": "se_x"}, "variance": {"b": "vy"}}
            | {"sample_size": "n", "covariance": "a:b=cov"},
        ),
        (LONG, {"covariance": "cov"}),
        (LONG.replace("trait", "what"), {"covariance": "cov", "trait_name": "what"}),
        (LONG.replace(",b,", ",B,") + "0,c,0,1,9,\n", {"covariance": "cov", "traits": "a,b=B"}),
        ("Blossoms\n\n" + LONG.replace(",", ";") + "Total;;28;;;\n", {"covariance": "cov"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_every_layout_gives_one_series(saved, text, options):
    seen = dme.read_observations(saved(text), **options)
    assert seen.traits == ("a", "b") and seen.times.tolist() == [0, 1, 2]
    assert_allclose(list(seen.trait_mean.values()), [[1, 2, 3], [10, np.nan, 12]])
    errors = seen.standard_errors["trait_mean"]
    assert_allclose([errors["a"], errors["b"]], [[0.2, 0.4, 0.1], [0.3, np.nan, 0.4]])
    assert_allclose(seen.error_correlations["a", "b"], [0.5, 0, -0.25])


def test_a_list_names_the_traits_and_logarithms_keep_their_correlation():
    options = {"variance": ["vx", "vy"], "sample_size": "n", "covariance": "cov", "log": 10}
    seen = dme.read_observations(frame(WIDE), traits=["x", 3], **options)
    assert seen.traits == ("x", "y") and seen.trait_mean["y"][0] == pytest.approx(1)
    assert_allclose(seen.error_correlations["x", "y"], [0.5, 0, -0.25])


def test_the_smaller_sample_is_part_of_the_larger():
    table = frame(WIDE).assign(m=25)
    options = {"variance": ["vx", "vy"], "sample_size": ["n", "m"], "covariance": "cov"}
    seen = dme.read_observations(table, traits=NAMED, **options)
    assert seen.error_correlations["a", "b"][0] == pytest.approx(3 / 100 / (0.2 * 0.6))


def test_replicates_add_their_covariances_and_lines_stay_apart():
    table = frame(
        "line,rep,gen,x,y,se_x,se_y,r\nup,1,0,1,2,1,2,0.5\nup,2,0,3,6,3,1,-0.2\ndown,1,0,5,,1,,\n"
    )
    lines = dme.read_observations(table, **ERRORS, correlation="r")
    assert lines["up"].trait_mean == {"a": 2, "b": 4} and lines["up"].replicates == 2
    assert_allclose(lines["up"].error_correlations["a", "b"], (1 - 0.6) / np.sqrt(10 * 5))
    assert np.isnan(lines["down"].trait_mean["b"]).all()


def test_each_trait_may_have_a_column_for_each_line():
    table = frame("gen,x_up,x_down,y_down,y_up\n0,1,2,3,4\n1,5,6,7,8\n")
    lines = dme.read_observations(table, traits={"a": "x_{line}", "b": "y_{line}"})
    assert_allclose(list(lines["up"].trait_mean.values()), [[1, 5], [4, 8]])


def test_repeated_measurements_stay_with_their_row():
    table = frame("gen,x,y\n0,,10\n0,2,20\n1,3,30\n")
    seen = dme.read_observations(table, traits=NAMED, repeats=True)
    assert_allclose(list(seen.trait_mean.values()), [[np.nan, 2, 3], [10, 20, 30]])


@pytest.fixture
def individuals():
    values = np.random.default_rng(0).multivariate_normal([5, 6, 7], 0.1 + 0.1 * np.eye(3), 60)
    table = pd.DataFrame(values, columns=list("abc"))
    table = table.assign(gen=np.repeat([0, 1, 2], 20), id=np.tile(np.arange(20), 3))
    return table.assign(bred=(table.a > 5) * 1)


@pytest.mark.parametrize("layout", ["wide", "long", "twice"])
def test_individuals_give_means_correlations_and_differentials(individuals, layout):
    table, options = individuals, {"traits": list("abc")}
    if layout == "long":
        table = table.melt(["gen", "id", "bred"], var_name="trait_name").iloc[::-1]
        options |= {"trait": "value", "individual": "id"}
    if layout == "twice":
        table = pd.concat([table.assign(b=table.b + 1), table.assign(b=table.b - 1)])
        options |= {"individual": "id"}
    seen = dme.read_observations(table, parents="bred", **options)
    for time, rows in individuals.groupby("gen"):
        for a, b in itertools.combinations("abc", 2):
            expected = np.corrcoef(rows[a], rows[b])[0, 1]
            assert seen.error_correlations[a, b][time] == pytest.approx(expected)
        assert seen.standard_errors["trait_mean"]["b"][time] == pytest.approx(rows.b.sem())
        differential = rows.c[rows.bred > 0].mean() - rows.c.mean()
        assert seen.differentials["c"][time] == pytest.approx(differential)
    steps = dme.read_schedule(table, "differential", parents="bred", for_trait="c", **options)
    assert_allclose(steps.values, seen.differentials["c"])


def test_errors_of_partly_measured_individuals_are_as_correlated_as_the_means():
    values = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (2000, 40))
    values[:, :10, 0] = values[:, 25:, 1] = np.nan
    table = pd.DataFrame(values.reshape(-1, 2), columns=["a", "b"])
    table["gen"] = np.arange(2000).repeat(40)
    seen = dme.read_observations(table, traits=["a", "b"], of_individuals=True)
    expected = 0.8 * 15 / np.sqrt(30 * 25)
    assert np.corrcoef(*seen.trait_mean.values())[0, 1] == pytest.approx(expected, abs=0.05)
    assert seen.error_correlations["a", "b"].mean() == pytest.approx(expected, abs=0.02)


def test_a_sample_of_two_does_not_claim_a_perfect_correlation(individuals):
    seen = dme.read_observations(individuals[:42], traits=["a", "b"], of_individuals=True)
    first, second, last = seen.error_correlations["a", "b"]
    assert last == pytest.approx((first + second) / 2, abs=0.05)


def test_a_trait_that_a_generation_lacks_loses_only_its_own_differentials(individuals):
    table = individuals.assign(b=individuals.b.mask(individuals.gen == 1))
    seen = dme.read_observations(table, traits=["a", "b"], parents="bred")
    assert list(seen.differentials) == ["a"] and np.isnan(seen.trait_mean["b"][1])


@pytest.mark.parametrize("names", [("z", "=a,b", "c[1]:'"), ("2", "1", "03"), ("alone",)])
def test_a_saved_table_reads_back_whole(tmp_path, names):
    values = np.random.default_rng(2).uniform(0.1, 0.4, (4, 3, 4))
    values[0, 0, 1] = values[0, 1, 2] = np.nan
    means, variances, errors = (dict(zip(names, x, strict=False)) for x in values[:3])
    given = dme.Observations(
        [0, 1, 1, 5],
        means,
        values[3, 0],
        genetic_variance=variances,
        sample_sizes=50,
        standard_errors={"trait_mean": {name: errors[name] for name in names[:2]}},
        error_correlations={names[:2]: values[3, 1]} if names[1:] else None,
        replicates=3,
    )
    given.to_dataframe().to_csv(tmp_path / "data.csv", index=False)
    for source in (given.to_dataframe(), tmp_path / "data.csv"):
        read = dme.read_observations(source)
        pd.testing.assert_frame_equal(read.to_dataframe(), given.to_dataframe())


def test_a_saved_table_that_was_edited_keeps_its_correlations_or_says_so():
    table = dme.read_observations(frame(WIDE), **ERRORS, correlation="r").to_dataframe()
    shouted = table.rename(columns=lambda name: name.upper().replace("_", " "))
    assert_allclose(dme.read_observations(shouted).error_correlations["a", "b"], [0.5, 0, -0.25])
    with pytest.warns(UserWarning, match="error_correlation_b is not named after one of a, c"):
        dme.read_observations(table.replace({"b": "c"}))
    for nameless in (table.drop(columns="trait_name"), table.assign(trait_name="")):
        with pytest.raises(ValueError, match="both for generation 0.*`trait_name`"):
            dme.read_observations(nameless)


def test_a_column_of_names_that_does_not_part_the_rows_leaves_one_trait():
    assert dme.read_observations(frame(LONG), where="trait = b").trait_mean.tolist() == [10, 12]
    selected = frame("line,trait,gen,mean\nup,oil,0,1\nup,oil,1,2\nhigh,protein,0,1\n")
    assert dme.read_observations(selected)["up"].traits == ()
    assert dme.read_observations(frame("gen,trait,freq\n0,oil,0.1\n1,fat,0.2\n")).traits == ()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE, {"traits": {"a": "x", "b": "yy"}}, "Trait 'b'.*Unknown column 'yy'.*mean 'y'"),
        (WIDE, {"traits": ["x", "x"]}, "lists 'x' twice"),
        (WIDE, {"traits": {"a": "x", "b": "X"}}, "column x .* both 'a' and 'b'"),
        (WIDE, {"traits": []}, "traits is empty"),
        (WIDE, {"traits": NAMED, "trait_mean": "x"}, "leave out `trait_mean`"),
        (WIDE, {"traits": NAMED, "standard_error": "se_x"}, "each of the traits a, b"),
        (WIDE, {"traits": NAMED, "variance": {"c": "vx"}}, "Unknown trait 'c'.*a, b"),
        (WIDE, {"traits": NAMED, "correlation": "r"}, "'a' has none. Give its `standard_error`"),
        (WIDE, {"trait_mean": "x", "covariance": "cov"}, "`covariance` is for several traits"),
        (WIDE, {"traits": ["x", "y", "vx"], "correlation": "r"}, "say which two"),
        (WIDE, ERRORS | {"covariance": "cov"}, "needs the `sample_size` of 'a'"),
        (WIDE, ERRORS | {"correlation": "a:c=r"}, "Unknown pair of traits 'a:c'"),
        (WIDE, ERRORS | {"correlation": "cov"}, "Line 2, column cov is 3, but must be a corr"),
        (WIDE, ERRORS | {"correlation": "r", "covariance": "cov"}, "has a column already"),
        (WIDE.replace("0.5", ""), ERRORS | {"correlation": "r"}, "Line 2 has means of a and b"),
        (WIDE + "2,1,1,1,1,1,1,1,1,1\n", {"traits": NAMED}, "set `of_individuals`"),
        (WIDE, {"traits": NAMED, "of_individuals": True, "covariance": "cov"}, "their own"),
        (LONG.replace("100,3", "100,7"), {"covariance": "cov"}, "a correlation of 1.17"),
        (LONG.replace("9,100,", "9,100,2"), {"covariance": "cov"}, "Line 2 and line 3.*differ"),
        (LONG, {"traits": ["a", "c"]}, "Unknown trait in the column trait: 'c'"),
        (LONG.replace("1,a,", "1,,"), {}, "Line 5 has a value but no trait_name"),
        (LONG.replace("1,a,", "1,A,"), {}, "'A'.*'a'.*Spell one trait"),
        (LONG.replace("trait", "what"), {}, "`trait_name`"),
    ],
)
def test_a_fault_is_named(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_observations(saved(text), **options)


def test_each_trait_takes_its_own_rows_of_a_schedule(saved):
    data = saved("gen,trait,mean,S,N\n0,a,1,1,9\n0,b,1,3,9\n1,a,1,2,8\n1,b,1,4,8\n2,b,1,,8\n")
    text = """traits = ["a", "b"]
        forces.selection.traits.a.mean = { column = "S" }
        forces.selection.traits.b.mean = { column = "S" }
        forces.population_size = { column = "N" }
        start = { additive = [[1, 0], [0, 1]], phenotypic = [[9, 0], [0, 9]] }"""
    forces = dme.read_model(saved(text, "model.toml"), data).forces
    assert [x.mean.values.tolist() for x in forces.selection.values()] == [[1, 2], [3, 4]]
    assert forces.population_size.values.tolist() == [9, 8, 8]
    with pytest.raises(ValueError, match="choose one with `for_trait`"):
        dme.read_schedule(data, "S")
    with pytest.raises(ValueError, match="Unknown trait in the column trait: 'c'"):
        dme.read_schedule(data, "S", for_trait="c")


def test_effects_on_several_traits(saved):
    path = saved("snp,beta_a,OR,freq\nr1,0.1,2,0.5\nr2,-0.3,0.5,0.2\n", "hits.csv")
    expected = np.array([[0.1, np.log(2)], [-0.3, -np.log(2)]])
    loci, start = dme.read_effects(path, effect=["beta_a", "OR"], scale=2)
    assert_allclose(loci.effects, 2 * expected)
    assert_allclose(jax.tree.leaves(start)[0], [0.5, 0.2])
    text = 'traits = ["a", "b"]\nforces.population_size = 9\nloci.file = "hits.csv"\nloci.effect = '
    model = dme.read_model(saved(text + '{ b = "OR", a = "beta_a" }', "model.toml"))
    assert_allclose(model.loci.effects, expected)
    with pytest.raises(ValueError, match="no column for the trait 'b'"):
        dme.read_model(saved(text + '{ a = "beta_a" }', "model.toml"))
    with pytest.raises(ValueError, match="lists OR twice"):
        dme.read_effects(path, effect=["OR", 3])
    with pytest.raises(ValueError, match="Line 3, column b is missing"):
        dme.read_effects(saved("effect,b\n1,2\n3,\n"), effect=["effect", "b"])
