"""Reading any kind of data file, with a summary of what was read."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._model.data.observations import Observations, labels_of
from .._model.data.spectrum import Spectrum
from .._model.genetics.loci import Loci
from .._model.genetics.traits import by_key
from .genomic.calls.file import is_vcf
from .genomic.eigenstrat.fileset import is_of_fileset
from .genomic.eigenstrat.genotypes import read_header
from .genomic.eigenstrat.reader import read_eigenstrat
from .genomic.sync import read_sync
from .genomic.sync_lines import is_sync
from .genomic.vcf import read_vcf
from .options.of_tables import Dialect
from .options.registry import OPTIONS, Option, check_option, require_known
from .replicates import ByLine
from .saved_data import is_saved_fit, read_saved_data
from .sites.series import SiteSeries
from .spectra.reader import FORMATS as SPECTRA_FORMATS
from .spectra.reader import program_of, read_spectra
from .spectra.table import holds_spectra
from .tables.observations import UNUSED, from_table, open_table
from .tables.paleots import from_paleots, is_paleots
from .tables.table import Table, name_of
from .text import FilePath, detect_encoding, error_context, first_bytes

__all__ = ["OPTIONS", "DataSource", "Option", "SiteSeries", "read_data"]

_SUFFIXES = {".sync": "sync", ".vcf": "vcf", ".bcf": "vcf"}
_STREAMED = {"sync": read_sync, "vcf": read_vcf, "eigenstrat": read_eigenstrat}
_LISTED_LINES = 12


def read_data(path: FilePath | Any, **options: Any) -> tuple[ByLine | SiteSeries, str]:
    """The observations in a file of any format, and a summary of what was read.

    `OPTIONS` lists the options. One that is None counts as not given. Lines come as a `dict`,
    and with `per_site` the sites come as a `SiteSeries`, which is a lazy mapping.
    """
    return _read(path, options)[:2]


def _read(
    path: FilePath | Any, options: dict[str, Any]
) -> tuple[ByLine | SiteSeries, str, Loci | None]:
    options, loci = {name: value for name, value in options.items() if value is not None}, None
    with error_context(name_of(path)):
        is_saved = is_saved_fit(path)
        for name in options if is_saved else ():
            raise ValueError(
                f"A saved fit holds its data as they were read, so `{name}` does not apply. Leave "
                "it out, or give the data's own file."
            )
        format, table = ("saved fit", None) if is_saved else open_data(path, options)
        options = {name: x for name, x in options.items() if name not in ("format", "spectra")}
        if is_saved:
            series, notes = read_saved_data(path), []
        elif format in SPECTRA_FORMATS:
            series = read_spectra(path, format=format, **options)
            notes = str(series).split("\n")
        elif table is None:
            sites = _STREAMED[format](path, **options)
            series, notes, loci = sites.observations, str(sites).split("\n"), sites.loci
        else:
            series, notes = (from_paleots if format == "paleots" else from_table)(table, options)
    lines = dict.fromkeys([*notes, *_describe(series)])
    return series, "\n  ".join([f"Read {name_of(path)} (format: {format}).", *lines]), loci


def open_data(path: FilePath | Any, options: dict[str, Any]) -> tuple[str, Table | None]:
    """Detect the file's format, check the options against it, and open its table.

    The table is None for spectra, and for a sync, VCF or EIGENSTRAT file, which is streamed.
    """
    options = dict(options)
    given = options.pop("format", None)
    format = _detect_format(path) if given is None else check_option("format", str(given).lower())
    spectra = options.pop("spectra", None)
    spectra = any(map(_is_for_spectra, options)) or None if spectra is None else spectra
    if format in ("table", "vcf") and spectra and check_option("spectra", spectra):
        format = f"spectra-{format}"
    require_known(options, format)
    if format in _STREAMED or format in SPECTRA_FORMATS:
        return format, None
    table = open_table(path, options)
    is_open = given is None and spectra is None and options.keys() <= vars(Dialect()).keys()
    if is_open and holds_spectra(table):
        return "spectra-table", None
    suits = all("paleots" in OPTIONS[name].formats for name in options)
    return "paleots" if given is None and suits and is_paleots(table) else format, table


def _is_for_spectra(option: str) -> bool:
    return option in OPTIONS and set(OPTIONS[option].formats) <= set(SPECTRA_FORMATS)


class DataSource:
    """The data that go with a model, which are read when first needed. `source` may be None."""

    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        self.source, self.options = source, options
        self.also_used: set[str] = set()  # Columns that the model takes something from.

    @functools.cached_property
    def _contents(self) -> tuple[ByLine | SiteSeries, str, Loci | None]:
        return _read(self.source, self.options)

    @property
    def read(self) -> tuple[ByLine | SiteSeries, str]:
        """The observations and their summary, as `read_data` returns them."""
        return self._contents[:2]

    @property
    def other_files(self) -> list[Path]:
        """The files that the options name, such as a design."""
        paths = []
        for name, value in self.options.items():
            if OPTIONS[name].kind == "paths":
                paths += check_option(name, value)
            elif OPTIONS[name].kind == "path":
                paths.append(value)
        return list(map(Path, paths))

    @property
    def loci(self) -> Loci | None:
        """The loci of the data's columns, if the option `effects` gives them."""
        if self.options.get("effects") is None:
            return None
        if self.source is None:
            raise ValueError(
                "The loci come from joining `effects` to the data, but there are none. Give them "
                "with --data, or as read_model's `data`."
            )
        return self._contents[2]

    @property
    def summary(self) -> list[str]:
        """The lines of the summary. Columns that the model reads are not listed as unused."""
        lines = []
        for line in self.read[1].split("\n"):
            indent, is_list, names = line.removesuffix(".").partition(UNUSED)
            if not is_list:
                lines.append(line)
            elif unused := [name for name in names.split(", ") if name not in self.also_used]:
                lines.append(f"{indent}{UNUSED}{', '.join(unused)}.")
        return lines

    @property
    def holds_spectra(self) -> bool:
        return self.source is not None and _has_spectra(self.read[0])

    @property
    def lines(self) -> dict[str, Observations]:
        """The series by name, with "" for a single one. The first site stands for all."""
        series = {} if self.source is None else self.read[0]
        if self.holds_spectra:
            raise ValueError("The data are spectra, which give a model no columns and no clock.")
        if isinstance(series, SiteSeries):
            site = next(iter(series.values()))
            series = next(iter(site.values())) if isinstance(site, dict) else site
        return series if isinstance(series, dict) else {"": series}

    @property
    def spans(self) -> dict[str, tuple[float, float]]:
        """The first and last generation observed in each line."""
        times = {name: observed_times(line) for name, line in self.lines.items()}
        return {name: (seen.min(), seen.max()) for name, seen in times.items()}

    @property
    def clock(self) -> dict[str, Any]:
        """The time options that convert another table's times to this one's generations."""
        clock = {name: self.options.get(name) for name in ("generation_time", "ages", "origin")}
        labels = next(map(labels_of, self.lines.values()), None)
        found = {"origin": labels.origin, "ages": labels.step < 0} if labels else {}
        return clock | found | {"end": self.options.get("end")}


def observed_times(observations: Observations) -> np.ndarray:
    """The times at which something was measured."""
    values = np.column_stack(list(observations.quantities.values()))
    return observations.times[~np.isnan(values).all(axis=1)]


def _detect_format(path: FilePath | Any) -> str:
    if hasattr(path, "itertuples"):
        return "table"
    start = first_bytes(path)
    suffix = Path(str(path).lower().removesuffix(".gz").removesuffix(".bgz")).suffix
    if is_vcf(start):
        return "vcf"
    if read_header(start) or is_of_fileset(path) or (suffix == ".geno" and start[:2].isdigit()):
        return "eigenstrat"
    if is_sync(start.decode(detect_encoding(start) or "latin-1", errors="replace")):
        return "sync"
    return program_of(path) or _SUFFIXES.get(suffix, "table")


def _has_spectra(series: Any) -> bool:
    lines = series.values() if isinstance(series, dict) else [series]
    return any(isinstance(line, Spectrum | list) for line in lines)


def _describe(series: ByLine | SiteSeries) -> list[str]:
    if _has_spectra(series):  # Their reader's notes describe them.
        return []
    if isinstance(series, SiteSeries):
        span = _describe_times(series.times, series.replicates, len(series.populations))
        return [f"{len(series):,} series of frequency {span}."]
    if not isinstance(series, Mapping):
        return [f"Observed {_describe_line(series)}."]
    lines = [f"Series {name!r}: {_describe_line(line)}." for name, line in series.items()]
    more = [f"And {len(lines) - _LISTED_LINES:,} more series."] if lines[_LISTED_LINES:] else []
    return [*lines[:_LISTED_LINES], *more]


def _describe_line(observations: Observations) -> str:
    names = [
        f"{name} with standard errors" if name in by_key(observations.standard_errors) else name
        for name in observations.quantities
    ]
    names += ["correlated errors"] * bool(observations.error_correlations)
    names = names if observations.genotype_likelihoods is None else ["genotype likelihoods"]
    loci = f" of {observations.loci:,} sites" if observations.loci else ""
    when = _describe_times(observed_times(observations), observations.replicates)
    return f"{', '.join(names)}{loci} {when}"


def _describe_times(times: np.ndarray, replicates: float, separate: int = 0) -> str:
    populations = "one population" if replicates == 1 else f"a mean of {replicates:g} populations"
    return (
        f"at {np.unique(times).size:,} times, from generation {times.min():g} to {times.max():g}, "
        f"in {f'each of {separate} replicates' if separate else populations}"
    )
