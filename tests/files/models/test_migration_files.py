"""Ploidy, inbreeding and migration in model files, and inflow in demes models."""

from pathlib import Path

import pytest

import dme_jax as dme
from dme_jax._model.written.digest import digest
from dme_jax._model.written.document import model_to_dict

SAMPLE = Path(__file__).parents[2] / "samples" / "model-3-migration.toml"
BASE = "[start]\nfrequency = 0.5\n[forces]\npopulation_size = 100\n"
DEMES = """
time_units: generations
defaults: {epoch: {start_size: 100}}
demes:
- {name: here, epochs: [{end_time: 90}, {start_size: 50}]}
- {name: there}
- {name: afar}
"""


def test_the_sample_opens_and_a_line_overrides_single_keys():
    near, far = dme.load(SAMPLE).values()
    flow = near.forces.migration
    assert (near.inbreeding, near.ploidy, flow.frequency.tolist()) == (0.8, 2, [0.9, 0.2])
    assert (flow.pulses.at.items[0].initial, flow.pulses.values.items[1]) == (30, 0.1)
    assert far.forces.migration.rate == 0.001
    assert far.forces.migration.pulses.at.items[0] is flow.pulses.at.items[0]


def test_models_are_written_and_read_without_loss(tmp_path):
    flow = dme.Migration(dme.Free(0.01), pulses={5: 0.2}, trait_mean={"a": 1, "b": dme.Free(2)})
    forces = dme.Forces(population_size=50, migration=flow)
    traits = dme.Model(
        forces, dme.Variances(additive=[[1, 0], [0, 1]]), traits=("a", "b"), ploidy=1
    )
    steady = dme.Forces(population_size=50, migration=dme.Migration(0.1, frequency=0.4))
    resting = dme.Model(steady, dme.Equilibrium(steady), inbreeding=dme.Free(0.5))
    for model in (traits, resting, dme.load(SAMPLE)):
        dme.write_model(model, tmp_path / "model.toml")
        assert digest(dme.read_model(tmp_path / "model.toml")) == digest(model)


def test_a_closed_diploid_model_is_written_without_them():
    written = model_to_dict(dme.Model(dme.Forces(population_size=50), dme.Frequency(0.5)))
    assert written == {
        "format_version": 3,
        "forces": {"population_size": 50},
        "start": {"frequency": 0.5},
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("migration = 0.1", "has no source"),
        ("migration = { free = 0.1 }", "has no source"),
        ("migration = { rate = 2 }", "from 0 to 1"),
        ("migration = { rate = 0.1, frequncy = 0.2 }", "Did you mean 'frequency'"),
        ("migration = { rate = 0.1, back_rate = 0.2 }", "both directions"),
        ("migration = { pulses = { 50 = 0.4 } }", r"\[{ at = 50, share = 0.4 }\]"),
        ("migration = { pulses = [{ at = 50 }] }", "share"),
        ("migration = { rate = 'high' }", "not a number"),
        ("[[forces.migration]]\nrate = 0.1\n[[forces.migration]]\nrate = 0.2", "Several sources"),
        ("ploidy = 1", "Move it above the first table"),
    ],
)
def test_a_mistake_in_a_file_is_named(saved, text, message):
    with pytest.raises(ValueError, match=message):
        dme.read_model(saved(BASE + text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("migrations: [{demes: [here, there], rate: 0.1}]", "Exchange in both directions"),
        (
            "pulses: [{sources: [there, afar], dest: here, time: 9, proportions: [0.1, 0.1]}]",
            "from afar and there, and several sources",
        ),
        ("migrations: [{source: there, dest: here, rate: 0.1}]", r"Migration\(0.1, frequency="),
        (
            "migrations: [{source: there, dest: here, rate: 0.1, start_time: 70, end_time: 50}]\n"
            "pulses: [{sources: [there], dest: here, time: 30, proportions: [0.4]}]",
            r"Migration\(Steps\(\[0, 0.1, 0\], at=\[20, 40\]\), pulses={60: 0.4}, frequency=",
        ),
    ],
)
def test_a_demes_model_with_inflow_says_what_to_write_or_why_not(saved, text, message):
    with pytest.raises(ValueError, match=message):
        dme.read_demes(saved(DEMES + text), deme="here")
