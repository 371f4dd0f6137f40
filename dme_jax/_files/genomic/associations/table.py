"""Opening a table of effects, and its rows by site and by allele."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...options.of_sites import Joining
from ...options.of_tables import SAVED_ALIKE, Saving
from ...options.registry import chosen
from ...tables.cells import without_unit
from ...tables.filters import apply_filters
from ...tables.table import Table, load_table
from .alleles import alleles_in, effect_allele_column, other_allele_columns, other_alleles
from .headers import BLOCKS, FAMILIAR, column_for
from .naming import one_row_for_each_site, site_columns, site_names
from .sizes import additive_effects, keep_tests_of_variants


class EffectTable(NamedTuple):
    """A table's rows for variants, with the effect of one copy in each."""

    table: Table
    effects: Float[np.ndarray, "rows traits"]  # NaN where it is missing.
    columns: list[list[int]]  # Those that gave each trait's.
    doubts: list[str]  # What to warn of.


class Associations(NamedTuple):
    """A row for each site. A column that the table lacks is "" throughout."""

    sites: list[str]
    effects: Float[np.ndarray, " sites"]  # NaN where it is missing.
    effect_alleles: list[str]
    other_alleles: list[str]
    blocks: list[str]
    notes: list[str]
    doubts: list[str]


def open_effects(
    source: Any, saving: Saving, choices: Joining, named: Iterable[Any]
) -> EffectTable:
    """The table in `source`. `named` holds the user's columns, which help to find the header."""
    expected = FAMILIAR | {without_unit(name) for name in named if isinstance(name, str)}
    # The GWAS Catalog's format marks a missing value so.
    saving = dataclasses.replace(saving, missing=(*saving.missing, "#NA"))
    table, doubts = load_table(source, saving, expected), list[str]()
    apply_filters(table, saving.where)
    keep_tests_of_variants(table, doubts)
    return EffectTable(table, *additive_effects(table, choices, doubts), doubts)


def read_associations(options: Mapping[str, Any], has_ids: bool) -> Associations:
    """The table that the option `effects` gives, for a file that `has_ids` for its sites or not."""
    joining = chosen(Joining, options)
    saving = chosen(Saving, {name: options.get(name) for name in SAVED_ALIKE})
    named = joining.effect, joining.effect_site, joining.effect_allele, joining.other_allele
    table, effects, origin, doubts = open_effects(joining.effects, saving, joining, named)
    if len(origin) > 1:
        raise ValueError(
            f"effect lists {len(origin)} columns, but sites are joined to their effects on one "
            "trait. Give one column."
        )
    effect = effect_allele_column(table, joining.effect_allele)
    if effect is None:
        raise ValueError(
            f"No column is called effect_allele. Set `effect_allele` to one of {table.listed()}."
        )
    block = column_for(table, "block", joining.block, [BLOCKS] * (joining.block_size is None))
    columns = {
        "site": site_columns(table, joining.effect_site, has_ids),
        "effect": origin[0],
        "effect_allele": [effect],
        "other_allele": other_allele_columns(table, joining.other_allele, effect),
        "block": [] if block is None else [block],
    }
    table.used |= dict.fromkeys(column for used in columns.values() for column in used)
    table.require_no_overflow()
    kept = one_row_for_each_site(table, site_names(table, columns["site"]), joining.duplicates)
    table.keep(kept)
    used = [f"{role} from {table.listed(found)}" for role, found in columns.items() if found]
    note = f"Columns of the effects used: {'; '.join(used)}."
    alleles = alleles_in(table, effect)
    return Associations(
        site_names(table, columns["site"]),
        effects[kept, 0],
        alleles,
        other_alleles(table, columns["other_allele"], alleles),
        [""] * len(alleles) if block is None else _blocks(table, block),
        [*table.notes, note, *doubts],
        doubts,
    )


def _blocks(table: Table, column: int) -> list[str]:
    labels = table.text(column)
    if "" in labels:
        raise ValueError(f"{table.absence(labels.index(''), column)} Give its block.")
    return labels
