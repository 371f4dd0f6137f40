"""Independent answers, from NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, sparse


def wright(selection, overdominance, mutation, back_mutation, own=lambda p: 0):
    """Mean p − q and 2pq at equilibrium, given Nβ, Nh, 4Nμ, 4Nν and a further log density."""

    def integral(f):
        def integrand(p):
            fitness = 2 * selection * (2 * p - 1) + 4 * overdominance * p * (1 - p) + own(p)
            return f(p) * np.exp(fitness - 2 * abs(selection))

        powers = (mutation - 1, back_mutation - 1)
        return integrate.quad(
            integrand, 0, 1, weight="alg", wvar=powers, epsabs=1e-14, epsrel=1e-10
        )[0]

    total = integral(lambda p: 1)
    return integral(lambda p: 2 * p - 1) / total, integral(lambda p: 2 * p * (1 - p)) / total


def diffusion(velocity, size, p0, times, cells=400):
    """Mean p − q and 2pq from p0, by finite differences on two grids and extrapolation.

    `velocity(t, p)` is the mean change in a generation, and `size(t)` is N.
    """

    def on_grid(cells):
        p = np.linspace(0, 1, cells + 1)

        def generator(t, _=None):
            drift, advection = p * (1 - p) / (4 * size(t)) * cells**2, velocity(t, p) * cells / 2
            up, down = drift + advection, drift - advection
            up[0], down[0], up[-1], down[-1] = 2 * advection[0], 0, 0, -2 * advection[-1]
            return sparse.diags([up[:-1], -up - down, down[1:]], [-1, 0, 1], format="csc")

        start = np.eye(cells + 1)[round(p0 * cells)]
        masses = integrate.solve_ivp(
            lambda t, y: generator(t) @ y,
            (0, max(times)),
            start,
            "BDF",
            times,
            jac=generator,
            rtol=1e-9,
            atol=1e-12,
        ).y
        return np.stack([2 * p - 1, 2 * p * (1 - p)]) @ masses

    return (4 * on_grid(2 * cells) - on_grid(cells)) / 3


def populations(rng, count, size, effects, p0, times, selection):
    """Frequencies in Wright–Fisher populations, as (times, populations, loci).

    `selection(t, trait_means)` gives the gradient in generation t.
    """
    p, saved = np.full((count, len(effects)), float(p0)), []
    for t in range(max(times) + 1):
        if t in times:
            saved.append(p)
        gradient = np.reshape(selection(t, (2 * p - 1) @ effects), (-1, 1))
        p = rng.binomial(2 * size, p + gradient * effects * p * (1 - p)) / (2 * size)
    return np.array(saved)
