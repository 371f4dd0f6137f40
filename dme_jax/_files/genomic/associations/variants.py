"""Identifying the variant of each row in a table of effects, and finding duplicates."""

import collections
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from ...sites.filtering import site_key
from ...tables.cells import to_number
from ...tables.table import Table
from ...text import error_context
from . import headers
from .alleles import alleles_in

Keys = Sequence[Hashable]  # One for each row. A row that names nothing has "".

_ALLELES = set[str]().union(*headers.EFFECT_ALLELES, headers.OTHER_ALLELES, headers.SECOND)
_ALLELES |= headers.ZEROTH | headers.REFERENCE | headers.ALTERNATIVE
_ADVICE = (
    "Choose rows with `where`, or set `duplicates` to 'first' to keep the first of such rows, to "
    "'drop' to leave them all out, or to 'keep' if they are different loci."
)


def site_columns(table: Table, given: Any, has_ids: bool) -> list[int]:
    """The columns on which to join the table to a sync or VCF file.

    `has_ids` says whether that file has identifiers for its sites.
    """
    if given is not None:
        with error_context("effect_site"):
            return [table.find(x) for x in (given if isinstance(given, list | tuple) else [given])]
    # Identifiers hold in every build of the genome, and a catalogue's positions may be of any.
    by_id = has_ids and any(any(table.text(column)) for column in headers.id_columns(table))
    for place in headers.position_names(table)[: 1 if by_id else None]:
        contig, position = (table.only_column(names, "effect_site") for names in place)
        if contig is not None and position is not None:
            return [contig, position]
    if (column := table.only_column(headers.IDS, "effect_site")) is None:
        raise ValueError(
            "No column names the sites. Set `effect_site` to a column of identifiers, or to those "
            f"of the chromosome and the position, out of {table.labels()}."
        )
    return [column]


def site_names(table: Table, columns: list[int]) -> list[str]:
    parts = [table.text(column) for column in columns]
    if len(columns) == 2:  # A spreadsheet or R may have written 100000 as 1e+05.
        parts[0] = [
            _without_decimal(text) if text.endswith((".0", ",0")) else text for text in parts[0]
        ]
        parts[1] = ["" if np.isnan(x) else f"{x:.15g}" for x in table.numbers(columns[1])]
    return _join_cells(parts)


def variant_ids(table: Table) -> list[str]:
    """Each row's identifier, or "" if it has none."""
    columns = table.columns_named(headers.VARIANT_IDS) or headers.id_columns(table)
    return table.text(columns[0]) if columns else [""] * len(table.rows)


def named_apart(names: list[str], ids: list[str]) -> list[str]:
    """The sites' names, with its ID for each of several variants at one position."""
    variants = collections.defaultdict[str, set[str]](set)
    for name, own in zip(names, ids, strict=True):
        variants[name].add(own)
    shared = {name for name, own in variants.items() if name and len(own) > 1 and "" not in own}
    return [own if name in shared else name for name, own in zip(names, ids, strict=True)]


def one_row_for_each_site(
    table: Table, names: list[str], rule: str | None
) -> Bool[np.ndarray, " rows"]:
    """The rows to keep for a join, in which a site can have only one effect.

    `rule` is the option `duplicates`.
    """
    keys = [site_key(name) for name in names]
    if rule in (None, "keep") and (twice := _first_repeat(table, keys, names)):
        raise ValueError(
            f"{twice} Keep one effect for each site, or set `duplicates` to 'first' to keep the "
            "first of such rows, or to 'drop' to leave them all out."
        )
    return _drop_duplicates(table, keys, rule)


def distinct_variants(
    table: Table, rule: str | None, diagnostics: list[str]
) -> Bool[np.ndarray, " rows"]:
    """The rows to keep as loci, by the `rule` of the option `duplicates`.

    Rows that share only a position or a label may be different variants, and only give a warning.
    """
    alleles = [alleles_in(table, column) for column in table.columns_named(_ALLELES)]
    key_columns, labels = _key_columns(table), table.columns_named({"site", "locus"})
    kept, possible_duplicates = np.ones(len(table.text(0)), dtype=bool), []
    for columns in key_columns if rule != "keep" else ():
        names = _join_cells([table.text(column) for column in columns])
        keys = [site_key(name) for name in names]
        is_label = columns[0] in labels and len(key_columns) > 1
        if rule is not None and not is_label:
            kept &= _drop_duplicates(
                table, [k if ok else "" for k, ok in zip(keys, kept, strict=True)], rule
            )
        elif not is_label and (twice := _first_repeat(table, keys, names)):
            rows = zip(keys, *alleles, strict=True)
            variants = [key and (key, frozenset(row)) for key, *row in rows]
            is_sure = alleles or columns[0] in table.columns_named(headers.VARIANT_IDS)
            if is_sure and (same := _first_repeat(table, variants, names)):
                raise ValueError(f"{same} Each row would count as a locus. {_ADVICE}")
            possible_duplicates.append(f"{twice} Each row counts as a locus. {_ADVICE}")
    diagnostics += possible_duplicates[:1]
    return kept


def lost_variants(table: Table, kept: Bool[np.ndarray, " rows"]) -> list[str]:
    """The variants that have rows, but none among those `kept`."""
    parts = [table.text(column) for columns in _key_columns(table) for column in columns]
    rows = list(zip(*parts, strict=True))
    remaining = set(itertools.compress(rows, kept))
    return [":".join(filter(None, row)) for row in dict.fromkeys(rows) if row not in remaining]


def _key_columns(table: Table) -> list[list[int]]:
    """The sets of columns that identify a variant: an ID, or a chromosome and a position."""
    places = [map(table.columns_named, pair) for pair in headers.position_names(table)]
    pairs = [[contig[0], position[0]] for contig, position in places if contig and position]
    return [[column] for column in headers.id_columns(table)] + pairs


def _join_cells(parts: list[list[str]]) -> list[str]:
    return [":".join(cells) if all(cells) else "" for cells in zip(*parts, strict=True)]


def _without_decimal(text: str) -> str:
    return text if to_number(text[:-2]) is None else text[:-2]


def _first_repeat(table: Table, keys: Keys, names: list[str]) -> str:
    """A sentence that names the first two rows with the same key, or "" if there are none."""
    rows: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        if key and (first := rows.setdefault(key, row)) != row:
            places = f"{table.place(first)} and {table.place(row).lower()}"
            return f"{places} are both for the site {names[row]}."
    return ""


def _drop_duplicates(table: Table, keys: Keys, rule: str | None) -> Bool[np.ndarray, " rows"]:
    """The rows to keep: those with a unique key, and with the rule "first" the first of others."""
    counts, firsts = collections.Counter(keys), dict[Hashable, int]()
    kept = np.array(
        [
            not key or counts[key] == 1 or (rule == "first" and firsts.setdefault(key, row) == row)
            for row, key in enumerate(keys)
        ]
    )
    if not kept.any():
        raise ValueError("Every site has several rows, so none is left. Keep one row for each.")
    if not kept.all():
        table.notes.append(f"Left out {(~kept).sum():,} rows of the effects that repeat a site.")
    return kept
