"""Ten steps of selection fitted to 50 trait means, against `moments` under SciPy's L-BFGS-B.

Both minimise the same weighted squares, from a flat guess. `moments` has its fastest settings.
The chi-square shown is that of each estimate under the exact diffusion. The peer's time is as if
every solve were as quick as its best. Then a series of 300 times is fitted beside one of 30.
"""

import math
import time
from functools import partial

import numpy as np
import peers
from scipy import optimize
from timing import describe_machine, dme, in_turns, time_calls

TAU, ERROR = np.linspace(0.1, 5, 50), 0.01
TRUTH = np.sin(np.arange(10))  # Nβ


def model(values: object) -> dme.Model:
    forces = partial(dme.Forces.scaled, population_size=500, four_N_mutation=0.5)
    return dme.Model(
        forces(N_selection=dme.Steps(values, 500 * np.arange(1, 10))),
        dme.Equilibrium(forces()),
        dme.Loci(),
    )


def exact(values: np.ndarray) -> np.ndarray:
    return dme.predict(model(values), 1000 * TAU, method="diffusion").trait_mean


def main() -> None:
    describe_machine()
    data = exact(TRUTH) + ERROR * np.random.default_rng(0).standard_normal(50)
    start = peers.stationary_spectrum(np.array([0, 0, 0.25, 0.25]), 10)

    def squares(curve: np.ndarray) -> float:
        return float(np.sum((curve - data) ** 2) / ERROR**2)

    def peer_loss(values: np.ndarray) -> float:
        return squares(
            peers.by_moments(start, np.full(50, 0.1), 2 * values.repeat(5), 0.5, 1.0)[0, 1:]
        )

    began = time.perf_counter()
    theirs = optimize.minimize(peer_loss, np.zeros(10), method="L-BFGS-B")
    peer = min(
        time.perf_counter() - began, theirs.nfev * time_calls(lambda: peer_loss(theirs.x), 3).warm
    )
    print("| | Chi-square | First call (s) | Warm (s) | Times faster |\n|---|---|---|---|---|")
    print(f"| moments, {theirs.nfev} solves | {squares(exact(theirs.x)):.2f} | | {peer:.3g} | 1 |")
    for method, replicates in (("general", math.inf), ("diffusion", math.inf), ("diffusion", 1e4)):
        observed = dme.Observations(
            1000 * TAU, data, standard_errors={"trait_mean": ERROR}, replicates=replicates
        )
        first, warm, result = time_calls(
            partial(dme.fit, model(dme.Free(np.zeros(10))), observed, method=method), 3
        )
        label = (
            method + ", then exact" * bool(result.notes) + ", with drift" * (replicates < math.inf)
        )
        loss = squares(exact(500 * result.model.forces.selection.values))
        print(f"| `fit`, {label} | {loss:.2f} | {first:.1f} | {warm:.3g} | {peer / warm:.0f} |")


def long_fit(count: int, method: str, *, even: bool) -> partial:
    """One parameter, from the trait means of a population that drifts."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 300, count + 1)[1:] if even else np.sort(rng.uniform(0, 300, count))
    drift = np.cumsum(rng.normal(0, np.sqrt(0.03 * np.diff(times, prepend=0))))
    means = -16 + 0.03 * times + drift + rng.normal(0, 0.5, count)
    forces = dme.Forces(population_size=500, selection=dme.Free(0.0))
    trait = dme.Model(forces, dme.Frequency(0.3), dme.Loci([1], [40]))
    observed = dme.Observations(times, means, standard_errors={"trait_mean": 0.5})
    return partial(dme.fit, trait, observed, method=method)


def long_series() -> None:
    print("\n| Warm (s) | 30 times | 300 times | Ratio |\n|---|---|---|---|")
    for method, even in (("general", True), ("diffusion", True), ("diffusion", False)):
        runs = {str(count): long_fit(count, method, even=even) for count in (30, 300)}
        short, long = (timing.warm for timing in in_turns(runs, 3).values())
        name = method + ", uneven times" * (not even)
        print(f"| {name} | {short:.2g} | {long:.2g} | {long / short:.1f} |")


if __name__ == "__main__":
    main()
    long_series()
