"""Ploidy, inbreeding and `Migration` as parts of a model: their checks, names and lineages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._methods.timeline import Timeline
from dme_jax._model.lines import as_lines, lineage
from dme_jax._model.unknowns.parameters import is_free, leaves_of

INFINITE = dme.Variances(additive=1)


def model(migration=None, start=None, loci=None, overdominance=0, **options):
    forces = dme.Forces(population_size=100, migration=migration, overdominance=overdominance)
    return dme.Model(forces, start or dme.Frequency(0.3), loci, **options)


def branch(migration, **options):
    return model(migration, dme.Branch("old", 10), **options)


FLOW = dme.Migration(0.1, frequency=0.5)
MISTAKES = {
    r"migration.rate is 1.5, but must be a rate per generation, from 0 to 1": lambda: dme.Migration(
        1.5
    ),
    r"pulse at generation 5 is 40, but must be a share": lambda: dme.Migration(pulses={5: 40}),
    r"generation of a pulse is -5": lambda: dme.Migration(pulses={-5: 0.4}),
    r"a share for each generation": lambda: dme.Migration(pulses=0.4),
    r"frequency\[1\] is 2, but must be a frequency": lambda: dme.Migration(frequency=[0.1, 2]),
    r"only a rate, and has no source": lambda: model(0.01),
    r"migration has no source": lambda: dme.predict(model(dme.Migration(0.1)), [1]),
    r"has no source, but infinitely many": lambda: model(dme.Migration(0.1), INFINITE),
    r"need the source's `trait_mean`": lambda: model(FLOW, INFINITE),
    r"is for infinitely many loci": lambda: model(dme.Migration(0.1, trait_mean=2)),
    r"has 3 entries, but the loci have 2 effects": lambda: model(
        dme.Migration(frequency=[0.1] * 3), loci=dme.Loci([1, 2])
    ),
    r"2 Migrations. Several sources": lambda: model([FLOW, FLOW]),
    r"rows or names. Several sources": lambda: dme.Migration(frequency=[[0.1, 0.2], [0.3, 0.4]]),
    r"matrix. Exchange in both directions": lambda: dme.Migration([[0, 0.1], [0.1, 0]]),
    r"`back_rate`. Exchange in both": lambda: dme.Migration(0.1, back_rate=0.1),
    r"named a line. Exchange in both": lambda: dme.Migration(0.1, frequency="north"),
    r"several sources in one lineage": lambda: as_lines(
        {"old": model(FLOW), "new": branch(dme.Migration(0.1, frequency=0.6))}
    ),
    r"can have no `pulses`": lambda: dme.Equilibrium(
        model(dme.Migration(0.1, pulses={1: 0.1}, frequency=0.5)).forces
    ),
    r"haploid has no heterozygotes": lambda: model(overdominance=0.1, ploidy=1),
    r"cannot be inbred": lambda: model(ploidy=1, inbreeding=0.5),
    r"ploidy is 4": lambda: model(ploidy=4),
    r"inbreeding is 1.2, but must be": lambda: model(inbreeding=1.2),
    r"`ploidy` or `inbreeding` differs": lambda: as_lines(
        {"old": model(), "new": branch(None, ploidy=1)}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_free_numbers_have_plain_names():
    pulses = {dme.Free(20): dme.Free(0.3), 5: 0.1}
    flow = dme.Migration(dme.Free(0.01), pulses=pulses, frequency=dme.Free(0.5))
    leaves = leaves_of(model(flow, inbreeding=dme.Free(0.5)))
    assert [str(leaf.path) for leaf in leaves if is_free(leaf.value)] == [
        "migration.rate",
        "migration.pulses",
        "migration.pulses.at",
        "migration.frequency",
        "inbreeding",
    ]


def test_a_branch_has_its_ancestors_pulses_until_the_split():
    old = model(dme.Migration(0.1, pulses={5: 0.1, 10: 0.2}, frequency=0.5), ploidy=1)
    new = branch(dme.Migration(pulses={2: 0.3, 10: 0.4}, frequency=0.5))
    whole = lineage(as_lines({"old": old, "new": new}), "new")
    timeline = Timeline.of(whole)
    at, shares = map(np.asarray, timeline.pulses)
    assert_allclose([at[shares > 0], shares[shares > 0]], [[5, 10], [0.1, 0.4]])
    assert_allclose(timeline([9.5, 10.5]).migration, [0.1, 0])
    assert whole.ploidy == 1
