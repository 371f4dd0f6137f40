"""Selection that changes in time, from simulated counts: at one locus, and on a trait of 400.

Usage: python benchmarks/count_curves.py [--bmws PYTHON] [--experiments N] [locus] [trait]

PYTHON is that of an environment with bmws and jax 0.4.25. Without it only our side runs.
"""

import argparse
import time
import warnings

import numpy as np
from counting import Design, chain, dme, outside

LOCUS = Design(10_000, 0.3, np.arange(0, 101, 10), 100)
TRAIT = Design(1000, None, np.arange(0, 61, 10), 100)
LOCI, BLOCK = 400, 5


def reversal(t: np.ndarray) -> np.ndarray:
    return np.where(t < 50, 0.02, -0.02)


def locus(options: argparse.Namespace) -> None:
    """The root mean square error of the curve, over all generations and sites."""
    counts, times = LOCUS.counts(options.experiments or 30, reversal), np.arange(100) + 0.5

    def row(name: str, curves: np.ndarray, seconds: float) -> None:
        error = np.sqrt(np.mean((curves - reversal(times)) ** 2))
        print(f"| {name} | {error:.4f} | {seconds / len(curves):.2g} |", flush=True)

    print("| | Error | Processor time a site (s) |\n|---|---|---|")
    for smoothness in ("auto", 0.1):  # Each side's default, and then a weight that suits the truth.
        start, model = time.process_time(), LOCUS.model(dme.FreeCurve(smoothness=smoothness))
        fits = [dme.fit(model, LOCUS.observations(column)) for column in counts.T]
        curves = np.array([one.curve("selection", times)["estimate"] for one in fits])
        row(f"`FreeCurve`, smoothness {smoothness}", curves, time.process_time() - start)
    for power in (5, 4) if options.bmws else ():
        found = outside(options.bmws, "bmws_curves.py", penalty=10**power, **LOCUS.for_peer(counts))
        row(f"bmws, log10 λ = {power}", found["curves"], found["seconds"])


def trait_coverage(seed: int, linked: bool) -> np.ndarray:
    """Linked loci come in blocks with one history and one effect, but each has its own sample."""
    rng, copies, truth = np.random.default_rng(seed), BLOCK if linked else 1, [0.02, -0.01, 0.0]
    effects = rng.exponential(0.5, LOCI // copies) * rng.choice([-1, 1], LOCI // copies)
    p = chain.frequencies(
        rng, rng.random(effects.size), TRAIT.times, TRAIT.size, lambda t: truth[t // 20] * effects
    )
    counts = rng.binomial(TRAIT.total, p.repeat(copies, axis=1))
    loci = dme.Loci(effects.repeat(copies), blocks=np.arange(LOCI) // BLOCK)
    model = TRAIT.model(dme.Steps(dme.Free([0.0] * 3), [20, 40]), loci)
    rows = dme.fit(model, TRAIT.observations(counts)).parameters
    return np.array([(rows["lower"] <= truth) & (truth <= rows["upper"]), rows["estimate"] - truth])


def trait(options: argparse.Namespace) -> None:
    """Three steps of the gradient: 0.02, −0.01 and 0."""
    print("| Loci | Intervals | Covered | Error |\n|---|---|---|---|")
    for linked, name in enumerate(("Unlinked", f"In blocks of {BLOCK}")):
        found = [trait_coverage(seed, bool(linked)) for seed in range(options.experiments or 50)]
        covered, errors = np.swapaxes(found, 0, 1)
        error = np.sqrt(np.mean(errors**2))
        print(f"| {name} | {covered.size} | {covered.mean():.1%} | {error:.4f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (locus, trait)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--bmws")
    parser.add_argument("--experiments", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", dme.FitWarning)
    for name in given.parts:
        parts[name](given)
