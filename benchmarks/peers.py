"""Example 2 by other means: moments, dadi, SciPy on the same ODE, and the transition matrix.

Each returns the mean of p − q and of 2pq at the times τ = t / 2N, which are evenly spaced from 0.
"""

import numpy as np
from jaxtyping import Float
from scipy import integrate, special, stats

Times = Float[np.ndarray, " times"]
Curves = Float[np.ndarray, "2 times"]

# θ = 2N (β, h, μ, ν).
BEFORE, AFTER = np.array([-2, 8, 0.25, 0.25]), np.array([2, 0, 0.05, 0.05])


def stationary_spectrum(theta: Float[np.ndarray, " 4"], size: int) -> Float[np.ndarray, " size+1"]:
    """The chance of each count in a sample from Wright's density."""
    x, w = special.roots_jacobi(80, 2 * theta[3] - 1, 2 * theta[2] - 1)
    p = (1 + x) / 2
    w = w * np.exp(theta[0] * x + theta[1] * 2 * p * (1 - p))
    return stats.binom.pmf(np.arange(size + 1)[:, None], size, p) @ w / w.sum()


def by_moments(
    start: Float[np.ndarray, " size+1"],
    lengths: Times,
    gammas: Times,
    mutation: float,
    dt_fac: float,
) -> Curves:
    """One call for each interval, with `gammas` = 2Nβ in it and `mutation` = 4Nμ."""
    import moments

    spectrum, size = moments.Spectrum(start, mask_corners=False), start.size - 1
    rates = {"finite_genome": True, "theta_fd": mutation, "theta_bd": mutation}
    spectra = [start]
    for length, gamma in zip(lengths, gammas, strict=True):
        spectrum.integrate([1], length, gamma=gamma, h=0.5, dt_fac=dt_fac, **rates)
        spectra.append(spectrum.data.copy())
    k = np.arange(size + 1)
    return np.stack([2 * k / size - 1, 2 * k * (size - k) / (size * (size - 1))]) @ np.transpose(
        spectra
    )


def by_matrix(tau: Times, copies: int = 1000) -> Curves:
    """The Wright–Fisher matrix, raised to the generations between two times."""
    p = np.arange(copies + 1) / copies

    def matrix(theta: Float[np.ndarray, " 4"]) -> Float[np.ndarray, "states states"]:
        change = (
            p * (1 - p) * (theta[0] + theta[1] * (1 - 2 * p)) + theta[2] * (1 - p) - theta[3] * p
        )
        return stats.binom.pmf(np.arange(copies + 1), copies, (p + change / copies)[:, None])

    balance = (matrix(BEFORE) - np.eye(copies + 1)).T
    balance[0] = 1
    masses = [np.linalg.solve(balance, np.eye(copies + 1)[0])]
    leap = np.linalg.matrix_power(matrix(AFTER), round(tau[1] * copies))
    for _ in tau[1:]:
        masses.append(masses[-1] @ leap)
    return np.stack([2 * p - 1, 2 * p * (1 - p)]) @ np.transpose(masses)


def by_scipy(tau: Times, epsilon: float = 1e-3) -> Curves:
    """The general method's ODE in NumPy, under LSODA."""
    (x, w), (u, v) = special.roots_legendre(48), special.roots_legendre(3)
    reach, layer = np.log((1 - epsilon) / epsilon), epsilon * (u + 1) / 2
    p = np.r_[layer, special.expit(reach * x), 1 - layer]
    weights = np.r_[v / 2 / (1 - layer), reach * w, v / 2 / (1 - layer)]
    ends, inner = np.stack([p < epsilon, p > 1 - epsilon]), np.maximum([p, 1 - p], epsilon)
    a = np.vstack([2 * p - 1, 2 * p * (1 - p), 2 * np.log(inner)])
    jacobian = np.vstack([2 + 0 * p, 2 - 4 * p, [[2], [-2]] * ~ends / inner])

    def masses(theta: Float[np.ndarray, " 4"]) -> Float[np.ndarray, " nodes"]:
        unscaled = weights * np.exp(theta @ a - np.log(2 * theta[2:]) @ ends)
        return unscaled / unscaled.sum()

    def change(_: float, y: Float[np.ndarray, " 4"]) -> Float[np.ndarray, " 4"]:
        theta = np.r_[y[:2], np.exp(y[2:])]
        mass = masses(theta)
        centred = (a - (a @ mass)[:, None]) * mass
        susceptibility = centred @ a.T
        susceptibility[:, 2:] = susceptibility[:, 2:] * theta[2:] - centred @ ends.T
        response = (jacobian * mass * inner.prod(axis=0) / 2) @ jacobian.T
        return np.linalg.solve(susceptibility, response @ (AFTER - theta))

    start = np.r_[BEFORE[:2], np.log(BEFORE[2:])]
    path = integrate.solve_ivp(change, (0, tau[-1]), start, "LSODA", tau, rtol=1e-5, atol=1e-5).y.T
    return a[:2] @ np.transpose([masses(np.r_[y[:2], np.exp(y[2:])]) for y in path])


def heterozygosity_by_dadi(tau: Times, points: int, timescale: float) -> Times:
    """Nβ = 1 with no mutation, from the uniform density. dadi has no reversible mutation."""
    import dadi

    dadi.Integration.timescale_factor = timescale
    grid = dadi.Numerics.default_grid(points)
    densities = [np.ones(points)]
    for length in np.diff(tau):
        densities.append(dadi.Integration.one_pop(densities[-1], grid, length, gamma=2, theta0=0))
    return np.trapezoid(2 * grid * (1 - grid) * np.array(densities), grid)
