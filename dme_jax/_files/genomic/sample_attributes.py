"""The columns of a sample table that describe each sample: ploidy, sex, individual, pool size."""

import re
from collections.abc import Mapping
from typing import Any

from ..._model.numbers import POSITIVE
from ..options.of_sites import Aggregation, VcfField
from ..options.registry import option_group
from ..tables.cells import plain_name
from ..tables.table import Table
from ..text import error_context, first_few

PLOIDY_WORDS = ("1", "2", "auto")
_PLOIDIES = {"1": 1, "haploid": 1, "pseudohaploid": 1, "2": 2, "diploid": 2}
_SEX_HEADERS = ({"molecularsex", "geneticsex"}, {"sex"})
# 1 and 2 are PLINK's codes.
_SEXES: dict[str, str] = dict.fromkeys(("m", "male", "xy", "zz", "1"), "male")
_SEXES |= dict.fromkeys(("f", "female", "xx", "zw", "2"), "female")


def attribute_columns(table: Table, options: Mapping[str, Any]) -> dict[str, int | None]:
    """The columns that describe the samples further. Only that of sex is found by itself."""
    columns: dict[str, int | None] = {}
    if (ploidy := option_group(VcfField, options).ploidy) not in (None, *PLOIDY_WORDS):
        with error_context("ploidy is not 1, 2 or auto, so it names a column"):
            columns["ploidy"] = table.find(ploidy)
    if isinstance(size := option_group(Aggregation, options).pool_size, str):
        with error_context("pool_size is not a number, so it names a column"):
            columns["pool_size"] = table.find(size)
    for role in (role for role in ("individual", "sex") if options.get(role) is not None):
        with error_context(role):
            columns[role] = table.find(options[role])
    found = [column for headers in _SEX_HEADERS for column in table.columns_named(headers)]
    if found and "sex" not in columns and any(_sex_words(table, found[0])):
        columns["sex"] = found[0]
    return columns


def required_cells(table: Table, column: int) -> tuple[str, ...]:
    table.used[column] = None
    cells = tuple(table.text(column))
    if "" in cells:
        raise ValueError(
            f"{table.explain_missing(cells.index(''), column)} Fill it, or leave such samples out "
            f"with where='{table.label(column)} != NA'."
        )
    return cells


def read_ploidies(table: Table, column: int) -> tuple[int, ...]:
    texts = required_cells(table, column)
    words = [*map(_word, texts)]
    for row in [i for i, word in enumerate(words) if word not in _PLOIDIES][:1]:
        raise ValueError(
            f"{table.place(row, column)} is {texts[row][:40]!r}. Give a ploidy of 1 or 2."
        )
    return tuple(_PLOIDIES[word] for word in words)


def _word(cell: str) -> str:
    """A cell in lower case, without punctuation, or the .0 that a program gave to a code."""
    return plain_name(re.sub("[.,]0+$", "", cell))


def _sex_words(table: Table, column: int) -> tuple[str, ...]:
    words = [*map(_word, table.text(column))]
    # With 0 and 1 for codes, either may be male.
    is_ambiguous = "0" in words and "2" not in words
    return tuple("" if is_ambiguous else _SEXES.get(word, "") for word in words)


def read_sexes(table: Table, column: int) -> tuple[str, ...]:
    if not any(sexes := _sex_words(table, column)):
        cells = [*dict.fromkeys(table.text(column))]
        raise ValueError(
            f"The column {table.label(column)} has {first_few(cells)}. For "
            "`sex`, write M and F, male and female, or 1 for male and 2 for female."
        )
    return sexes


def read_pool_sizes(table: Table, column: int) -> tuple[float, ...]:
    required_cells(table, column)
    table.require(column, sizes := table.numbers(column), POSITIVE)
    return tuple(sizes.tolist())
