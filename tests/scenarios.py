"""Models that several test files share, so that they share compiled programs too."""

import numpy as np

import dme_jax as dme

N = 500
TIMES = 2 * N * np.array([0, 0.1, 0.5, 2, 10])
LONG = np.r_[0, np.geomspace(1, 60 * 2 * N, 200)]
BEFORE, AFTER = (-1, 4, 0.5), (1, 0, 0.1)


def scaled(selection, overdominance, mutation, back_mutation=None):
    return dme.Forces.scaled(
        population_size=N,
        N_selection=selection,
        N_overdominance=overdominance,
        four_N_mutation=mutation,
        four_N_back_mutation=back_mutation,
    )


def switch(before=BEFORE, after=AFTER, loci=None):
    """A sudden change of (Nβ, Nh, 4Nμ) at equilibrium. The default is the paper's Example 2."""
    return dme.Model(scaled(*after), dme.Equilibrium(scaled(*before)), loci)
