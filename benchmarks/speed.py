"""Example 2 at 101 times, against the peers. `moments` gets its fastest settings within 5e-3.

Only sweeps are given as a multiple of its speed, since nobody waits for one warm call.
With `--ratios` it runs only `moments` and the two unchecked sweeps.
"""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import peers
from timing import TAU, around_example_2, describe_machine, dme, example_2, in_turns, time_calls

ALLOWED = 5e-3
MEMBERS = 10_000
MODEL, TIMES = example_2(), 1000 * TAU


def curves(result: dme.Prediction) -> peers.Curves:
    return np.stack([result.trait_mean, result.heterozygosity])


def example_of(sweep: Any) -> peers.Curves:
    return curves(sweep.isel(N_selection=-1, four_N_mutation=0))


class Row(NamedTuple):
    run: Callable[[], Any]
    read: Callable[[Any], peers.Curves] = np.asarray
    members: int = 1


def fastest(candidates: dict[str, partial], truth: np.ndarray) -> tuple[str, partial]:
    """The settings that are quickest, of those that are accurate enough."""
    accurate = {
        name: run for name, run in candidates.items() if abs(run() - truth).max() <= ALLOWED
    }
    return min(accurate.items(), key=lambda item: time_calls(item[1], 0, 2).warm)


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
    ours = time_calls(lambda: dme.predict(model, TIMES, method="diffusion").heterozygosity)
    settings = itertools.product((10, 20, 40), (1e-3, 3e-3, 1e-2, 3e-2, 1e-1))
    name, run = fastest(
        {
            f"{n} points, timescale {s}": partial(peers.heterozygosity_by_dadi, TAU, n, s)
            for n, s in settings
        },
        ours.result,
    )
    theirs = time_calls(run)
    print(
        f"\nWithout mutation, dadi ({name}) takes {1e3 * theirs.warm:.3g} ms and the exact "
        f"diffusion {1e3 * ours.warm:.3g} ms."
    )


def main() -> None:
    describe_machine()
    truth = curves(dme.predict(MODEL, TIMES, method=dme.Diffusion(nodes=32)))
    peer_name, peer_run = fastest(moments_settings(), truth)
    rows = {
        peer_name: Row(peer_run),
        "Transition matrix, 2N = 1000": Row(partial(peers.by_matrix, TAU)),
        "General MaxEnt in NumPy and SciPy": Row(partial(peers.by_scipy, TAU)),
    }
    for method, check in (("general", False), ("general", True), ("diffusion", False)):
        options, label = {"method": method, "check": check}, method + ", checked" * check
        rows[f"`predict`, {label}"] = Row(partial(dme.predict, MODEL, TIMES, **options), curves)
        for precision in ("double", "single")[: 2 - check]:
            grid, name = around_example_2(MEMBERS), label + ", single" * (precision == "single")
            run = partial(dme.sweep, MODEL, TIMES, grid, precision=precision, **options)
            rows[f"`sweep`, {name}, each member"] = Row(run, example_of, MEMBERS)
    if only_ratios := "--ratios" in sys.argv:
        wanted = peer_name, *(f"`sweep`, {name}, each member" for name in ("general", "diffusion"))
        rows = {name: rows[name] for name in wanted}
    timings = in_turns({name: row.run for name, row in rows.items()})
    print("| | Error | First call (s) | Warm (ms) | Times faster |\n|---|---|---|---|---|")
    for name, (first, warm, result) in timings.items():
        error, warm = abs(rows[name].read(result) - truth).max(), warm / rows[name].members
        ratio = timings[peer_name].warm / warm
        shown = f"{ratio:,.0f}" if rows[name].members > 1 else ""
        print(f"| {name} | {error:.0e} | {first:.1f} | {1e3 * warm:.3g} | {shown} |")
    for name, timing in timings.items():
        if "single" in name:
            print(f"{name}: a rounding error of {timing.result.rounding_error:.0e}")
    if not only_ratios:
        against_dadi()


if __name__ == "__main__":
    main()
