"""The column names that association software uses.

Where a role has a sequence of sets of names, an earlier set is preferred.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

from ...tables.roles import CONTIGS, POSITIONS
from ...tables.table import Table
from ...text import error_context

Ranked = Sequence[Collection[str]]

RATIOS = {"or", "oddsratio", "oddsratios", "hr", "hazardratio", "riskratio", "relativerisk"}
EFFECTS = ({"effect", "effects", "eff", "effectsize", "beta"}, {"effectweight"}, {"b"}, RATIOS)
DOSAGES = ("dosage0weight", "dosage1weight", "dosage2weight")

FIRST, SECOND, ZEROTH = {"a1", "allele1"}, {"a2", "allele2"}, {"a0", "allele0"}
REFERENCE, ALTERNATIVE = {"ref", "refallele"}, {"alt", "altallele"}
EFFECT_ALLELES = ({"effectallele", "ea", "testedallele"}, FIRST, {"refa"})
OTHER_ALLELES = {"otherallele", "noneffectallele", "nea", "oa"}

# Neither "p", which is often a p-value, nor "maf", which may be the other allele's frequency.
FREQUENCIES = {"frequency", "freq", "frq", "eaf", "effectallelefrequency"}

POSITION_COLUMNS = CONTIGS, POSITIONS | {"bp", "basepairlocation"}
# The PGS Catalog's harmonised position, its author's position, and those of REGENIE and GEMMA.
# GENPOS is in bases in REGENIE, but in Morgans in BOLT-LMM, which has BP too.
OTHER_POSITION_COLUMNS = (
    ({"hmchr"}, {"hmpos"}),
    ({"chrname"}, {"chrposition"}),
    (CONTIGS, {"genpos", "ps"}),
)
VARIANT_IDS = {"snp", "snpid", "rsid", "variantid", "markername"}
IDS = VARIANT_IDS | {"id", "site", "locus"}
BLOCKS = {"block", "ldblock"}
_CODING = re.compile(r"(ADD|DOM|REC)(-|$)", re.IGNORECASE)

KNOWN_NAMES = set[str]().union(
    *EFFECTS, DOSAGES, FREQUENCIES, *EFFECT_ALLELES, *POSITION_COLUMNS, IDS
)


def position_names(table: Table) -> list[tuple[Collection[str], Collection[str]]]:
    """The pairs of names under which this table may give a chromosome and a position in bases."""
    is_genetic = table.columns_named(POSITION_COLUMNS[1] | {"pboltlmminf", "pboltlmm"})
    unused = {"genpos"} if is_genetic else set()
    return [POSITION_COLUMNS, *((chrom, pos - unused) for chrom, pos in OTHER_POSITION_COLUMNS)]


def id_columns(table: Table) -> list[int]:
    """The columns of the variants' identifiers. REGENIE's --htp calls that one Name."""
    is_htp = table.columns_named({"lcieffect"})
    return table.columns_named(IDS | {"name"} if is_htp else IDS)


def model_column(table: Table) -> int | None:
    """The column Model of REGENIE's --htp output, or None."""
    columns = table.columns_named({"model"})
    return next((i for i in columns if any(map(_CODING.match, table.distinct_cells(i)))), None)


def column_for(table: Table, option: str, given: Any, ranked: Ranked) -> int | None:
    """The column `given` for an option, or else the first of the `ranked` names with values."""
    if given is not None:
        with error_context(option):
            return table.find(given)
    empty = None
    for names in ranked:
        column = table.only_column(names, option)
        if column is not None and any(table.text(column)):
            return column
        empty = column if empty is None else empty
    return empty
