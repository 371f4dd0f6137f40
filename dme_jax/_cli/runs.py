"""The work of each command, once its flags are parsed."""

import contextlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import typer

from .._errors import ApproximationWarning, FitWarning, recording
from .._files.models.model_file import ModelFile, read_model_file
from .._files.models.run_settings import read_fit_options, read_sweep, read_times
from .._methods.interface import Method
from .._methods.registry import as_method, method_from_dict, with_solver
from .._model.data.observations import Observations, labels_of
from .._model.model import Model
from .._plots.choices import choose_lines
from .console import FAILED, cluster, progress, say
from .lines import stack_lines, with_differentials, with_times
from .outputs import Outputs, PlotFlags, of_plane
from .traits import by_pair, by_trait, plane_traits, trait_coordinates, traits_of
from .values import matrix_entries, named_numbers, named_variances, numbers

_MOST_ROWS = 5_000_000
_ANNOUNCE_ABOVE = 10  # Seconds.
_WHOLE = PlotFlags()


class RunArguments(NamedTuple):
    """The arguments that `predict`, `simulate` and `sweep` share."""

    path: Path
    times: str | None = None
    data: Path | None = None  # The table from which the model takes its columns.

    def read(self, outputs: Outputs) -> tuple[ModelFile, np.ndarray]:
        """The model file and the times, once the outputs are checked."""
        file = read_model_file(self.path, self.data)
        times = file.times if self.times is None else read_times(numbers("--times", self.times))
        if times is None:
            raise ValueError(
                "No times are given. Add --times 0:100:11, or put "
                "times = { start = 0, stop = 100, count = 11 } at the top of the model file."
            )
        if self.data and not file.notes:
            raise ValueError("--data is given, but the model takes no column. Leave it out.")
        outputs.check(self.path, self.data, *file.dataset.other_files)
        for note in dict.fromkeys(file.notes):
            say(note)
        return file, times


class MethodFlags(NamedTuple):
    """The flags --method and --solver, which override the model file."""

    method: str | None = None
    solver: str | None = None

    def resolve(self, file: ModelFile) -> Method:
        method = (
            as_method(self.method) if self.method else method_from_dict(file.method or "general")
        )
        return with_solver(method, self.solver) if self.solver else method


def predict(
    run: RunArguments,
    flags: MethodFlags,
    check: bool,
    outputs: Outputs,
    plane: str | None = None,
    figure: PlotFlags = _WHOLE,
) -> None:
    from .._prediction.predict import predict
    from .._prediction.result import plot_in_plane, plot_lines

    file, times = run.read(outputs)
    pair = plane_traits(traits_of(file.model), plane, outputs)
    choices = figure.check(outputs, file.data.get("log"))
    lines = choose_lines(
        [*file.model] if isinstance(file.model, dict) else [""], choices.pop("lines", None)
    )
    with progress("Predicting"):
        result: Any = predict(file.model, times, method=flags.resolve(file), check=check)
    drawn = {name: result[name] if name else result for name in lines}
    for name, line in result.items() if isinstance(result, dict) else [("", result)]:
        who = name and f"Line {name!r}: "
        if line.errors:
            errors = ", ".join(f"{error:.1%} in {name}" for name, error in line.errors.items())
            say(f"{who}The {line.method} method differs from the exact diffusion by {errors}.")
        if error := line.reduction_error:
            say(f"{who}Reducing the loci to classes adds an error of about {error:.0e}.")
    outputs.write(
        stack_lines(result, lambda line: line.to_dataframe()),
        lambda: plot_lines(drawn, **choices),
        responses=lambda: stack_lines(result, lambda line: line.responses()),
        plane=lambda: plot_in_plane(drawn, *pair, **of_plane(choices)),
    )


def seed_or_new(seed: int | None) -> int:
    if seed is None:
        seed = int(np.random.default_rng().integers(10**9))
        say(f"The seed is {seed}.")
    return seed


def errors_of_measurement(
    file: ModelFile, errors: list[str] | None, correlations: list[str] | None
) -> dict[str, Any]:
    """The arguments of `simulate` that --standard-error and --error-correlation give."""
    noise = {name: np.squeeze(x) for name, x in named_numbers("--standard-error", errors).items()}
    noise, flag = by_trait("--standard-error", noise), "--error-correlation"
    pairs = by_pair(flag, matrix_entries(flag, correlations), traits_of(file.model))
    return {"standard_errors": noise, "error_correlations": pairs}


def simulate(
    run: RunArguments,
    errors: list[str] | None,
    correlations: list[str] | None,
    shared: list[str] | None,
    outputs: Outputs,
    max_hours: float,
    **options: Any,
) -> None:
    from .._simulation.budget import format_duration, time_limit
    from .._simulation.simulate import simulate

    file, times = run.read(outputs)
    options |= errors_of_measurement(file, errors, correlations)
    options |= with_variances({}, shared_variance=shared)
    if options["spectrum"]:  # A flag that was not given leaves an empty table.
        options = {name: None if x == {} else x for name, x in options.items()}
    if not max_hours > 0:
        raise ValueError(f"--max-hours is {max_hours:g}. Give a number above 0, or inf.")
    options["seed"] = seed_or_new(options["seed"])
    with time_limit(max_hours, "--max-hours") as budget, progress("Simulating") as report:

        def on_progress(done: int, total: int) -> None:
            # Every line is planned before any runs, so the first report knows the whole cost.
            if (seconds := budget.take()) > _ANNOUNCE_ABOVE:
                say(f"This will take roughly {format_duration(seconds)}.")
            report(done, total)

        result = simulate(file.model, times, progress=on_progress, **options)
    outputs.write(stack_lines(result, with_times if options["spectrum"] else with_differentials))


def with_variances(options: dict[str, Any], **flags: list[str] | None) -> dict[str, Any]:
    """The options, with each variance that a flag gives in place of their own."""
    options = dict(options)
    for option, entries in flags.items():
        flag, values = "--" + option.replace("_", "-"), {}
        for entry, node in named_variances(flag, entries).items():
            name = entry.partition(".")[0]
            values[entry] = read_fit_options({option: {name: node}})[option][name]
        for name, value in by_trait(flag, values).items():
            old = options.get(option, {}).get(name)
            value = old | value if isinstance(old, dict) and isinstance(value, dict) else value
            options[option] = options.get(option, {}) | {name: value}
    return options


def sweep(
    run: RunArguments,
    flags: MethodFlags,
    vary: list[str] | None,
    scheduler: str | None,
    outputs: Outputs,
    plot_line: str | None,
    plot_trait: str | None,
    **options: Any,
) -> None:
    from .._sweeps.plot import plot_sweep
    from .._sweeps.sweep import sweep

    store = outputs.table if outputs.table and outputs.table.suffix == ".zarr" else None
    outputs = outputs._replace(table=None) if store else outputs
    file, times = run.read(outputs)
    model, grid = file.model, file.sweep | read_sweep(named_numbers("--vary", vary))
    if not grid:
        raise ValueError("Nothing is swept. Add --vary selection=0:0.01:11, or a table [sweep].")
    rows = np.prod([x.size for x in grid.values()], dtype=float) * times.size
    rows *= 1 if isinstance(model, Model) else len(model)
    traits, kept = traits_of(model), options["keep"] or ["trait_mean", "genetic_variance"]
    rows *= max(len(traits), 1) ** (1 + ("genetic_variance" in kept))
    if store is None and rows > _MOST_ROWS:
        raise ValueError(
            f"The table would have {rows:,.0f} rows. Write it with --output NAME.zarr."
        )
    if outputs.picture and len(grid) > 2:
        raise ValueError(f"--plot shows one or two swept numbers, but there are {len(grid)}.")
    lines = [] if isinstance(model, Model) else list(model)
    if plot_line is not None and not (lines and outputs.picture):
        raise ValueError("--plot-line needs --plot, and a model with [lines]. Leave it out.")
    if lines and outputs.picture and plot_line not in lines:
        raise ValueError(f"--plot shows one line. Give --plot-line one of: {', '.join(lines)}.")
    place = trait_coordinates(traits, plot_trait, kept[0], outputs)
    place |= {"line": plot_line} if lines else {}
    with cluster(scheduler) as client, progress("Sweeping") as report:
        options |= {"method": flags.resolve(file), "store": store, "client": client}
        dataset = sweep(model, times, grid, progress=report, **options)
    ok = dataset["ok"].to_numpy()
    say(f"Solved {ok.sum():,} of {ok.size:,} members." + ("" if ok.all() else " See `cause`."))
    if "rounding_error" in dataset.attrs:
        say(f"Single precision moves a sample of them by up to {dataset.rounding_error:.1e}.")
    order = [*grid, *(x for x in ("line", "time", "trait", "other_trait") if x in dataset.dims)]
    place = {axis: name for axis, name in place.items() if axis in dataset.dims}
    table = None if store else dataset.to_dataframe(dim_order=order)
    outputs.write(table, lambda: plot_sweep(dataset.sel(place), kept[0]))
    if store:
        say(f"Wrote {store}.")


def _reading(file: ModelFile) -> list[str]:
    """The sentences that say what was read."""
    summary = [line.strip() for line in file.dataset.summary]
    return summary + [note for note in dict.fromkeys(file.notes) if note not in "".join(summary)]


def read_with_data(
    path: Path, data: Path, options: dict[str, Any], outputs: Outputs
) -> tuple[ModelFile, Any]:
    with progress("Reading"):
        file = read_model_file(path, data, options)
        outputs.check(path, data, *file.dataset.other_files)
        series = file.dataset.read[0]
    say("\n  ".join(_reading(file)))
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
    likelihood: str | None = None,
    profile: bool = False,
    bootstrap: int | None = None,
    seed: int | None = None,
    plane: str | None = None,
    shared_founders: bool | None = None,
    figure: PlotFlags = _WHOLE,
    command: str = "",
    **variances: list[str] | None,
) -> None:
    from .._files.sites.series import SiteSeries
    from .._inference.fit import fit

    messages: list[str] = []
    with recording(messages, (UserWarning,)) if outputs.report else contextlib.nullcontext():
        file, series = read_with_data(path, data, data_options, outputs)
    if isinstance(series, SiteSeries):
        raise ValueError("The data hold a series for each site. Add --each to fit every one alone.")
    pair = plane_traits(traits_of(file.model), plane, outputs)
    lines = series if isinstance(series, dict) else {"": series}
    logs = (labels_of(x).log for x in lines.values() if isinstance(x, Observations))
    choices = figure.check(outputs, next(logs, None))
    choose_lines([*lines], figure.lines)
    flagged = {"refine": refine, "optimizer": optimizer, "likelihood": likelihood}
    flagged["shared_founders"] = shared_founders
    options = with_variances(file.fit, **variances)
    options.pop("genomic_control", None)  # Like `[null]`, it is for scans alone.
    options |= {name: value for name, value in flagged.items() if value is not None}
    with progress("Fitting"), warnings.catch_warnings():
        for category in (FitWarning, ApproximationWarning):  # The summary shows them.
            warnings.simplefilter("ignore", category)
        result = fit(file.model, series, method=flags.resolve(file), **options)
    say(result)
    table, slow = result.parameters, profile or bootstrap
    # The fit is written before the slow intervals begin, so that stopping them loses only them.
    # Chosen panels follow the rest, since only drawing them shows whether their names are right.
    outputs._replace(picture=None if figure.panels else outputs.picture).write(
        None if slow and not outputs.table else table,
        lambda: result.plot(**choices),
        result,
        responses=result.responses,
        plane=lambda: result.plot_plane(*pair, **of_plane(choices)),
    )
    if figure.panels:
        Outputs(None, outputs.picture).write(None, lambda: result.plot(**choices))
    further = {}
    try:
        with recording(messages):
            if profile:
                with progress("Profiling") as report:
                    further["profile"] = ends = result.profile(progress=report)
                table = table.join(ends[["lower", "upper"]].add_prefix("profile_"))
            if bootstrap:
                further["sampling"] = bootstrap, (seed := seed_or_new(seed))
                with progress("Bootstrapping") as report:
                    sampled = result.bootstrap(bootstrap, seed=seed, progress=report)
                further["bootstrap"] = sampled
                table = table.join(sampled.drop(columns="estimate").add_prefix("bootstrap_"))
    finally:
        if slow:
            Outputs(outputs.table).write(table)
    if outputs.report:
        from .._files.reports.report import Run, write_report

        run = Run(
            messages, reading=_reading(file), command=command, model_file=file.text, **further
        )
        with progress("Reporting"):
            write_report(result, outputs.report, run)
        say(f"Wrote {outputs.report}.")
    if not result.converged:
        raise typer.Exit(FAILED)
