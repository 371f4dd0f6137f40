"""The work of each command, once its flags are parsed."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer

from .._errors import ApproximationWarning, FitWarning
from .._files.data import read_data
from .._files.models.model_file import ModelFile, read_model_file
from .._files.models.run_settings import read_sweep, read_times
from .._methods.interface import Method
from .._methods.registry import as_method, method_from_dict, with_solver
from .._model.model import Model
from .._model.observations import Observations
from .console import FAILED, cluster, progress, say
from .outputs import Outputs
from .values import named_numbers, numbers

_MOST_ROWS = 5_000_000


def _single(file: ModelFile, times: str | None) -> tuple[Model, np.ndarray]:
    """The one model and the times, for a command that runs a model forwards."""
    if not isinstance(file.model, Model):
        raise ValueError("The model file has [lines], which only `dme fit` takes. Give one model.")
    chosen = file.times if times is None else read_times(numbers("--times", times))
    if chosen is None:
        raise ValueError(
            "No times are given. Add --times 0:100:11, or put "
            "times = { start = 0, stop = 100, count = 11 } at the top of the model file."
        )
    return file.model, chosen


class MethodFlags(NamedTuple):
    """What the command line says of the method. It overrides the model file."""

    method: str | None = None
    solver: str | None = None

    def chosen(self, file: ModelFile) -> Method:
        method = (
            as_method(self.method) if self.method else method_from_dict(file.method or "general")
        )
        return with_solver(method, self.solver) if self.solver else method


def predict(
    path: Path, times: str | None, flags: MethodFlags, check: bool, outputs: Outputs
) -> None:
    from .._prediction.predict import predict

    file = read_model_file(path)
    arguments, chosen = _single(file, times), flags.chosen(file)
    outputs.check(path)
    with progress("Predicting"):
        result = predict(*arguments, method=chosen, check=check)
    if result.errors:
        errors = ", ".join(f"{error:.1%} in {name}" for name, error in result.errors.items())
        say(f"The {result.method} method differs from the exact diffusion by {errors}.")
    if result.reduction_error:
        say(f"Reducing the loci to classes adds an error of about {result.reduction_error:.0e}.")
    outputs.write(result.to_dataframe(), result.plot)


def simulate(
    path: Path, times: str | None, errors: list[str] | None, outputs: Outputs, **options: Any
) -> None:
    from .._simulation.simulate import simulate

    arguments = _single(read_model_file(path), times)
    noise = {name: np.squeeze(x) for name, x in named_numbers("--standard-error", errors).items()}
    outputs.check(path)
    if options["seed"] is None:
        options["seed"] = int(np.random.default_rng().integers(10**9))
        say(f"The seed is {options['seed']}.")
    with progress("Simulating") as report:
        result = simulate(*arguments, standard_errors=noise, progress=report, **options)
    outputs.write(result.to_dataframe())


def sweep(
    path: Path,
    times: str | None,
    flags: MethodFlags,
    vary: list[str] | None,
    scheduler: str | None,
    outputs: Outputs,
    **options: Any,
) -> None:
    from .._sweeps.plot import plot_sweep
    from .._sweeps.sweep import sweep

    file = read_model_file(path)
    (model, chosen), grid = (
        _single(file, times),
        file.sweep | read_sweep(named_numbers("--vary", vary)),
    )
    if not grid:
        raise ValueError("Nothing is swept. Add --vary selection=0:0.01:11, or a table [sweep].")
    store = outputs.table if outputs.table and outputs.table.suffix == ".zarr" else None
    outputs = (outputs._replace(table=None) if store else outputs).check(path)
    rows = np.prod([x.size for x in grid.values()], dtype=float) * chosen.size
    if store is None and rows > _MOST_ROWS:
        raise ValueError(
            f"The table would have {rows:,.0f} rows. Write it with --output NAME.zarr."
        )
    if outputs.picture and len(grid) > 2:
        raise ValueError(f"--plot shows one or two swept numbers, but there are {len(grid)}.")
    with cluster(scheduler) as client, progress("Sweeping") as report:
        options |= {"method": flags.chosen(file), "store": store, "client": client}
        dataset = sweep(model, chosen, grid, progress=report, **options)
    ok = dataset["ok"].to_numpy()
    say(f"Solved {ok.sum():,} of {ok.size:,} members." + ("" if ok.all() else " See `cause`."))
    shown = (options["keep"] or ["trait_mean"])[0]
    table = None if store else dataset.to_dataframe(dim_order=[*grid, "time"])
    outputs.write(table, lambda: plot_sweep(dataset, shown))
    if store:
        say(f"Wrote {store}.")


def _read(
    path: Path, data: Path, options: dict[str, Any], outputs: Outputs
) -> tuple[ModelFile, Any]:
    file = read_model_file(path)
    outputs.check(path, data)
    with progress("Reading"):
        series, summary = read_data(
            data, **(file.data | {k: v for k, v in options.items() if v is not None})
        )
    say(summary)
    return file, series


def fit(
    path: Path,
    data: Path,
    data_options: dict[str, Any],
    outputs: Outputs,
    flags: MethodFlags,
    *,
    refine: bool | None = None,
    optimizer: str | None = None,
    profile: bool = False,
    bootstrap: int | None = None,
    seed: int | None = None,
) -> None:
    from .._inference.fit import fit

    file, series = _read(path, data, data_options, outputs)
    if not isinstance(series, Observations | dict):
        raise ValueError("The data hold a series for each site. Add --each to fit every one alone.")
    flagged = {"refine": refine, "optimizer": optimizer}
    options = file.fit | {name: value for name, value in flagged.items() if value is not None}
    with progress("Fitting"), warnings.catch_warnings():
        for category in (FitWarning, ApproximationWarning):  # The summary shows them.
            warnings.simplefilter("ignore", category)
        result = fit(file.model, series, method=flags.chosen(file), **options)
    say(result)
    table, slow = result.parameters, profile or bootstrap
    # The fit is written before the slow intervals begin, so that stopping them loses only them.
    outputs.write(None if slow and not outputs.table else table, result.plot, result)
    try:
        if profile:
            with progress("Profiling") as report:
                ends = result.profile(progress=report)[["lower", "upper"]]
            table = table.join(ends.add_prefix("profile_"))
        if bootstrap:
            with progress("Bootstrapping") as report:
                sampled = result.bootstrap(bootstrap, seed=seed, progress=report)
            table = table.join(sampled.drop(columns="estimate").add_prefix("bootstrap_"))
    finally:
        if slow:
            Outputs(outputs.table).write(table)
    if not result.converged:
        raise typer.Exit(FAILED)


def fit_each(
    path: Path, data: Path, data_options: dict[str, Any], outputs: Outputs, scheduler: str | None
) -> None:
    from .._inference.scan import fit_each

    file, series = _read(path, data, data_options, outputs)
    if isinstance(series, Observations) or not isinstance(file.model, Model):
        raise ValueError(
            "--each needs one model and many series. Add --per-site, or name the column that tells "
            "the series apart with --line."
        )
    if (
        file.fit.get("hold_covariance")
        or file.fit.get("optimizer")
        or method_from_dict(file.method or "diffusion").name != "diffusion"
    ):
        raise ValueError(
            "--each uses the exact diffusion in full. "
            "Remove `method`, `optimizer` and `hold_covariance` from the model file."
        )
    with cluster(scheduler) as client, progress("Fitting") as report:
        extra = file.fit.get("extra_variance")
        table = fit_each(file.model, series, extra_variance=extra, client=client, progress=report)
    outputs.write(table)
