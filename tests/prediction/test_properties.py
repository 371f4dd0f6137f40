"""Symmetries that hold for any forces."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenarios import TIMES, N, scaled

import dme_jax as dme

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)
rates = st.floats(0.3, 2)
forces = st.tuples(st.floats(-1.5, 1.5), st.floats(-1, 2), rates, rates)
# Fixed grids keep every example on one compiled program.
METHODS = [(dme.GeneralMaxEnt(nodes=96), 1e-4), (dme.Diffusion(nodes=24), 1e-8)]
methods = pytest.mark.parametrize(("method", "tolerance"), METHODS, ids=["general", "diffusion"])


def run(method, before, first, second, *, at=300.0, stretch=1.0):
    """Frequency and heterozygosity, as the scaled forces go from `before` through two epochs."""
    names = ("N_selection", "N_overdominance", "four_N_mutation", "four_N_back_mutation")
    steps = {
        name: dme.Steps(pair, [at * stretch])
        for name, *pair in zip(names, first, second, strict=True)
    }
    model = dme.Model(
        dme.Forces.scaled(population_size=N * stretch, **steps), dme.Equilibrium(scaled(*before))
    )
    result = dme.predict(model, TIMES * stretch, method=method, check=False)
    return np.stack([result.frequency, result.heterozygosity])


@methods
@seeded
@given(st.tuples(forces, forces, forces))
def test_swapping_the_alleles_mirrors_the_result(method, tolerance, epochs):
    p, heterozygosity = run(method, *epochs)
    mirrored = run(method, *[(-s, h, back, forward) for s, h, forward, back in epochs])
    assert_allclose(mirrored, [1 - p, heterozygosity], atol=tolerance)
    assert ((p >= 0) & (p <= 1) & (heterozygosity >= 0) & (heterozygosity <= 2 * p * (1 - p))).all()


@methods
@seeded
@given(st.tuples(forces, forces, forces), st.floats(0.1, 1e6))
def test_scaling_size_and_forces_changes_only_time(method, tolerance, epochs, stretch):
    assert_allclose(run(method, *epochs, stretch=stretch), run(method, *epochs), atol=tolerance)


@methods
@seeded
@given(forces, forces, st.floats(0, 12_000))
@example(before=(0.0, 0.0, 1.0, 1.0), after=(1.0, 0.0, 1.0, 1.0), at=5e-303)
def test_splitting_an_epoch_changes_nothing(method, tolerance, before, after, at):
    unsplit = run(method, before, after, after, at=1e9)
    assert_allclose(run(method, before, after, after, at=at), unsplit, atol=tolerance)
