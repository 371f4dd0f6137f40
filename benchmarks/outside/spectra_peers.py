"""The jobs of benchmarks/spectra.py by moments, dadi and fastDFE, in an environment that has them.

Usage: python spectra_peers.py JOB INPUT.json

It prints one line of JSON. `warm` is the job's processor time once everything is imported.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np


def by_moments(
    epochs: list, gamma: float, before: float, h: float, n: int, step: float = 0.02
) -> np.ndarray:
    import moments

    for solved in n * 2 ** np.arange(6):  # Strong selection is stable only in a large sample.
        steady = moments.LinearSystem_1D.steady_state_1D(solved, gamma=before, h=h)
        spectrum = moments.Spectrum(steady)
        for size, span in epochs:
            spectrum.integrate([size], span, gamma=gamma, h=h, dt_fac=step)
        if (abs(np.asarray(spectrum)[1:-1]) < 10).all():
            return np.asarray(spectrum.project([n]) if solved > n else spectrum)[1:-1]
    raise RuntimeError(f"moments is unstable at gamma = {gamma:g}")


def by_dadi(epochs: list, gamma: float, before: float, h: float, n: int) -> np.ndarray:
    import dadi

    def on_grid(_: None, sizes: list[int], points: int) -> np.ndarray:
        grid = dadi.Numerics.default_grid(points)
        density = dadi.PhiManip.phi_1D(grid, gamma=before, h=h)
        for size, span in epochs:
            density = dadi.Integration.one_pop(density, grid, span, size, gamma=gamma, h=h)
        return dadi.Spectrum.from_phi(density, sizes, [grid])

    dadi.Integration.timescale_factor = 1e-4
    return np.asarray(dadi.Numerics.make_extrap_func(on_grid)(None, [n], [600, 800, 1000]))[1:-1]


def spectra(cases: list[dict]) -> dict:
    return {
        "moments": [by_moments(**case, step=1e-3).tolist() for case in cases],
        "dadi": [by_dadi(**case).tolist() for case in cases],
    }


def mende(data: dict) -> dict:
    """The history, and then each distribution from 61 stored spectra, as in moments' tutorial."""
    from scipy import optimize, stats

    counts = {name: np.array(row)[1:-1] for name, row in data["counts"].items()}
    n = len(counts["syn"]) + 1

    def loss(expected: np.ndarray, share: float, name: str) -> float:
        expected = (1 - share) * expected + share * expected[::-1]
        if name == "syn":
            expected = expected * counts[name].sum() / expected.sum()
        return float(expected.sum() - counts[name] @ np.log(np.maximum(expected, 1e-12)))

    def search(function: Callable, guess: list[float]) -> np.ndarray:
        found = optimize.minimize(
            lambda x: function(*np.exp(x)),
            np.log(guess),
            method="L-BFGS-B",
            bounds=[(x - 6, x + 3) for x in np.log(guess)],
            options={"ftol": 1e-13},
        )
        return np.exp(found.x)

    size, age, _ = search(
        lambda size, age, share: loss(by_moments([(size, age)], 0, 0, 0.5, n), share, "syn"),
        [2, 0.25, 0.01],
    )
    gammas = np.r_[0, np.logspace(-4, 3, 61)]
    stored = np.array([by_moments([(size, age)], -g, -g, 0.5, n) for g in gammas])
    theta, estimates = counts["syn"].sum() / stored[0].sum(), [size, age]

    def mixed(shape: float, scale: float) -> np.ndarray:
        effects, inner = stats.gamma(shape, scale=scale), gammas[1:]
        # Beyond the strongest, a spectrum falls as 1/γ.
        tail = inner[-1] * np.logspace(0, 4, 41)
        beyond = np.trapezoid(effects.pdf(tail) * inner[-1], np.log(tail))
        within = np.trapezoid(effects.pdf(inner) * inner * stored[1:].T, np.log(inner))
        return effects.cdf(inner[0]) * stored[0] + within + beyond * stored[-1]

    for name in ("mis", "lof"):
        rate = theta * data["rates"][name] / data["rates"]["syn"]
        estimates += search(
            lambda shape, scale, share, name=name, rate=rate: loss(
                rate * mixed(shape, scale), share, name
            ),
            [0.2, 1000, 0.01],
        )[:2].tolist()
    return {"estimates": estimates}


def distortion(data: dict) -> dict:
    """A gamma distribution from ten starts, and 100 bootstraps: fastDFE's defaults, on one core."""
    import fastdfe

    inference = fastdfe.BaseInference(
        sfs_neut=fastdfe.Spectrum(data["counts"]["neutral"]),
        sfs_sel=fastdfe.Spectrum(data["counts"]["selected"]),
        fixed_params={"all": {"h": 0.5, "p_b": 0, "S_b": 1, "eps": 0}},
        parallelize=False,
    )
    inference.run()
    assert len(inference.bootstraps) == 100
    return {"estimates": [-inference.params_mle["S_d"], inference.params_mle["b"]]}


if __name__ == "__main__":
    job, path = sys.argv[1:]
    for module in {"mende": ["moments", "scipy.stats"], "distortion": ["fastdfe"]}.get(job, []):
        __import__(module)
    with open(path) as file:
        given = json.load(file)
    start = time.process_time()
    result = {"spectra": spectra, "mende": mende, "distortion": distortion}[job](given)
    print(json.dumps(result | {"warm": time.process_time() - start}))
