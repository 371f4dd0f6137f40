"""The processor time of whole processes that make one fit, and of later fits in a running one.

The unit is a process that imports jax, diffrax, optax and pandas, and jits one trivial function.
Each process runs several times in turn with the others, and its least time counts.
"""

import sys
import tempfile
import time
from typing import Any

from whole_jobs import UNIT, seconds

ROUNDS = 2


def fit(start: str, rows: int, **forces: Any) -> None:
    """One line's trait means over 100 generations. By default a constant gradient is free."""
    import numpy as np

    import dme_jax as dme

    times, rng = np.linspace(0, 100, rows + 1)[1:], np.random.default_rng(0)
    drift = np.cumsum(rng.normal(0, (16.8 / rows) ** 0.5, rows))
    means = -16 + 0.16 * times + drift + rng.normal(0, 0.5, rows)
    given = dme.Forces(**{"population_size": 100, "selection": dme.Free(0.0)} | forces)
    if start == "loci":
        model = dme.Model(given, dme.Frequency(0.3), dme.Loci([1], [40]))
    else:
        model = dme.Model(given, dme.Variances(additive=16.8), initial_trait_mean=-16)
    dme.fit(model, dme.Observations(times, means, standard_errors={"trait_mean": 0.5}))


def processes() -> None:
    laps = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            unit, first = seconds("-c", UNIT), seconds(__file__, "loci", "10", cache=cache)
            again = seconds(__file__, "loci", "23", cache=cache)
        laps.append([unit, first, again, seconds(__file__, "variances", "10")])
    names = (
        "The unit",
        "A default `fit` of one parameter on 40 loci, with an empty cache",
        "Then on a table of another length, with the disk cache",
        "A fit from `Variances`, with no cache",
    )
    least = [min(column) for column in zip(*laps, strict=True)]
    print("| Process | Processor time (s) | Units |\n|---|---|---|")
    for name, own in zip(names, least, strict=True):
        print(f"| {name} | {own:.1f} | {own / least[0]:.1f} |", flush=True)


def later_fits() -> None:
    import jax
    from timing import dme

    free, programs = dme.Free, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: programs.append(event.endswith("backend_compile_duration"))
    )
    fit("loci", 10)
    cases = {
        "A table of 25 rows": (25, {}),
        "Three steps of selection": (10, {"selection": dme.Steps(free([0.0] * 3), [30, 60])}),
        "A free size too": (10, {"population_size": free(100.0)}),
        "A `Ramp`": (10, {"selection": dme.Ramp(free([0.0, 0.0]), [0, 100])}),
        "Then a `Spline`": (10, {"selection": dme.Spline(free([0.0] * 3), [0, 50, 100])}),
    }
    print("\n| Then, in the same process | Processor time (s) | Programs compiled |\n|---|---|---|")
    for name, (rows, forces) in cases.items():
        start, before = time.process_time(), sum(programs)
        fit("loci", rows, **forces)
        print(f"| {name} | {time.process_time() - start:.2g} | {sum(programs) - before} |")


if __name__ == "__main__":
    if sys.argv[1:]:
        fit(sys.argv[1], int(sys.argv[2]))
    else:
        processes()
        later_fits()
