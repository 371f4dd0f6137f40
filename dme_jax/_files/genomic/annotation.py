"""The .anno table of the Allen Ancient DNA Resource, as a design."""

import collections
from collections.abc import Mapping
from typing import Any

from ..options.of_tables import Dialect
from ..options.registry import option_group
from ..tables.cells import plain_name
from ..tables.table import Table, load_table, name_of
from ..text import first_few, note_and_warn
from .sample_table import SampleDesign, read_sample_table

# How each column's header begins, in the latest releases first. The rest of it is an explanation.
_HEADERS = {
    "sample": ("geneticid", "versionid", "instanceid"),
    "time": ("datemeaninbp", "averageof954daterangeincalbp"),
    "individual": ("individualid", "masterid"),
}
_COUNTRIES = ("politicalentity", "country")


def is_annotation(source: Any) -> bool:
    return name_of(source).lower().removesuffix(".gz").endswith(".anno")


def read_annotation(
    source: Any, names: list[str], options: Mapping[str, Any], notes: list[str]
) -> SampleDesign:
    """The design in an .anno table. The options may name other columns than the usual ones."""
    given = {name: value for name, value in options.items() if value is not None}
    given["missing"] = (*option_group(Dialect, given).missing, "..")
    expected = {name for starts in _HEADERS.values() for name in starts}
    table = load_table(source, option_group(Dialect, given), expected)
    found = {role: _column(table, starts) for role, starts in _HEADERS.items()}
    usual = {role: f"#{column + 1}" for role, column in found.items() if column is not None}
    design = read_sample_table(source, names, usual | given, notes)
    country = _column(table, _COUNTRIES)
    if "where" not in given and country is not None and found["sample"] is not None:
        _warn_if_mixed(table, found["sample"], country, design, notes)
    return design


def _column(table: Table, starts: tuple[str, ...]) -> int | None:
    headers = list(enumerate(map(plain_name, table.names)))
    return next((i for start in starts for i, name in headers if name.startswith(start)), None)


def _warn_if_mixed(
    table: Table, sample: int, country: int, design: SampleDesign, notes: list[str]
) -> None:
    used = {*design.samples} - {*design.source, *(design.samples[i] for i in design.source_rows)}
    rows = zip(table.text(sample), table.text(country), strict=True)
    counts = collections.Counter(place for name, place in rows if place and name in used)
    if len(counts) > 1:
        places = [place for place, _ in counts.most_common()]
        note_and_warn(
            notes,
            f"The samples are from {len(places):,} countries: {first_few(places)}.",
            "Differences between populations would pass for change over time. Choose one with "
            f"`where`, such as '{table.label(country)} = {places[0]}'.",
        )
