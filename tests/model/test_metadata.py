"""Blocks, labels and the identity of unknowns: kept by `jit`, and no cause for compiling."""

import copy
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import dme_jax as dme
from dme_jax._model.data.observations import Labels, labels_of, with_labels
from dme_jax._model.genetics.loci import default_loci, is_default
from dme_jax._model.written.digest import digest

SERIES = dme.Observations([0, 1], [1, 2])
YEARS = Labels("year", 1970, 2)
# Two trees with the same numbers, and what tells them apart.
PAIRS = {
    "blocks": (
        dme.Loci([1, 2], blocks=[1, 1]),
        dme.Loci([1, 2], blocks=[1, 2]),
        lambda x: x.blocks,
    ),
    "assumed": (dme.Loci(), default_loci(), is_default),
    "labels": (SERIES, with_labels(SERIES, YEARS), labels_of),
    "Free": (dme.Free(0.5), dme.Free(0.5), lambda x: x.identity),
    "FreeCurve": (dme.FreeCurve(4), dme.FreeCurve(4), lambda x: x.identity),
}


@pytest.mark.parametrize("kind", PAIRS)
def test_each_tree_comes_back_from_jit_with_its_own(kind):
    first, second, read = PAIRS[kind]
    identity = jax.jit(lambda tree: tree)
    assert read(identity(first)) == read(first) != read(second) == read(identity(second))
    assert not eqx.tree_equal(first, second)
    assert eqx.tree_equal(second, copy.deepcopy(second), pickle.loads(pickle.dumps(second)))


def test_digests_are_those_in_the_stores_of_the_first_release():
    trees = dme.Loci([1, 2], blocks=["a", "b"]), dme.Free(0.5), dme.FreeCurve(4), PAIRS["labels"][1]
    released = ["a3b9b831416e57a6", "b60a7cc4a6cd2209", "9b2e6f29e9fdd8d9", "7116044189bedca0"]
    assert [digest(tree)[:16] for tree in trees] == released


def model(selection, loci):
    forces = dme.Forces(population_size=100, selection=selection)
    return dme.Model(forces, dme.Frequency(0.3), loci)


def table(time="generation", frequency="frequency"):
    columns = {time: [10, 20, 30, 40], frequency: [0.33, 0.42, 0.41, 0.5], "sample_size": 200}
    return dme.read_observations(pd.DataFrame(columns), time=time, frequency=frequency)


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
@pytest.mark.parametrize("likelihood", ["gaussian", "exact"])
def test_other_blocks_labels_and_unknowns_compile_nothing(likelihood, compilations):
    def run(loci, data):
        result = dme.fit(
            model(dme.Free(0.0), loci), data, method="diffusion", likelihood=likelihood
        )
        dme.predict(result.model, [10, 20], method="diffusion")
        return result

    first = run(dme.Loci(), table())
    compilations.clear()
    others = [run(None, table("t", "p")), run(dme.Loci(blocks=["X"]), table("gen", "q"))]
    assert not compilations
    assert others[1].model.loci.blocks == ("X",)
    assert [x.log_likelihood for x in others] == pytest.approx([first.log_likelihood] * 2)
    assert len(dme.compare({"one": first, "renamed": others[0]})) == 2


@pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")
def test_lines_share_their_founders_sample_whatever_their_blocks():
    def log_likelihood(loci):
        seen = {"standard_errors": {"frequency": 0.02}}
        data = {
            name: dme.Observations([0, 10], frequency=[0.32, last], **seen)
            for name, last in (("a", 0.4), ("b", 0.2))
        }
        lines = {"a": model(dme.Free(0.0), dme.Loci()), "b": model(0.01, loci)}
        return dme.fit(lines, data, method="diffusion").log_likelihood

    values = [log_likelihood(loci) for loci in (dme.Loci(), None, dme.Loci(blocks=["X"]))]
    np.testing.assert_allclose(values[1:], values[0])
