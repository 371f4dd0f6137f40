"""Finding a table's effect alleles, and the alleles that its frequencies refer to."""

from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Bool

from ...tables.cells import plain_name
from ...tables.table import Table
from . import headers
from .headers import ALTERNATIVE, FIRST, REFERENCE, SECOND, ZEROTH, column_for, model_column


def _frequencies_of(alleles: Collection[str]) -> set[str]:
    """The names that a column of these alleles' frequencies may have."""
    words = ("frequency", "freq", "freqs", "frq", "af")
    return {name for a in alleles for word in words for name in (a + word, word + a)}


_OF_EFFECT = _frequencies_of({"effectallele", "ea", "testedallele"}) | {"allelefrequencyeffect"}
_OF_OTHER = _frequencies_of(headers.OTHER_ALLELES) | {"neaf", "oaf"}
_OF_MINOR = _frequencies_of({"minorallele", "minor"}) | {"maf"}
# Pairs of the names of a frequency column, and of the column that holds its allele.
_ALLELE_COLUMNS = (
    (_frequencies_of(FIRST) | {"freq1", "af1"}, FIRST),
    (_frequencies_of(SECOND) | {"freq2", "af2"}, SECOND),
    (_frequencies_of(ZEROTH), ZEROTH),
    (_frequencies_of(ALTERNATIVE) | {"aaf"}, ALTERNATIVE),
    (_frequencies_of(REFERENCE), REFERENCE),
)
# The names of frequency columns that say which allele they refer to.
ALLELE_FREQUENCIES = (_OF_EFFECT, *(names for names, _ in _ALLELE_COLUMNS), _OF_OTHER)


def effect_allele_column(table: Table, given: Any) -> int | None:
    """The column of effect alleles, which most programs call the first allele."""
    column = column_for(table, "effect_allele", given, headers.EFFECT_ALLELES)
    if column is None and model_column(table) is not None:  # REGENIE's --htp.
        return table.only_column(ALTERNATIVE, "effect_allele")
    second = table.columns_named({"allele2"})
    if given is None and second and column in table.columns_named({"allele1"}):
        if table.columns_named({"acallele2", "tstat"}) and table.columns_named(
            {"afallele2"}
        ):  # SAIGE.
            return second[0]
        if counted := table.columns_named({"afallele2", "acallele2"}):
            raise ValueError(
                f"The effects may be of {table.label(column)}, as in METAL, or of "
                f"{table.label(second[0])}, as in SAIGE, which writes {table.labels(counted)}. "
                "Set `effect_allele` to one of the two."
            )
    return column


def other_allele_columns(table: Table, given: Any, effect: int) -> list[int]:
    """The column of non-effect alleles, or a pair of columns that hold both alleles of a row."""
    column = column_for(table, "other_allele", given, [headers.OTHER_ALLELES, {"omitted", "ax"}])
    if column is not None:
        return [column]
    for names in (FIRST | SECOND, FIRST | ZEROTH, REFERENCE | ALTERNATIVE):
        if len(pair := table.columns_named(names)) == 2:
            return [i for i in pair if i != effect]
    second = table.only_column(SECOND, "other_allele")
    return [] if second is None or second == effect else [second]


def alleles_in(table: Table, column: int) -> list[str]:
    # R reads a column of T alone as true, and writes it so.
    return ["T" if text.upper() == "TRUE" else text.upper() for text in table.text(column)]


def other_alleles(table: Table, columns: list[int], effect_alleles: list[str]) -> list[str]:
    """Each row's other allele, or "" where the table gives none, or several."""
    cells = zip(effect_alleles, *(alleles_in(table, column) for column in columns), strict=True)
    others = ([x for x in row if x != effect or len(row) == 1] for effect, *row in cells)
    return [x[0] if len(x) == 1 and not {*x[0]} & {",", "/"} else "" for x in others]


def is_of_other_allele(
    table: Table, frequency: int, frequency_allele: Any, effect: Any, diagnostics: list[str]
) -> Bool[np.ndarray, " rows"] | bool:
    """Which rows of the column `frequency` refer to the non-effect allele.

    `frequency_allele` and `effect` are the columns that the user named, if any, for the allele of
    the frequency and for the effect allele.
    """
    name, label = plain_name(table.names[frequency]), table.label(frequency)
    column = column_for(
        table, "frequency_allele", frequency_allele, [{"frequencyallele", "freqallele"}]
    )
    if frequency_allele is None and name in _OF_EFFECT | {"eaf"}:
        return False
    if column is None and name in _OF_OTHER:
        return True
    allele_columns = [alleles for names, alleles in _ALLELE_COLUMNS if name in names]
    allele_columns += [{"minorallele"}] * (name in _OF_MINOR)
    if column is None:
        column = column_for(table, "frequency_allele", None, allele_columns)
    if column is None:
        # A plain name most often means the alternative allele's, or else the first allele's.
        is_second = effect is not None and table.find(effect) in table.columns_named(SECOND)
        is_vague = is_second or (name == "af" and table.columns_named(ALTERNATIVE))
        if is_vague or (allele_columns and allele_columns != [FIRST]):
            diagnostics.append(_unknown_allele_message(label))
        return False
    own = effect_allele_column(table, effect)
    if own is None:
        if frequency_allele is not None:
            raise ValueError(
                "`frequency_allele` is compared with the allele that has the effect. Set "
                f"`effect_allele` to one of {table.labels()}."
            )
        diagnostics.append(_unknown_allele_message(label))
        return False
    return own != column and _differs(table, own, column)


def _unknown_allele_message(label: str) -> str:
    return (
        f"{label} is taken as the frequency of the allele that has the effect, but may be the "
        "other's. Set `effect_allele` and `frequency_allele` to the columns of their alleles, or "
        "call the column eaf if it is that allele's."
    )


def _differs(table: Table, effect: int, column: int) -> Bool[np.ndarray, " rows"]:
    """Which rows have different alleles in the columns `effect` and `column`."""
    ours, theirs = alleles_in(table, effect), alleles_in(table, column)
    others = other_alleles(table, other_allele_columns(table, None, effect), ours)
    for row, (own, allele, other) in enumerate(zip(ours, theirs, others, strict=True)):
        if not own or not allele or "," in allele or (other and allele not in (own, other)):
            raise ValueError(
                f"{table.place(row, column)} is {allele!r}, and the effect is that of {own!r}"
                f"{other and f' against {other!r}'}. The frequency must be that of one of a "
                "locus's two alleles. Correct the row, or leave it out with `where`."
            )
    return np.array(ours) != np.array(theirs)
