"""Choosing among the terms of a regression, to each of which PLINK and REGENIE give a row."""

import re

import numpy as np

from ...tables.table import Table
from ...text import first_few
from .headers import model_column
from .variants import lost_variants

# The tests of a variant alone, in order of preference. CONDTL has an interacting covariate.
_MARGINAL = [coding + suffix for coding in ("ADD", "DOM", "REC") for suffix in ("", "-CONDTL")]
# What REGENIE's --htp puts between the coding and the term, as in ADD-WGR-FIRTH-INT_SNP.
_METHOD = re.compile(r"(?<=^...)(-(WGR|LR|LOG|FIRTH|SPA|POISSON|COX)\b)+")


def terms_of(table: Table) -> list[str]:
    """Each row's term, such as ADD or ADD-INT_SNP, or nothing if the table names none."""
    if (column := _term_column(table)) is None:
        return []
    return table.text_column(column).map(lambda text: _METHOD.sub("", text.upper())).tolist()


def keep_tests_of_variants(table: Table, diagnostics: list[str]) -> None:
    """Keep the rows that test the variants themselves, and drop those of other terms."""
    if (column := _term_column(table)) is None:
        return
    terms, label = np.array(terms_of(table)), table.label(column)
    wanted = next((term for term in _MARGINAL if term in terms), None)
    others = list(dict.fromkeys(terms[terms != wanted].tolist()))
    if wanted is None:
        _require_own_effects(label, others, diagnostics)
        return
    table.used[column], kept = None, terms == wanted
    if others:
        table.notes.append(
            f"Left out {(~kept).sum():,} rows of the effects whose {label} is not {wanted}: "
            f"{first_few(others)}."
        )
    if beside := [term for term in others if term == "DOMDEV" or term.startswith("ADDX")]:
        diagnostics.append(
            f"The ADD rows were estimated beside {first_few(beside)}, which are left out, so "
            "they are not the variants' average effects. Give the results of an additive "
            "test, or remove the other rows to accept these."
        )
    if others and (lost := lost_variants(table, kept)):
        diagnostics.append(
            f"{len(lost):,} variants have no row whose {label} is {wanted}, and "
            f"are left out: {first_few(lost)}. Correct their rows, or remove them."
        )
    table.keep(kept)


def _term_column(table: Table) -> int | None:
    return next(iter(table.columns_named({"test"})), model_column(table))


def _require_own_effects(label: str, terms: list[str], diagnostics: list[str]) -> None:
    """Raise if these terms, none of which is marginal, are not the effects of one copy."""
    faulty = [x for x in terms if x in ("HET", "HOM", "DOMDEV") or "-INT_" in x]
    if len(terms) == 1 and terms[0].endswith("-INT_SNP"):
        diagnostics.append(
            f"The {terms[0]} rows were estimated beside an interaction, so they are not the "
            "variants' average effects. Those are in the rows ADD or ADD-CONDTL."
        )
    elif faulty:
        raise ValueError(
            f"The column {label} has {faulty[0]} and no ADD, so no row is the effect of one copy. "
            "Give the results of an additive test."
        )
