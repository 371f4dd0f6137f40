"""Example 2 at 101 times, against the peers. `moments` gets its fastest settings within 5e-3."""

import itertools
from functools import partial

import numpy as np
import peers
from timing import TAU, Timing, around_example_2, describe_machine, dme, example_2, timed

ALLOWED = 5e-3
MEMBERS = 10_000
MODEL, TIMES = example_2(), 1000 * TAU


def curves(result: dme.Prediction) -> peers.Curves:
    return np.stack([result.trait_mean, result.heterozygosity])


def fastest(candidates: dict[str, partial], truth: np.ndarray) -> tuple[str, partial]:
    """The settings that are quickest, of those that are accurate enough."""
    accurate = {
        name: run for name, run in candidates.items() if abs(run() - truth).max() <= ALLOWED
    }
    return min(accurate.items(), key=lambda item: timed(item[1], 0, 2).warm)


def moments_settings() -> dict[str, partial]:
    """The start is made beforehand, and not counted."""
    work = (np.diff(TAU), np.full(100, 2.0), 0.1)
    return {
        f"moments, sample of {size}, dt_fac {dt_fac}": partial(
            peers.by_moments, peers.stationary_spectrum(peers.BEFORE, size), *work, dt_fac
        )
        for size, dt_fac in itertools.product((6, 10, 20), (0.1, 0.5, 1.0))
    }


def against_dadi() -> None:
    model = dme.Model(
        dme.Forces.scaled(population_size=500, N_selection=1), dme.Averages(0.5, 1 / 3)
    )
    ours = timed(lambda: dme.predict(model, TIMES, method="diffusion").heterozygosity)
    settings = itertools.product((10, 20, 40), (1e-3, 3e-3, 1e-2, 3e-2, 1e-1))
    name, run = fastest(
        {
            f"{n} points, timescale {s}": partial(peers.heterozygosity_by_dadi, TAU, n, s)
            for n, s in settings
        },
        ours.result,
    )
    theirs = timed(run)
    print(
        f"\nWithout mutation, dadi ({name}) takes {1e3 * theirs.warm:.3g} ms and the exact "
        f"diffusion {1e3 * ours.warm:.3g} ms: {theirs.warm / ours.warm:.0f} times faster."
    )


def main() -> None:
    describe_machine()
    truth = curves(dme.predict(MODEL, TIMES, method=dme.Diffusion(nodes=32)))
    peer_name, peer_run = fastest(moments_settings(), truth)
    rows: list[tuple[str, Timing, int, float, float]] = []

    def add(name: str, run: partial, members: int = 1, read: object = None) -> None:
        # The peer is timed beside each row, so that a busy spell slows both.
        timing, peer = timed(run, 1.5), timed(peer_run, 0)
        result = read(timing.result) if callable(read) else timing.result
        rows.append((name, timing, members, abs(result - truth).max(), peer.warm))

    add(peer_name, peer_run)
    add("Transition matrix, 2N = 1000", partial(peers.by_matrix, TAU))
    add("General MaxEnt in NumPy and SciPy", partial(peers.by_scipy, TAU))
    for method, check in (("general", False), ("general", True), ("diffusion", False)):
        options, label = {"method": method, "check": check}, method + ", checked" * check
        add(f"`predict`, {label}", partial(dme.predict, MODEL, TIMES, **options), read=curves)
        run = partial(dme.sweep, MODEL, TIMES, around_example_2(MEMBERS), **options)
        add(
            f"`sweep`, {label}, each member",
            run,
            MEMBERS,
            lambda all: curves(all.isel(N_selection=-1, four_N_mutation=0)),
        )
    print("| | Error | First call (s) | Warm (ms) | Times faster |\n|---|---|---|---|---|")
    for name, (first, warm, _), members, error, peer in rows:
        ratio = 1 if name == peer_name else peer / warm * members
        shown = f"{ratio:,.1f}" if ratio < 10 else f"{ratio:,.0f}"
        print(f"| {name} | {error:.0e} | {first:.1f} | {1e3 * warm / members:.3g} | {shown} |")
    against_dadi()


if __name__ == "__main__":
    main()
