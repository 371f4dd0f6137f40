"""How often 95% intervals hold the truth, and tests reject a true null at 5%, in simulations.

Usage: python benchmarks/intervals.py [--experiments N] [--method NAME] [DESIGN ...]

The experiments are Wright–Fisher populations. Each design has its own number of them, and its own
methods. An estimate with no ordinary interval, or a fit that does not converge, counts as a miss.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
import dme_jax as dme
from dme_jax import Free

Outcomes = dict[str, float]
Designs = dict[Callable[[int, str], Outcomes], tuple[int, tuple[str, ...]]]
TIMES = np.arange(10, 101, 10)
NOISE = {"trait_mean": 0.5}


def trait(size: Any = 100, **forces: Any) -> dme.Model:
    """50 loci of effect 1, which start at a frequency of 0.3."""
    return dme.Model(
        dme.Forces(population_size=size, **forces), dme.Frequency(0.3), dme.Loci([1], [50])
    )


def means(
    model: dme.Model, seed: int, times: np.ndarray = TIMES, **options: Any
) -> dme.Observations:
    options = {"observe": ["trait_mean"], "standard_errors": NOISE} | options
    return dme.simulate(model, times, seed=seed, **options)


def coverage(result: dme.Fit, truth: dict[str, float]) -> Outcomes:
    rows = result.parameters
    ordinary = np.isfinite(rows["standard_error"]) & result.converged
    return {
        name: ordinary[name] and rows.lower[name] <= x <= rows.upper[name]
        for name, x in truth.items()
    }


def constant(seed: int, method: str) -> Outcomes:
    data = means(trait(selection=0.01), seed)
    return coverage(dme.fit(trait(selection=Free(0.0)), data, method=method), {"selection": 0.01})


def steps(seed: int, method: str) -> Outcomes:
    data = means(trait(selection=dme.Steps([0.02, -0.02], [45])), seed)
    result = dme.fit(
        trait(selection=dme.Steps(Free([0.0, 0.0]), Free([30.0]))), data, method=method
    )
    return coverage(result, {"selection[0]": 0.02, "selection[1]": -0.02, "selection.at[0]": 45})


def size(seed: int, method: str) -> Outcomes:
    data = means(trait(), seed, observe=["heterozygosity"], standard_errors=None, replicates=4)
    return coverage(dme.fit(trait(Free(300.0)), data, method=method), {"population_size": 100})


def locus(size: int, selection: Any, p: Any) -> dme.Model:
    return dme.Model(dme.Forces(population_size=size, selection=selection), dme.Frequency(p))


def counts(seed: int, method: str, size: int = 1000) -> Outcomes:
    data = dme.simulate(locus(size, 0.02, 0.3), np.arange(0, 61, 10), seed=seed, sample_size=100)
    result = dme.fit(locus(size, Free(0.0), Free(0.5)), data, method=method)
    return coverage(result, {"selection": 0.02, "start.frequency": 0.3})


def counts_strong_drift(seed: int, method: str) -> Outcomes:
    return counts(seed, method, size=300)


def bootstrap(seed: int, method: str) -> Outcomes:
    result = dme.fit(trait(selection=Free(0.0)), means(trait(selection=0.01), seed), method=method)
    row = result.bootstrap(100, seed=seed).iloc[0]
    return {"selection": row.lower <= 0.01 <= row.upper}


def rejection(null: Any, alternative: dme.Fit, seed: int) -> Outcomes:
    """With 19 simulations, a p-value of 0.05 is an exact test at that level."""
    test = dme.likelihood_ratio_test(null, alternative, samples=19, seed=seed)
    return {"rejected": test.p_value <= 0.05}


def test_selection(seed: int, method: str) -> Outcomes:
    result = dme.fit(trait(selection=Free(0.0)), means(trait(), seed), method=method)
    return rejection(trait(), result, seed)


def against_constant(
    seed: int, method: str, truth: Any, selection: Any, **options: Any
) -> Outcomes:
    data = means(trait(selection=truth), seed)
    null = dme.fit(trait(selection=Free(0.0)), data, method=method)
    return rejection(
        null, dme.fit(trait(selection=selection), data, method=method, **options), seed
    )


def test_curve(seed: int, method: str) -> Outcomes:
    return against_constant(seed, method, 0.01, dme.FreeCurve(6))


def test_switch(seed: int, method: str) -> Outcomes:
    return against_constant(seed, method, 0.01, dme.Steps(Free([0.0, 0.0]), Free([30.0])))


def test_bound(seed: int, method: str) -> Outcomes:
    return against_constant(seed, method, 0.01, Free(0.0), extra_variance={"trait_mean": Free(0.1)})


def test_strong_drift(seed: int, method: str) -> Outcomes:
    data = dme.simulate(locus(300, 0.0, 0.1), np.arange(0, 61, 10), seed=seed, sample_size=100)
    fits = (
        dme.fit(locus(300, s, Free(0.5)), data, method=method) for s in (0.0, Free(0.0, -0.2, 0.2))
    )
    return rejection(*fits, seed)


def power_curve(seed: int, method: str) -> Outcomes:
    return against_constant(seed, method, dme.Steps([0.02, -0.02], [45]), dme.FreeCurve(6))


def wave(t: Any) -> Any:
    return 0.02 * jnp.sin(2 * jnp.pi * t / 100)


def curve(seed: int, method: str) -> Outcomes:
    data, times = means(trait(selection=wave), seed, np.arange(5, 101, 5)), np.arange(0.0, 101)
    band = dme.fit(trait(selection=dme.FreeCurve(10)), data, method=method).curve(
        "selection", times
    )
    truth = np.asarray(wave(times))
    return {"times in the band": np.mean((band.lower <= truth) & (truth <= band.upper))}


def curve_and_variance(seed: int, method: str) -> Outcomes:
    def model(selection: Any, additive: Any) -> dme.Model:
        forces = dme.Forces(population_size=100, selection=selection)
        return dme.Model(forces, dme.Variances(additive=additive, constant=True))

    truth, noise = dme.Steps([0.2, -0.15], [10]), {"trait_mean": 0.05}
    data = means(model(truth, 1), seed, np.arange(1, 21), standard_errors=noise)
    result = dme.fit(model(dme.FreeCurve(6), Free(1.0)), data, method=method)
    band, gradients = result.curve("selection", [4, 16]), np.array([0.2, -0.15])
    inside = np.mean((band.lower <= gradients) & (gradients <= band.upper))
    row = result.parameters.loc["start.additive"]  # Its interval may reach 0.
    is_held = result.converged and row.lower <= 1 <= row.upper < np.inf
    return {"start.additive": is_held, "gradients in the band": inside}


def curves_of(seed: int, method: str, names: tuple[str, ...]) -> Outcomes:
    """Curves of these forces, fitted to the mean and the heterozygosity of 100 populations."""
    knots, times = np.linspace(0, 3000, 4), np.linspace(0, 3000, 31)
    true = {
        "selection": dme.Spline([2e-3, 3e-3, -2e-3, -1e-3], at=knots),
        "overdominance": dme.Spline([0, 4e-3, 6e-3, 0], at=knots),
        "mutation": dme.Spline([5e-4, 3e-4, 5e-4, 1e-3], at=knots, log=True),
    }

    def model(curves: dict[str, Any]) -> dme.Model:
        steady = {"population_size": 500, "mutation": 5e-4}
        forces = dme.Forces(**steady | {name: curves[name] for name in names})
        return dme.Model(forces, dme.Equilibrium(dme.Forces(**steady)), dme.Loci(1, 100))

    observe = ["trait_mean", "heterozygosity"]
    data = dme.simulate(model(true), times, replicates=100, observe=observe, seed=seed)
    free = {name: dme.FreeCurve(6, initial=5e-4 * (name == "mutation")) for name in names}
    result = dme.fit(model(free), data, method=method)
    outcomes = {"warned": any("cannot tell a change" in one for one in result.warnings)}
    for name in names:
        band, truth = result.curve(name, times), np.asarray(true[name](times))
        outcomes[name] = np.mean((band.lower <= truth) & (truth <= band.upper))
    return outcomes


def two_curves(seed: int, method: str) -> Outcomes:
    return curves_of(seed, method, ("selection", "mutation"))


def three_curves(seed: int, method: str) -> Outcomes:
    return curves_of(seed, method, ("selection", "overdominance", "mutation"))


def optimum(seed: int, method: str) -> Outcomes:
    def model(strength: Any, best: Any) -> dme.Model:
        forces = dme.Forces(population_size=200, stabilizing=strength, optimum=best)
        return dme.Model(forces, dme.Frequency(0.5), dme.Loci([0.14], [100]))

    data = means(model(0.05, 2), seed, np.arange(5, 101, 5), standard_errors={"trait_mean": 0.05})
    result = dme.fit(model(Free(0.02), Free(1.0)), data, method=method)
    return coverage(result, {"stabilizing": 0.05, "optimum": 2})


BOTH, EXACT = ("general", "diffusion"), ("diffusion",)
DESIGNS: Designs = {
    constant: (300, BOTH),
    steps: (300, BOTH),
    size: (300, BOTH),
    counts: (300, BOTH),
    counts_strong_drift: (300, EXACT),
    curve: (300, EXACT),
    curve_and_variance: (300, EXACT),
    two_curves: (100, EXACT),
    three_curves: (60, EXACT),
    optimum: (300, EXACT),
    bootstrap: (200, EXACT),
    test_selection: (300, BOTH),
    test_curve: (200, EXACT),
    test_switch: (200, EXACT),
    test_bound: (200, EXACT),
    test_strong_drift: (200, EXACT),
    power_curve: (20, EXACT),
}


def rows(design: Callable[[int, str], Outcomes], experiments: int, method: str) -> Iterator[str]:
    outcomes = [design(seed, method) for seed in range(experiments)]
    for name in outcomes[0]:
        share = np.mean([outcome[name] for outcome in outcomes])
        yield f"| {design.__name__} | {method} | {name} | {experiments} | {share:.1%} |"


def main(description: str | None, designs: Designs) -> None:
    named = {design.__name__: design for design in designs}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("designs", nargs="*", default=list(named))
    parser.add_argument("--experiments", type=int)
    parser.add_argument("--method")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dme.FitWarning)
    warnings.simplefilter("ignore", dme.ApproximationWarning)
    print("| Design | Method | Quantity | Experiments | Share |\n|---|---|---|---|---|")
    for design in map(named.__getitem__, options.designs):
        experiments, methods = designs[design]
        for method in [options.method] if options.method else methods:
            print(*rows(design, options.experiments or experiments, method), sep="\n", flush=True)


if __name__ == "__main__":
    main(__doc__, DESIGNS)
