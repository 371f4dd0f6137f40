"""Drafting a model file of whichever kind suits the data."""

import os
from collections.abc import Callable
from pathlib import Path

from ...._model.genetics.traits import split_key
from ...._model.written.document import FORMAT_VERSION
from ...options.registry import OPTIONS, check_option
from .alleles import draft_frequencies, draft_heterozygosity
from .findings import Findings
from .flags import InitFlags
from .joint import draft_sites
from .migration import set_migration
from .spectra import draft_spectra
from .toml_writer import CommentedToml
from .traits import draft_experiment, draft_series


def _kind(found: Findings) -> tuple[str, Callable[[CommentedToml, Findings, InitFlags], None]]:
    """What the data are, and the function that drafts a model for them."""
    if found.dataset.holds_spectra:
        return "a set of frequency spectra", draft_spectra
    quantities = {split_key(key)[0] for line in found.lines.values() for key in line.quantities}
    if "trait_mean" in quantities and found.columns:
        return "a selection experiment", draft_experiment
    if "trait_mean" in quantities:
        return "a series of trait means", draft_series
    if any(line.loci for line in found.lines.values()):
        return "a series of counts at many sites", draft_sites
    if "frequency" in quantities:
        return "a series of allele frequencies", draft_frequencies
    if "heterozygosity" in quantities:
        return "a series of heterozygosity", draft_heterozygosity
    raise ValueError(
        f"The data hold only {' and '.join(sorted(quantities))}. A first model needs a trait, "
        "frequencies or heterozygosity."
    )


def draft_model(found: Findings, flags: InitFlags, folder: Path) -> CommentedToml:
    """A model file for the data, to be kept in `folder`."""
    kind, draft = _kind(found)
    name = Path(found.dataset.source).name
    file = CommentedToml(f"A model for {name}. `dme fit` estimates each `free` value.")
    file.set((), "format_version", FORMAT_VERSION)
    file.report(f"This is {kind}.")
    if any(found.traits):
        file.set((), "traits", found.traits, "Each matrix has its rows and columns in this order.")
    for note in found.notes:
        file.comment(("data",), file.report(note))
    draft(file, found, flags)
    if found.has_source:
        set_migration(file, found)
    for option, value in found.dataset.options.items():
        if OPTIONS[option].kind == "path":
            value = _relative_path(folder, value)
        elif OPTIONS[option].kind == "paths":
            value = [_relative_path(folder, path) for path in check_option(option, value)]
        if (checked := check_option(option, value)) is not None:
            file.set(("data",), option, value if OPTIONS[option].kind == "named" else checked)
    return file


def _relative_path(folder: Path, path: str) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return Path(path).absolute().as_posix()
