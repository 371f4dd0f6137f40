"""Fossil series, fitted here and by the R packages paleoTS and evoTS in the same run.

Usage: python benchmarks/fossils.py [stickleback_spines.csv] [--only MODEL ...]

Install the peers in R, with install.packages(c("paleoTS", "evoTS")). Without them only our side
runs. With V_A = 1 and a unit of time as a generation, `selection` is their `mstep`, `stabilizing`
is `alpha`, and 1 / `population_size` is `vstep`.
"""

import argparse
import math
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from timing import describe_machine

import dme_jax as dme
from dme_jax import Free, Steps

SHIFT = 20  # The samples before a change of mode.
PULL = 1e4  # Stabilising selection that brings the mean to its optimum between two samples.
FILTERED = ("walk, walk", "tracking optimum")  # paleoTS has these only as Kalman filters.


class Case(NamedTuple):
    model: dme.Model
    extra: Any = None
    lead: float = 0.0  # How long before the first sample the model starts.


def cases(series: pd.DataFrame) -> dict[str, Case]:
    """Our model for each of the peers'. A `Free` is named as their parameter is."""
    times, means = series["tt"].to_numpy(), series["mm"].to_numpy()
    end, last, step = times[-1], times[SHIFT - 1], np.diff(times).min()
    between = [last + step / 2]
    rate = np.diff(means).var() / np.diff(times).mean()

    def level(name: str, guess: float = means.mean()) -> Free:
        return Free(guess, name=name)

    def size(name: str = "vstep") -> Free:
        return Free(1 / rate, name=f"1/{name}")

    def model(start: Any, population_size: Any = math.inf, **forces: Any) -> dme.Model:
        given = dme.Forces(population_size=population_size, **forces)
        return dme.Model(given, dme.Variances(additive=1, constant=True), initial_trait_mean=start)

    anc, theta, trend = level("anc", means[0]), level("theta"), Free(0.0, name="mstep")
    alpha, omega = Free(10 / end, name="alpha"), Free(means.var() / 2, name="omega")
    drift_later, drift_first = Steps([math.inf, size()], [last]), Steps([size(), math.inf], [last])
    scatter_first, scatter_later = Steps([omega, 0], between), Steps([0, omega], between)
    settling = {"stabilizing": Steps([0, PULL], [last]), "optimum": theta}
    theta_1, target = level("theta1"), level("theta_OU")
    omegas = [Free(means.var() / 2, name=f"omega{i}") for i in (1, 2)]
    wander = Free(rate, name="vstep.opt")
    changing = model(anc, dme.Ramp([size(), size("last vstep")], [0, end], log=True))

    def tracking(covariate: pd.Series) -> dme.Tracking:
        measured = Steps(covariate.to_numpy(), at=times[:-1] + 1)
        return dme.Tracking(measured, Free(0.0, name="b1"), level("b0"))

    # The filters make the ancestor as uncertain as the first sample, as a unit of drift can.
    prior = series["nn"].iloc[0] / series["vv"].iloc[0]
    return {
        "random walk": Case(model(anc, size())),
        "trend": Case(model(anc, size(), selection=trend)),
        "stasis": Case(model(theta), omega),
        "strict stasis": Case(model(theta)),
        "optimum": Case(model(anc, size(), stabilizing=alpha, optimum=theta)),
        "covariate": Case(
            model(0, stabilizing=PULL, optimum=tracking(series["z"])),
            Free(means.var() / 2, name="evar"),
            lead=1,
        ),
        "punctuation": Case(
            model(theta_1, stabilizing=PULL, optimum=Steps([theta_1, level("theta2")], [last])),
            Steps(omegas, between),
        ),
        "stasis, walk": Case(model(theta, drift_later), scatter_first),
        "stasis, trend": Case(
            model(theta, drift_later, selection=Steps([0, trend], [last])), scatter_first
        ),
        "walk, stasis": Case(model(anc, drift_first, **settling), scatter_later),
        "trend, stasis": Case(
            model(anc, drift_first, selection=Steps([trend, 0], [last]), **settling), scatter_later
        ),
        "walk, walk": Case(
            model(anc, Steps([prior, size("vstep1"), size("vstep2")], [1, last + 1])), lead=1
        ),
        "tracking optimum": Case(
            model(
                anc,
                Steps([prior, size()], [1]),
                stabilizing=Steps([0, alpha], [1]),
                optimum=tracking(series["z"] - series["z"].mean()),
            ),
            lead=1,
        ),
        # evoTS starts a second mode at its own first sample, and paleoTS at the one before.
        "stasis, optimum": Case(
            model(
                level("theta_st"),
                Steps([math.inf, size()], [times[SHIFT]]),
                stabilizing=Steps([0, alpha], [times[SHIFT]]),
                optimum=target,
            ),
            scatter_first,
        ),
        "optimum, stasis": Case(
            model(anc, drift_first, stabilizing=Steps([alpha, PULL], [last]), optimum=target),
            scatter_later,
        ),
        # evoTS starts its second walk afresh from the ancestor.
        "walk, fresh walk": Case(
            model(
                anc,
                Steps([size("vstep1"), math.inf, size("vstep2")], times[SHIFT - 1 : SHIFT + 1]),
                stabilizing=Steps([0, PULL, 0], times[SHIFT - 1 : SHIFT + 1]),
                optimum=anc,
            )
        ),
        "wandering optimum": Case(
            model(
                level("anc/theta.0", means[0]),
                size("vstep.trait"),
                stabilizing=alpha,
                optimum=dme.Wandering(means[0], wander),
            )
        ),
        "wandering, free start": Case(
            model(
                anc,
                size("vstep.trait"),
                stabilizing=alpha,
                optimum=dme.Wandering(level("theta.0", means[0]), wander),
            )
        ),
        "accelerating": Case(changing),
        "decelerating": Case(changing),
    }


def simulate_series(name: str, count: int = 60) -> pd.DataFrame:
    """A series of the named kind, at uneven times, from small steps that use none of our code."""
    rng = np.random.default_rng(1)
    times = np.r_[0, np.cumsum(rng.integers(2, 9, count - 1))] / 10
    z, sizes = np.sin(times / 2) + 0.3 * rng.standard_normal(count), rng.integers(15, 60, count)
    modes = name.split(", ") if "wandering" not in name else ["wandering"]
    mean, optimum, means = 1.0, 1.0, []
    for i, gap in enumerate(np.diff(times, prepend=0)):
        mode, dt = modes[-1 if i >= SHIFT else 0], gap / 50
        growth = {"accelerating": 0.12, "decelerating": -0.12}.get(mode, 0)
        variance = 0.01 * np.exp(growth * (times[i] - times[-1] / 2))
        variance *= 4 if modes[0] == "walk" and i >= SHIFT else 1
        for _ in range(50):
            optimum += rng.normal(0, (0.1 * dt) ** 0.5)
            aims = {"optimum": 2.0, "tracking optimum": 1 + 0.5 * z[i], "wandering": optimum}
            change = 0.1 if mode == "trend" else 0.5 * (aims.get(mode, mean) - mean)
            if mode not in ("stasis", "strict stasis", "covariate", "punctuation"):
                mean += change * dt + rng.normal(0, (variance * dt) ** 0.5)
        shift = {"covariate": 0.3 * z[i], "punctuation": 0.5 * (i >= SHIFT)}.get(mode, 0)
        scatter = 0.1 * (mode in ("stasis", "covariate", "punctuation"))
        means.append(mean + shift + rng.normal(0, (scatter**2 + 0.04 / sizes[i]) ** 0.5))
    return pd.DataFrame({"tt": times, "mm": means, "vv": 0.04, "nn": sizes, "z": z})


def sticklebacks(path: Path) -> pd.DataFrame:
    """The record after 4,400 years, with the pooled variance for samples of fewer than five."""
    table = pd.read_csv(path).query("tt > 4.4 and nn > 0")
    pooled = np.average(table["vv"], weights=table["nn"] - 1)
    variances = np.where(table["nn"] < 5, pooled, table["vv"])
    return table.assign(tt=table["tt"] - table["tt"].min(), vv=variances, z=0.0)


def ours(series: pd.DataFrame, name: str) -> dme.Fit:
    model, extra, lead = cases(series)[name]
    errors = {"trait_mean": np.sqrt(series["vv"] / series["nn"])}
    observed = dme.Observations(series["tt"] + lead, series["mm"], standard_errors=errors)
    return dme.fit(model, observed, extra_variance=None if extra is None else {"trait_mean": extra})


def theirs(series: pd.DataFrame, name: str) -> dict[str, float] | str:
    """The peer's log-likelihood, K, AICc and estimates, or why there are none."""
    if shutil.which("Rscript") is None:
        return "R is not installed"
    with tempfile.TemporaryDirectory() as folder:
        series.to_csv(path := Path(folder, "series.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, str(SHIFT), name]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return " ".join(done.stderr.split())[:120]
    pairs = [line.split("\t") for line in done.stdout.splitlines()]
    keys = [key for key, _ in pairs]
    return {
        key + str(keys[: i + 1].count(key)) * (keys.count(key) > 1): float(value)
        for i, (key, value) in enumerate(pairs)
    }


def largest_shift(result: dme.Fit, peer: dict[str, float], end: float) -> float:
    """The largest difference between their estimates and ours, in our standard errors."""
    if "r" in peer:
        peer = peer | {"last vstep": peer["vstep"] * math.exp(peer["r"] * end)}
    peer = peer | {f"1/{name}": 1 / value for name, value in peer.items() if value}
    rows = result.parameters
    return (
        abs(rows["estimate"] - [peer[name] for name in rows.index]) / rows["standard_error"]
    ).max()


def compare_with_peer(series: pd.DataFrame, name: str) -> dict[str, Any]:
    start = time.perf_counter()
    result = ours(series, name)
    seconds, peer = time.perf_counter() - start, theirs(series, name)
    row = {"model": name, "log-likelihood": result.log_likelihood, "first s": seconds}
    if isinstance(peer, str):
        print(f"{name}: no peer ({peer})")
        return row
    constant = len(series) / 2 * math.log(2 * math.pi) * (name in FILTERED)  # They leave it out.
    row |= {
        "above the peer's": result.log_likelihood - (peer["logL"] - constant),
        "estimates, in s.e.": largest_shift(result, peer, series["tt"].max()),
    }
    if peer["K"] == len(result.parameters):  # Otherwise they count the time of the shift.
        aicc = dme.compare({"fit": result, "again": result})["aicc"].iloc[0]
        row["AICc above"] = aicc - (peer["AICc"] + 2 * constant)
    return row


def report(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).set_index("model").rename_axis(None)
    formats = {"first s": "{:.1f}".format}
    print(title, table.to_string(float_format="{:.4f}".format, formatters=formats), "", sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sticklebacks", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+", default=list(cases(simulate_series("trend"))))
    options = parser.parse_args()
    warnings.simplefilter("ignore", dme.FitWarning)
    warnings.simplefilter("ignore", dme.ApproximationWarning)  # A unit of time is no generation.
    describe_machine()
    if options.sticklebacks:
        spines = sticklebacks(options.sticklebacks)
        wanted = ("random walk", "trend", "stasis", "optimum", "wandering optimum")
        if chosen := [name for name in options.only if name in wanted]:
            report("Sticklebacks", [compare_with_peer(spines, name) for name in chosen])
    report("Simulated", [compare_with_peer(simulate_series(name), name) for name in options.only])
