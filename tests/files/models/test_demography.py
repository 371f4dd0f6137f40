"""demes models, against the sizes that the demes library gives."""

import demes
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme

SPLIT = """
time_units: years
generation_time: 10
demes:
- name: root
  epochs: [{start_size: 500, end_time: 900}, {end_size: 50, end_time: 0, size_function: %s}]
- name: twig
  ancestors: [root]
  start_time: 600
  epochs: [{start_size: 20, end_time: 300}, {start_size: 40, end_size: 400, size_function: %s}]
"""


@pytest.mark.parametrize("first", ["linear", "exponential"])
@pytest.mark.parametrize("second", ["linear", "exponential"])
def test_a_lineage_follows_its_ancestors(saved, first, second):
    graph = demes.loads(SPLIT % (first, second))
    history = dme.read_demes(saved(SPLIT % (first, second)), deme="twig", generations_ago=100)
    assert (history.ancestral_size, history.present) == (500, 100)
    times = np.arange(0.01, 100, 0.37)
    sizes = [graph["root" if age > 600 else "twig"].size_at(age) for age in 10 * (100 - times)]
    assert_allclose(history.population_size(times), sizes, rtol=6e-5 if first != second else 1e-6)


def test_constant_epochs_are_steps():
    builder = demes.Builder()
    epochs = [{"start_size": n, "end_time": t} for n, t in [(90, 50), (10, 20), (70, 0)]]
    builder.add_deme("a", epochs=epochs)
    steps, ancestral, present = dme.read_demes(builder.resolve())
    assert (type(steps), ancestral, present) == (dme.Steps, 90, 50)
    assert_array_equal([*steps.values, *steps.at], [10, 70, 30])


def test_what_one_closed_population_cannot_be(saved):
    text = SPLIT % ("linear", "linear")
    with pytest.raises(ValueError, match="root, twig. Choose one with `deme`"):
        dme.read_demes(saved(text))
    with pytest.raises(ValueError, match="oldest epoch ends 90"):
        dme.read_demes(saved(text), deme="root", generations_ago=10)
    path = saved(text + "migrations: [{source: root, dest: twig, rate: 0.1}]")
    with pytest.raises(ValueError, match="Migrants enter twig"):
        dme.read_demes(path, deme="twig")
    assert dme.read_demes(path, deme="twig", ignore_migration=True).present == 90
    assert dme.read_demes(path, deme="root").present == 90


def test_aliases_are_measured_before_they_unfold(saved):
    levels = [f"k{i + 1}: &k{i + 1} {{<<: [{', '.join([f'*k{i}'] * 9)}]}}" for i in range(30)]
    for text in ("\n".join(["k0: &k0 {a: 1}", *levels]), "a: &a [*a]", "[" * 999):
        with pytest.raises(ValueError, match="unfolds to over"):
            dme.read_demes(saved(text))
