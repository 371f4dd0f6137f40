"""The declarations of quantities, and one that is added to them."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._methods.interface import Trajectory
from dme_jax._model import quantities
from dme_jax._model.genetics.traits import trait_key
from dme_jax._model.numbers import NON_NEGATIVE
from dme_jax._model.population import DIPLOID

SIZE = 50
FORCES = {"population_size": SIZE, "mutation": 0.0125}
NAME = "squared_pq"


def test_the_methods_sums_over_loci_are_the_declared_readouts():
    traits, p = ("gland", "bract"), np.array([0.1, 0.7, 0.4])
    loci = dme.Loci([[1, 0.5], [-2, 0], [0.3, 3]], [2, 1.5, 7])
    model = dme.Model(dme.Forces(**FORCES), dme.Frequency(p), loci, traits=traits)
    path = Trajectory.of(model, quantities.locus_statistics(p)[None], np.zeros((), int))
    for quantity in quantities.STANDARD:
        for i, trait in enumerate(traits if quantity.of_trait else [""]):
            key, readout = trait_key(quantity.name, trait), quantity.readout
            each = np.diagonal(quantities.contributions([key], loci, traits, p)[:, 0])
            assert_allclose(path.quantity(key, traits), loci.counts @ each)
            assert_allclose(readout.over_loci(readout.function(p), loci, i), loci.counts @ each)


def test_the_population_agrees_with_a_count_of_genotypes():
    p, copies = 0.3, np.arange(3)
    chances = np.array([0.49, 0.42, 0.09])
    values, loci = DIPLOID.genotypic_value(copies), dme.Loci()
    contrast, heterozygosity = quantities.locus_statistics(np.array([p])).T[:2]
    mean, variance = chances @ values, chances @ values**2 - (chances @ values) ** 2
    assert_allclose(loci.trait_sum(contrast), mean)
    assert_allclose(loci.genic(heterozygosity), variance)
    drift = DIPLOID.drift(SIZE)
    assert_allclose([drift, DIPLOID.size(drift), DIPLOID.trait_drift(drift)], [0.01, SIZE, 0.02])


def test_an_undeclared_quantity_is_refused():
    with pytest.raises(ValueError, match="quantity"):
        dme.Observations([0], [1], undeclared=[1])
    assert not hasattr(dme.Observations([0], [1]), "undeclared")


def test_one_declaration_adds_a_quantity_to_every_verb():
    """In a process of its own, since compiled programs would outlast the declaration."""
    settings = ("jax_compilation_cache_dir", "jax_disable_most_optimizations", "jax_enable_x64")
    environment = os.environ | {x.upper(): str(jax.config.values[x]) for x in settings}
    run = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", __file__],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


def check_predictions():
    """At equilibrium the density is Beta(a, a), with a = 4Nμ."""
    a = 4 * SIZE * FORCES["mutation"]
    exact = (a * (a + 1)) ** 2 / np.prod(2 * a + np.arange(4))
    start = dme.Equilibrium(dme.Forces(**FORCES))
    model = dme.Model(dme.Forces(**FORCES, selection=0.03), start, dme.Loci([0.8, 1], [100, 200]))
    times = [0, 30, 60]
    diffusion = getattr(dme.predict(model, times, method="diffusion"), NAME)
    assert_allclose(diffusion[0], exact, rtol=1e-6)
    assert diffusion[-1] < 0.9 * exact
    for method in ("general", "wright-fisher"):
        table = dme.predict(model, times, method=method, check=False).to_dataframe()
        assert_allclose(table[NAME], diffusion, rtol=0.02)
    seen = dme.simulate(model, times, replicates=100, seed=1, observe=[NAME])
    assert list(seen.quantities) == [NAME]
    assert_allclose(getattr(seen, NAME), diffusion, rtol=0.03)


def check_new_mutation():
    model = dme.Model(dme.Forces(population_size=SIZE), dme.NewMutation(5))
    found = getattr(dme.predict(model, [0, 5], method="diffusion"), NAME)
    assert_allclose(found, [0, (0.01 * 0.99) ** 2], atol=1e-12)


def check_observations():
    with pytest.raises(ValueError, match=rf"{NAME}\[1\] is -1"):
        dme.Observations([0, 1], **{NAME: [0, -1]})
    seen = dme.Observations([0, 1], **{NAME: [0.01, 0.02]}, standard_errors={NAME: 0.001})
    assert list(seen.to_dataframe()) == ["time", NAME, f"{NAME}_se"]
    assert getattr(dme.Observations([0], [1]), NAME) is None


def check_fit():
    def model(size):
        return dme.Model(dme.Forces(population_size=size), dme.Frequency(0.4), dme.Loci(1, 500))

    seen = dme.simulate(model(SIZE), np.arange(0, 60, 10), seed=2, observe=[NAME])
    fit = dme.fit(model(dme.Free(100)), seen, method="diffusion")
    ((estimate, error),) = fit.parameters[["estimate", "standard_error"]].to_numpy()
    assert abs(estimate - SIZE) < 3 * error < 0.4 * SIZE


if __name__ == "__main__":
    readout = quantities.Readout(lambda p: (p * (1 - p)) ** 2)
    quantities.QUANTITIES[NAME] = quantities.Quantity(NAME, "mean p²q²", NON_NEGATIVE, readout)
    check_observations()
    check_predictions()
    check_new_mutation()
    check_fit()
