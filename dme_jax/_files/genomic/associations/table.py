"""Reading a table of effects, with the site and the alleles of each row."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...options.of_sites import EffectOptions
from ...options.of_tables import SHARED_DIALECT, Dialect
from ...options.registry import option_group
from ...tables.cells import without_unit
from ...tables.filters import apply_filters
from ...tables.table import Table, load_table
from .alleles import alleles_in, effect_allele_column, other_allele_columns, other_alleles
from .chromosomes import chromosome_names
from .headers import BLOCKS, KNOWN_NAMES, column_for
from .sizes import additive_effects
from .terms import keep_tests_of_variants
from .variants import named_apart, one_row_for_each_site, site_columns, site_names, variant_ids


class EffectTable(NamedTuple):
    """A table's rows for variants, with the effect of one copy in each."""

    table: Table
    effects: Float[np.ndarray, "rows traits"]  # NaN where it is missing.
    columns: list[list[int]]  # The columns that each trait's effects came from.
    diagnostics: list[str]  # Messages for warnings.


class Associations(NamedTuple):
    """A table of effects with a row for each site. A column that it lacks is "" throughout."""

    sites: list[str]
    ids: list[str]
    chromosome_names: dict[str, tuple[str, ...]]  # Such as X for 23.
    effects: Float[np.ndarray, " sites"]  # NaN where it is missing.
    effect_alleles: list[str]
    other_alleles: list[str]
    blocks: list[str]
    notes: list[str]
    diagnostics: list[str]


def open_effects(
    source: Any, dialect: Dialect, choices: EffectOptions, named: Iterable[Any]
) -> EffectTable:
    """Open a table of effects.

    `named` holds the user's column names, which help to find the header.
    """
    expected = KNOWN_NAMES | {without_unit(name) for name in named if isinstance(name, str)}
    # The GWAS Catalog's format marks a missing value so.
    dialect = dataclasses.replace(dialect, missing=(*dialect.missing, "#NA"))
    table, diagnostics = load_table(source, dialect, expected), list[str]()
    apply_filters(table, dialect.where)
    keep_tests_of_variants(table, diagnostics)
    return EffectTable(table, *additive_effects(table, choices, diagnostics), diagnostics)


def read_associations(options: Mapping[str, Any], has_ids: bool) -> Associations:
    """Read the table that the option `effects` names.

    `has_ids` says whether the file that it will be joined to has identifiers for its sites.
    """
    effect_options = option_group(EffectOptions, options)
    dialect = option_group(Dialect, {name: options.get(name) for name in SHARED_DIALECT})
    named = (
        effect_options.effect,
        effect_options.effect_site,
        effect_options.effect_allele,
        effect_options.other_allele,
    )
    table, effects, origin, diagnostics = open_effects(
        effect_options.effects, dialect, effect_options, named
    )
    if len(origin) > 1:
        raise ValueError(
            f"effect lists {len(origin)} columns, but sites are joined to their effects on one "
            "trait. Give one column."
        )
    effect = effect_allele_column(table, effect_options.effect_allele)
    if effect is None:
        raise ValueError(
            f"No column is called effect_allele. Set `effect_allele` to one of {table.labels()}."
        )
    block = column_for(
        table, "block", effect_options.block, [BLOCKS] * (effect_options.block_size is None)
    )
    columns = {
        "site": site_columns(table, effect_options.effect_site, has_ids),
        "effect": origin[0],
        "effect_allele": [effect],
        "other_allele": other_allele_columns(table, effect_options.other_allele, effect),
        "block": [] if block is None else [block],
    }
    table.used |= dict.fromkeys(column for used in columns.values() for column in used)
    table.require_no_overflow()
    sites = site_names(table, columns["site"])
    if has_ids and effect_options.duplicates is None:
        sites = named_apart(sites, variant_ids(table))
    kept = one_row_for_each_site(table, sites, effect_options.duplicates)
    table.keep(kept)
    used = [f"{role} from {table.labels(found)}" for role, found in columns.items() if found]
    note = f"Columns of the effects used: {'; '.join(used)}."
    alleles = alleles_in(table, effect)
    return Associations(
        list(itertools.compress(sites, kept)),
        variant_ids(table),
        chromosome_names(table, sites),
        effects[kept, 0],
        alleles,
        other_alleles(table, columns["other_allele"], alleles),
        [""] * len(alleles) if block is None else _blocks(table, block),
        [*table.notes, note, *diagnostics],
        diagnostics,
    )


def _blocks(table: Table, column: int) -> list[str]:
    labels = table.text(column)
    if "" in labels:
        raise ValueError(f"{table.explain_missing(labels.index(''), column)} Give its block.")
    return labels
