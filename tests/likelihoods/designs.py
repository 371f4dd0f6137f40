"""A small experiment for each process of drift, with gaps in its values."""

import math

import numpy as np

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.specification import specify

TRAITS = ("a", "b")
G = np.array([[1.0, 0.4], [0.4, 0.8]])
TIMES = np.array([0, 2, 3, 3, 6, 9, 10, 14.0])
LATER = np.array([5, 6, 8, 11, 14, 15.0])
LAST = np.array([9, 10, 13.0])


def means_and_covariance(models, data):
    """Those that the likelihood takes for related lines, by line, then time, then quantity."""
    (family,) = Objective(specify(models, data), dme.Diffusion()).likelihood.terms[0].families
    density = family.density_at(np.zeros(0))
    order = np.argsort(density.index)
    return density.moments.means[density.index[order]], density.covariance[np.ix_(order, order)]


def series(times, seed, centre=0.0, size=1.0):
    rng = np.random.default_rng(seed)
    values = centre + size * 0.3 * rng.standard_normal(len(times)).cumsum()
    values[rng.integers(len(times))] = np.nan
    return values


def means(times, seed, **options):
    errors = {"trait_mean": 0.2}
    return dme.Observations(times, series(times, seed), standard_errors=errors, **options)


def both(times, seed):
    values = {trait: series(times, seed + 10 * i) for i, trait in enumerate(TRAITS)}
    errors = {"trait_mean": dict.fromkeys(TRAITS, 0.2)}
    return dme.Observations(
        times, values, standard_errors=errors, error_correlations=[[1, 0.3], [0.3, 1]]
    )


def tree(start, forces, data, loci=None, **options):
    """A stock, a branch and its twin, a branch of that, and an earlier branch named last."""
    models = {
        "stock": dme.Model(forces(0), start, *([loci] if loci else []), **options),
        "up": dme.Model(forces(1), dme.Branch("stock", at=5)),
        "twin": dme.Model(forces(-1), dme.Branch("stock", at=5)),
        "relaxed": dme.Model(forces(0), dme.Branch("up", at=8)),
        "z": dme.Model(forces(1), dme.Branch("stock", at=2.5)),
    }
    times = {"stock": TIMES, "up": LATER, "twin": LATER, "relaxed": LAST, "z": LAST}
    return models, {name: data(own, i) for i, (name, own) in enumerate(times.items())}


def diffusion():
    forces = dme.Forces(
        population_size=Free(30.0), selection=dme.Steps([Free(0.05), -0.02], [Free(7.5)])
    )
    model = dme.Model(forces, dme.Frequency(0.4), dme.Loci([0.5, -0.2], [4, 6]))
    data = dme.Observations(
        TIMES,
        series(TIMES, 0),
        frequency=series(TIMES, 1, 0.4, 0.1),
        heterozygosity=series(TIMES, 2, 0.44, 0.03),
        sample_sizes=40,
        standard_errors={"trait_mean": 0.2, "heterozygosity": 0.02},
        replicates=2,
    )
    return model, data, {}


def diffusion_with_branches():
    size, gradients = Free(30.0), {0: 0, 1: Free(0.05), -1: -0.05}

    def forces(sign):
        return dme.Forces(population_size=size, selection=gradients[sign])

    return *tree(dme.Frequency(0.4), forces, means, dme.Loci([0.5], [8])), {}


def stabilizing():
    def forces(optimum):
        return dme.Forces(population_size=size, stabilizing=0.1, optimum=optimum, mutation=0.002)

    size, loci = Free(30.0), dme.Loci([[0.5, 0.1], [-0.1, 0.4]], [4, 6])
    start = dme.Equilibrium(dme.Forces(population_size=30, stabilizing=0.1, mutation=0.002))
    models = {
        "stock": dme.Model(forces(0), start, loci, traits=TRAITS),
        "moved": dme.Model(forces({"a": Free(0.5)}), dme.Branch("stock", at=5)),
    }
    return models, {"stock": both(TIMES, 0), "moved": both(LATER, 1)}, {}


def individuals():
    start = dme.Variances(additive=Free(1.0), environmental=1.5, loci=20)
    models = {
        "up": dme.Model(dme.Forces(population_size=30, selection=dme.Truncation(0.4)), start),
        "relaxed": dme.Model(dme.Forces(population_size=Free(40.0)), dme.Branch("up", at=5)),
    }
    return models, {"up": means(TIMES, 0), "relaxed": means(LATER, 1)}, {}


def linear_noise():
    before = dme.Forces(population_size=25, selection=-0.01, mutation=0.03)
    forces = dme.Forces(population_size=25, selection=Free(0.02), mutation=Free(0.03))
    model = dme.Model(forces, dme.Equilibrium(before), dme.Loci([0.5], [12]))
    errors = {"trait_mean": 0.2, "U": 1.0}
    data = dme.Observations(
        TIMES, series(TIMES, 0), U=series(TIMES, 1, -20), standard_errors=errors
    )
    return model, data, {"method": "general"}


def lande():
    forces = dme.Forces(population_size=Free(30.0), stabilizing=Free(0.1), optimum=Free(0.5))
    model = dme.Model(forces, dme.Variances(additive=1.0, constant=True))
    return model, means(TIMES, 0), {"extra_variance": {"trait_mean": Free(0.05)}}


def wandering():
    optimum = dme.Wandering(0.5, Free(0.05))
    forces = dme.Forces(population_size=30, stabilizing=Free(0.1), optimum=optimum)
    return dme.Model(forces, dme.Variances(additive=1.0)), means(TIMES, 0), {}


def inflow():
    """A stock under inflow, and a branch that leaves just before a pulse and is then closed."""
    size, strength = Free(30.0), Free(0.05)
    migration = dme.Migration(Free(0.03), pulses={5: Free(0.2)}, trait_mean=2)
    stock = dme.Forces(population_size=size, stabilizing=strength, migration=migration)
    closed = dme.Forces(population_size=size, stabilizing=strength)
    models = {
        "stock": dme.Model(stock, dme.Variances(additive=1.0), inbreeding=0.3),
        "closed": dme.Model(closed, dme.Branch("stock", at=5)),
    }
    return models, {"stock": means(TIMES, 0), "closed": means(LATER, 1)}, {}


def inflow_of_loci():
    migration = dme.Migration(Free(0.03), pulses={Free(4.5): 0.2}, frequency=[0.8, 0.1])
    forces = dme.Forces(population_size=30, selection=Free(0.05), migration=migration)
    loci = dme.Loci([0.5, -0.2], [4, 6])
    data = dme.Observations(TIMES, frequency=series(TIMES, 1, 0.4, 0.1), sample_sizes=40)
    return dme.Model(forces, dme.Frequency(0.4), loci, inbreeding=Free(0.3)), data, {}


def _traits_with_branches(shared):
    size, gradients = Free(30.0), {0: 0, 1: Free(0.05), -1: -0.05}

    def forces(sign):
        return dme.Forces(population_size=size, selection={"a": gradients[sign]})

    lines = tree(dme.Variances(additive=G), forces, both, traits=TRAITS)
    return *lines, {"shared_variance": {"trait_mean": shared}}


def traits_with_branches():
    return _traits_with_branches(Free(0.1 * G))


def contrasts():
    return _traits_with_branches({"a": math.inf, "b": Free(0.1)})


def shared_environment():
    """Three unrelated lines, of which one has a branch and one does not drift."""
    start = dme.Variances(additive=Free(G))
    forces = dme.Forces(population_size=30, selection={"a": Free(0.05)})
    models = dict.fromkeys("xyz", dme.Model(forces, start, traits=TRAITS))
    models["branch"] = dme.Model(dme.Forces(population_size=20), dme.Branch("x", at=5))
    data = {name: both(LATER if name == "branch" else TIMES, i) for i, name in enumerate(models)}
    values, errors = data["z"].trait_mean, {"trait_mean": dict.fromkeys(TRAITS, 0.3)}
    data["z"] = dme.Observations(TIMES, values, standard_errors=errors, replicates=math.inf)
    return models, data, {"shared_variance": {"trait_mean": Free(0.1 * G)}}


def no_drift():
    model = dme.Model(
        dme.Forces(population_size=30, selection=Free(0.05)), dme.Variances(additive=1.0)
    )
    return model, dme.Observations(TIMES, series(TIMES, 0), replicates=math.inf), {}


DESIGNS = (
    diffusion,
    diffusion_with_branches,
    stabilizing,
    individuals,
    linear_noise,
    lande,
    wandering,
    inflow,
    inflow_of_loci,
    traits_with_branches,
    contrasts,
    shared_environment,
    no_drift,
)
