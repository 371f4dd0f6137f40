"""`dme fit --each`: its null model, a population size from the sites themselves, and the scan."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import FitWarning
from .._files.models.model_file import ModelFile
from .._files.models.run_settings import read_null
from .._inference.scans.history import fit_history
from .._inference.scans.history_result import History
from .._inference.scans.scan import fit_each
from .._methods.registry import method_from_dict
from .._model.data.many_sites import ManySites
from .._model.data.observations import Observations
from .._model.forces import Forces
from .._model.model import Model, with_fields
from .._model.numbers import replace_fields
from .console import cluster, progress, say
from .outputs import Outputs, PlotFlags
from .runs import read_with_data, seed_or_new, with_variances
from .values import named_numbers


class ScanFlags(NamedTuple):
    null: list[str] | None
    estimate_size: bool
    likelihood: str | None
    seed: int | None
    store: Path | None
    scheduler: str | None
    genomic_control: bool | None
    shared_founders: bool | None
    per_chromosome: bool


def _with_forces(model: Model, **forces: Any) -> Model:
    return with_fields(model, forces=replace_fields(model.forces, **forces))


def _null_model(model: Model, file: ModelFile, flags: ScanFlags) -> Model | None:
    """The null model, with the forces that --null or `[null]` fixes, or None."""
    flagged = {
        name: np.squeeze(x).tolist() for name, x in named_numbers("--null", flags.null).items()
    }
    fixed = read_null("--null", flagged) or file.null
    given: dict[str, Any] = {"population_size": 1} | fixed
    checked = Forces(**given)
    return (
        _with_forces(model, **{name: getattr(checked, name) for name in fixed}) if fixed else None
    )


def _estimate_history(model: Model, series: Any, **options: Any) -> History:
    """Estimate the free size and migration of `model` from the sites together."""
    if not isinstance(series, ManySites):
        raise ValueError("--estimate-size needs the sites of one file. Add --per-site.")
    with progress("Estimating the history"), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The summary shows them.
        history = fit_history(model, series, **options)
    say(history)
    say("The scan holds the estimates.")
    return history


def _describe_inflation(table: Any) -> str:
    inflation, (lower, upper) = table.attrs["inflation"], table.attrs["inflation_interval"]
    if np.isnan(inflation):
        return "No series can show whether the scan is inflated."
    text = f"The inflation λ is {inflation:.2f}, with a 95% interval of {lower:.2f} to {upper:.2f}."
    if table.attrs["genomic_control"]:
        effect = "has divided the ratios by it" if inflation > 1 else "has nothing to correct"
        text += f" Genomic control {effect}."
    return text


def _picture(table: Any, panels: list[str] | None) -> Any:
    from .._plots.scan_table import plot_scan

    return plot_scan(table, panels=panels)


def scan(
    path: Path,
    data: Path,
    data_options: dict[str, Any],
    outputs: Outputs,
    flags: ScanFlags,
    figure: PlotFlags,
    **variances: list[str] | None,
) -> None:
    file, series = read_with_data(path, data, data_options, outputs)
    model, options = file.model, with_variances(file.fit, **variances)
    if isinstance(series, Observations) or not isinstance(model, Model):
        raise ValueError(
            "--each needs one model and many series. Add --per-site, or name the column that tells "
            "the series apart with --line."
        )
    if (
        options.get("hold_covariance")
        or options.get("optimizer")
        or method_from_dict(file.method or "diffusion").name != "diffusion"
    ):
        raise ValueError(
            "--each uses the exact diffusion in full. "
            "Remove `method`, `optimizer` and `hold_covariance` from the model file."
        )
    if "shared_variance" in options:
        raise ValueError("--each fits every series alone, so none can have a `shared_variance`.")
    null = _null_model(model, file, flags)
    if outputs.picture and null is None:
        raise ValueError("With --each, --plot shows p-values. Add --null selection=0.")
    if figure.check(outputs, None):  # Before the scan, which may be long.
        from .._plots.scans import chosen_panels

        chosen_panels(figure.panels)
    switches = {"genomic_control": flags.genomic_control, "shared_founders": flags.shared_founders}
    options |= {name: value for name, value in switches.items() if value is not None}
    if flags.per_chromosome and not flags.estimate_size:
        raise ValueError("--per-chromosome goes with --estimate-size. Add that, or leave it out.")
    fit_all, shared = fit_each, options.get("shared_founders")
    if flags.estimate_size:
        fit_all = _estimate_history(
            null or model, series, per_chromosome=flags.per_chromosome, shared_founders=shared
        ).scan
    seed = seed_or_new(flags.seed) if null is not None and flags.store is None else flags.seed
    with cluster(flags.scheduler) as client, progress("Fitting") as report:
        table = fit_all(
            model,
            series,
            extra_variance=options.get("extra_variance"),
            likelihood=flags.likelihood or options.get("likelihood", "auto"),
            null=null,
            seed=seed,
            store=flags.store,
            client=client,
            progress=report,
            genomic_control=options.get("genomic_control", False),
            shared_founders=shared,
        )
    if null is not None:
        found, tested = np.sum(table["q_value"] <= 0.05), len(table["p_value"].dropna())
        say(_describe_inflation(table))
        say(f"{found:,} of {tested:,} series have a q-value of at most 0.05.")
        outputs = outputs if tested else outputs._replace(picture=None)
    outputs.write(table, lambda: _picture(table, figure.panels))
