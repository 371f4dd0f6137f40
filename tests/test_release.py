"""What every later release must keep: names, arguments, flags and stored files."""

import ast
import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import pytest
import typer
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._cli.main import app
from dme_jax._files.saving import saved_fit
from dme_jax._inference.scans import store as scan_store
from dme_jax._model.written import document
from dme_jax._model.written.digest import digest
from dme_jax._sweeps import store as sweep_store

HERE = Path(__file__).parent
MEMBERS = {
    "Forces": "scaled from_dadi from_slim",
    "Loci": "from_distribution",
    "Observations": "to_dataframe",
    "Spectrum": "at fold mask plot project to_dataframe",
    "TruncatedDensity": "__call__ averages boundary_masses match plot",
    "ResponseMatrix": "__call__",
    "SusceptibilityMatrix": "__call__",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def interface():
    for name in sorted(set(dme.__all__) - {"__version__"}):
        thing = getattr(dme, name)
        if name in ("Prediction", "Fit", "History"):
            fields = [field.name for field in dataclasses.fields(thing)]
            for member in sorted({*fields, *vars(thing)} - {"of"}):
                value = getattr(thing, member, None)
                if not member.startswith("_"):
                    yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            yield f"{name}: {thing.__base__.__name__}"
        else:
            yield name + signature(thing.__init__ if inspect.isclass(thing) else thing)
        for member in MEMBERS.get(name, "").split():
            yield f"{name}.{member}{signature(getattr(thing, member))}"
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield f"dme {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_the_public_interface_is_as_pinned():
    """Add to interface.txt freely. The next test guards what was released."""
    assert list(interface()) == (HERE / "interface.txt").read_text().splitlines()


def arguments(line):
    """A pinned signature's name, the arguments that go by position, and those that go by name."""
    name, _, text = line.partition("(")
    parsed = ast.parse(f"def f({text.replace('<factory>', 'None') or ')'}: pass").body[0].args
    defaults = [None] * (len(parsed.args) - len(parsed.defaults)) + parsed.defaults
    positional, named = (
        [(one.arg, default and ast.unparse(default)) for one, default in zip(*pair, strict=True)]
        for pair in ((parsed.args, defaults), (parsed.kwonlyargs, parsed.kw_defaults))
    )
    return name, (positional, named)


@pytest.mark.parametrize("release", ["interface-1.txt", "interface-2.txt"])
def test_every_released_call_still_binds_with_its_defaults(release):
    now = dict(map(arguments, interface()))
    for line in (HERE / "samples" / release).read_text().splitlines():
        name, (positional, named) = arguments(line)
        assert now[name][0][: len(positional)] == positional and set(named) <= set(now[name][1])
        added = {*now[name][0], *now[name][1]} - {*positional, *named}
        assert all(default is not None for _, default in added), line


def test_a_model_and_a_fit_of_version_2_open_with_their_units():
    lines = dme.load(HERE / "samples" / "model-2.toml")
    assert [float(one.forces.selection.initial) for one in lines.values()] == [0.01, 0.02]
    assert lines["a"].forces.selection.identity == lines["b"].forces.selection.identity
    fit = dme.load(HERE / "samples" / "fit-2.json")
    assert fit.parameters.estimate["s"] == 2 * fit.model.forces.selection
    assert fit.curve("selection", [5]).estimate[0] == fit.model.forces.selection


@pytest.mark.parametrize(
    ("kind", "module"),
    [("model", document), ("fit", saved_fit), ("sweep", sweep_store), ("scan", scan_store)],
)
def test_every_version_of_every_format_has_a_sample(kind, module):
    versions = {re.findall(r"\d+", x.name)[0] for x in (HERE / "samples").glob(f"{kind}-*")}
    assert sorted(map(int, versions)) == list(range(1, module.FORMAT_VERSION + 1))


def test_model_files_of_version_3_open():
    lines = dme.load(HERE / "samples" / "model-3-spectra.toml")
    effects = lines["missense"].loci.distribution
    assert isinstance(lines["synonymous"].start, dme.InfiniteSites)
    assert isinstance(effects, dme.Gamma)
    assert_allclose([effects.mean.initial, effects.shape.initial], [-0.003, 0.3])
    wild = dme.load(HERE / "samples" / "model-3-wild.toml")
    force = wild.forces.selection
    assert isinstance(force, dme.Fluctuating)
    assert_allclose([force.mean.initial, force.variance.initial, force.timescale], [0.1, 0.5, 2])
    assert_allclose([wild.plasticity(10), wild.scale.lower, wild.scale.upper], [0.5, 0, 100])


@pytest.mark.parametrize("name", ["model-1.toml", "model-2.toml", "model-2-traits.toml"])
def test_an_earlier_model_file_is_written_in_the_newest_format_without_loss(name, tmp_path):
    model = dme.load(HERE / "samples" / name)
    dme.save(model, tmp_path / name)
    assert f"format_version = {document.FORMAT_VERSION}" in (tmp_path / name).read_text()
    assert digest(dme.load(tmp_path / name)) == digest(model)


def test_a_model_file_of_version_1_opens():
    lines = dme.load(HERE / "samples" / "model-1.toml")
    high, low = lines["high"], lines["low"]
    assert high.forces.population_size is low.forces.population_size
    assert (high.forces.population_size.initial, high.forces.population_size.lower) == (50, 2)
    assert high.forces.selection.at.initial.tolist() == [20] and low.forces.selection.knots == 5
    assert_allclose(low.forces.mutation([0, 10, 20]), [1e-4, 1e-3, 1e-2])
    assert (high.start.forces.mutation, low.start.heterozygosity) == (0.001, 0.3)
    assert high.loci.counts.tolist() == [10, 5] and high.initial_trait_mean == 3


def test_a_fit_of_version_1_opens_and_still_works():
    fit = dme.load(HERE / "samples" / "fit-1.json")
    assert fit.converged and fit.method == "diffusion" and len(fit.residuals) == 10
    assert (
        fit.model.forces.selection
        == fit.parameters.estimate["selection"]
        == pytest.approx(0.0117221, rel=1e-4)
    )
    again = dme.log_likelihood(
        dme.Model(
            dme.Forces(population_size=100, selection=dme.Free(0.0)),
            fit.model.start,
            fit.model.loci,
        ),
        fit.observations,
    )
    assert float(again(dict(fit.parameters.estimate))) == pytest.approx(
        fit.log_likelihood, abs=1e-4
    )
    assert fit.curve("selection", [5]).upper[0] == pytest.approx(
        fit.parameters.upper["selection"], rel=0.01
    )


@pytest.mark.parametrize("name", ["fit-2-curve.json", "fit-3-curve.json"])
def test_a_stored_curve_keeps_the_penalty_that_it_was_fitted_with(name, tmp_path):
    """The ends are those that the release which wrote each file found."""
    ends = {"fit-2-curve.json": [1.562, 5.790], "fit-3-curve.json": [1.284, 6.401]}[name]
    stored = dme.load(HERE / "samples" / name)
    dme.save(stored, tmp_path / "again.json")
    for fit in (stored, dme.load(tmp_path / "again.json")):
        assert_allclose(fit.profile("start.additive")[["lower", "upper"]], [ends], rtol=0.005)


def test_a_fit_of_version_3_opens_with_its_spectra_and_is_saved_unchanged(tmp_path):
    path = HERE / "samples" / "fit-3-spectra.json"
    fit = dme.load(path)
    assert fit.parameters.estimate["ancestral_size"] == pytest.approx(10015.25, abs=0.01)
    assert fit.likelihood == "poisson" and len(fit.residuals) == 38
    dme.save(fit, tmp_path / "again.json")
    stored, again = (json.loads(x.read_text("utf-8")) for x in (path, tmp_path / "again.json"))
    for part in ("spectra", "parameters", "procedure", "notes"):
        assert again[part] == stored[part]


def test_a_sweep_of_version_1_opens(tmp_path):
    result = dme.load(HERE / "samples" / "sweep-1.zarr")
    assert result.ok.values.tolist() == [True, False] and "must be" in result.cause.values[1]
    assert_allclose(result.heterozygosity[0], [0.5, 0.5 / 2.718281828], rtol=1e-7)

    newer = (
        shutil.copytree(HERE / "samples" / "sweep-1.zarr", tmp_path / "newer.zarr") / "zarr.json"
    )
    newer.write_text(newer.read_text().replace('"format_version": 1', '"format_version": 3'))
    with pytest.raises(ValueError, match="Upgrade dme-jax"):
        dme.load(newer.parent)


def test_a_model_a_fit_and_a_sweep_of_several_traits_open():
    model = dme.load(HERE / "samples" / "model-2-traits.toml")
    assert model.traits == ("gland", "bract")
    assert_allclose(model.start.additive, [[1, 0.7], [0.7, 2]])
    fit = dme.load(HERE / "samples" / "fit-2-traits.json")
    assert list(fit.parameters.index) == ["selection.gland", "selection.bract"]
    assert_allclose(fit.observations.error_correlations["bract", "gland"], [0.5, 0, 0.5, 0.5])
    assert fit.model.forces.selection["bract"] == fit.parameters.estimate["selection.bract"]
    assert_allclose(fit.parameters.estimate, dme.fit(model, fit.observations).parameters.estimate)
    result = dme.load(HERE / "samples" / "sweep-2-traits.zarr")
    assert_allclose(result.trait_mean.sel(trait="bract", time=10), [0.7, 1.4])
