"""The sections of a fit's report, in order."""

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ... import __version__
from ..._errors import SolveError, cause_of, recording
from ..._inference.results.result import Fit
from ..._model.numbers import as_whole
from ..text import FilePath
from ..writing import atomic_write, require_writable
from .data import describe_data
from .document import Code, Heading, Items, Part, Picture, Table, render, template_for
from .methods import Bootstrap, describe_methods, interval_kinds
from .model import describe_model, describe_values
from .repeat import describe_repeating

_MOST_RESIDUALS, _LARGEST = 120, 20  # Beyond the first, only so many of the largest are listed.
_HEADINGS = {"standard_error": "Standard error", "lower": "Lower 95%", "upper": "Upper 95%"}
_SYMBOLS = {
    "V_A": "the additive genetic variance at the start",
    "G": "the matrix of additive variances and covariances",
    "h2": "the heritability at the start",
    "r_A": "a genetic correlation",
    "N": "the effective size",
    "beta": "the selection gradient",
    "S": "the strength of stabilising selection",
    "age": "in generations before the last sample",
    "share": "that of new mutations",
    "limit": "the mean at which the line would settle",
    "half_life": "the generations that it takes to go half of the way",
}


class Run(NamedTuple):
    """What was done around a fit, which the `Fit` does not hold.

    Attributes:
        warnings: Those of reading the data, and of further intervals.
        profile: The table of `Fit.profile`.
        bootstrap: That of `Fit.bootstrap`.
        sampling: Its arguments.
        reading: The lines of the reader's summary.
        command: The command that made the fit.
        model_file: The text of its model file.
    """

    warnings: Sequence[str] = ()
    profile: pd.DataFrame | None = None
    bootstrap: pd.DataFrame | None = None
    sampling: Bootstrap | None = None
    reading: Sequence[str] = ()
    command: str = ""
    model_file: str = ""


def _table(frame: pd.DataFrame, index: str = "") -> Table:
    columns: dict[str, Any] = {index: frame.index.tolist()} if index else {}
    for name, column in frame.items():
        plain = str(name).replace("_", " ")
        columns[_HEADINGS.get(str(name), plain[:1].upper() + plain[1:])] = column.tolist()
    return Table(columns)


def _estimates(fit: Fit, run: Run) -> list[Part]:
    names = fit._objective.unknowns.short_names
    table, kinds = fit._with_knots().set_axis(names), interval_kinds(fit)
    parts: list[Part] = [_table(table.assign(interval=kinds) if any(kinds) else table, "Parameter")]
    parts.append(
        f"The log-likelihood is {fit.log_likelihood:.2f}, and AIC is {fit.aic:.2f}, with "
        f"{round(fit.effective_parameters, 1):g} as the effective number of parameters."
    )
    for heading, own in {"Profile likelihood": run.profile, "Bootstrap": run.bootstrap}.items():
        if own is not None:
            parts += [Heading(heading, 3), _table(own.set_axis(names), "Parameter")]
    if not (derived := fit._derived_to_show()).empty:
        symbols = {word for name in derived.index for word in re.findall(r"\w+", name)}
        key = [
            f"{symbol} is {meaning}." for symbol, meaning in _SYMBOLS.items() if symbol in symbols
        ]
        key = " ".join([*key, "Errors are by the delta method."])
        parts += [Heading("Derived quantities", 3), _table(derived, "Name"), key]
    return parts


def _picture(draw: Callable[[], Figure], caption: str) -> Part:
    try:
        figure, png = draw(), io.BytesIO()
    except (ValueError, SolveError) as error:
        return f"A figure could not be drawn. {cause_of(error)}"
    figure.savefig(png, format="png", dpi=150)
    plt.close(figure)
    return Picture(png.getvalue(), caption)


def _figures(fit: Fit) -> list[Part]:
    spec, parts = fit._objective.spec, []
    if spec.observations:
        caption = (
            "The data and the fitted model. Forces that were estimated, change or differ between "
            "lines are drawn beneath. Bands are pointwise."
        )
        parts.append(_picture(fit.plot, caption))
    if spec.observations and len(spec.traits) > 1:
        caption = "The first two traits together. The ellipses show their genetic covariance G."
        parts.append(_picture(fit.plot_plane, caption))
    if spec.spectra:
        caption = (
            "Each spectrum, observed and fitted, above its Pearson residuals. Any fitted history "
            "and effects follow, with pointwise 95% bands."
        )
        parts.append(_picture(fit.plot_spectra, caption))
    return parts


def _residuals(fit: Fit) -> list[Part]:
    table, (chi_square, freedom, p_value) = fit.residuals, fit.goodness_of_fit
    if not np.isfinite(table["whitened"]).any():
        return ["These data have no residuals."]
    text = "If the model is right, the whitened residuals are independent and standard normal."
    if np.isfinite(p_value):
        text += (
            f" Their squares sum to {chi_square:.4g}, on {round(freedom, 1):g} degrees of freedom "
            f"(chi-square test, p = {p_value:.2g})."
        )
    elif fit._procedure.blocks:
        text = "Linkage correlates the residuals, so their sum of squares is not tested."
    parts: list[Part] = [text]
    if fit._objective.spec.observations:
        parts.append(_picture(fit.plot_residuals, "The whitened residuals against time."))
        parts.append("Fitted values are expectations over all populations, before any drift.")
    if len(table) > _MOST_RESIDUALS:
        parts.append(f"These are the {_LARGEST} largest of {len(table):,}.")
        table = table.iloc[np.argsort(-abs(table["whitened"].to_numpy()))[:_LARGEST]]
    return [*parts, _table(table.rename(columns={"time": "generation"}))]


def _versions(fit: Fit, run: Run) -> list[Part]:
    versions = (f"{k.replace('_', '-')} {x}" for k, x in fit._procedure.versions.items())
    seed = "The fit needs no seed: the same model and data give the same estimates."
    if run.sampling:
        seed = f"The bootstrap's seed was {run.sampling[1]}. The fit itself needs none."
    text = f"Fitted with {', '.join(versions)}. Reported by dme-jax {__version__}."
    parts: list[Part] = [f"{text} {seed}"]
    if run.command:
        parts += ["The fit was made from the author's own files, by this command and model file."]
        parts += [Code(run.command, "sh"), Code(run.model_file, "toml")]
    return parts


def write_report(fit: Fit, path: FilePath, run: Run) -> None:
    template, name, messages = template_for(path), Path(path).stem, [*fit.warnings, *run.warnings]
    with recording(messages):
        estimates, figures, residuals = _estimates(fit, run), _figures(fit), _residuals(fit)
    messages, spec = list(dict.fromkeys(messages)), fit._objective.spec
    further = run.profile is not None, run.sampling
    outcome = "converged" if fit.converged else "DID NOT CONVERGE, so do not rely on it"
    count = f"{len(messages) or 'no'} warning{'s' * (len(messages) != 1)}"
    parts = [
        f"The fit {outcome}. It gave {count}.",
        *[Items(messages, are_warnings=True)] * bool(messages),
        Heading("Estimates"),
        *estimates,
        *[Heading("Notes", 3), Items(fit.notes)] * bool(fit.notes),
        Heading("Figures"),
        *figures,
        Heading("Data"),
        *describe_data(spec),
        *[Heading("How they were read", 3), Items(run.reading)] * bool(run.reading),
        Heading("Model"),
        *describe_model(spec),
        *describe_values(spec, fit._objective.unknowns),
        Heading("Residuals"),
        *residuals,
        Heading("Methods"),
        *describe_methods(fit, *further),
        Heading("Repeating the fit"),
        *describe_repeating(fit, name, *further),
        Heading("Versions and seed"),
        *_versions(fit, run),
    ]
    text = render(f"Report of a fit: {name}", parts, template)
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def report(fit: Fit, path: FilePath, profile: bool, samples: int | None, seed: int | None) -> None:
    """`Fit.report`."""
    template_for(path)
    require_writable(path)
    if seed is not None and samples is None:
        raise ValueError(
            "seed is for the bootstrap. Give `bootstrap` its samples, or leave it out."
        )
    run = Run(messages := [])
    with recording(messages):
        if samples is not None:
            seed = int(np.random.default_rng().integers(10**9)) if seed is None else seed
            samples, seed = as_whole("bootstrap", samples, 2), as_whole("seed", seed, 0)
            run = run._replace(
                bootstrap=fit.bootstrap(samples, seed=seed), sampling=(samples, seed)
            )
        run = run._replace(profile=fit.profile() if profile else None)
    write_report(fit, path, run)
