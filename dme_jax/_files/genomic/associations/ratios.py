"""Telling odds and hazard ratios from effects, by a column's name or by what a table declares."""

import re

import numpy as np
from jaxtyping import Float

from ...tables.cells import plain_name, without_unit
from ...tables.table import Table
from ...text import first_few
from .headers import DOSAGES, RATIOS, model_column

_WEIGHT_TYPE = re.compile(r"#\s*weight_type\s*=\s*(.+)", re.IGNORECASE)
_RATIO_WORDS = {"or", "hr", "odds", "hazard", "oddsratio", "hazardratio"}
# The regressions for which REGENIE's --htp writes exp(beta), as it does for all but the linear.
_NOT_LINEAR = {"LOG", "FIRTH", "SPA", "POISSON", "COX"}
_ASK = "Set `odds_ratios` to true to take their logarithms, or false"


def are_ratios(
    table: Table,
    column: int,
    values: Float[np.ndarray, " rows"],
    given: bool | None,
    diagnostics: list[str],
) -> bool:
    """Whether a column holds odds or hazard ratios, unless that is `given`."""
    values, name = values[~np.isnan(values)], table.names[column]
    if given is not None or not values.size:
        return bool(given)
    if _is_logged(name):
        return False
    label, declared = table.label(column), _declared_ratios(table, column)
    # Authors who give logarithms often declare them as OR, and may give only risk alleles.
    if declared and values.min() >= 0 and np.median(values) < 0.5:
        raise ValueError(
            f"The {declared}, but most of {label} is below 0.5, as logarithms of ratios would be. "
            f"{_ASK} to take them as effects."
        )
    if declared or without_unit(name) in RATIOS:
        # A few negative numbers are more likely marks of missing values, which are refused.
        if (values < 0).mean() < 0.1:
            return True
        diagnostics.append(
            f"The column {label} has negative values, so it is taken to hold logarithms already. "
            "Set `odds_ratios` to false if it does, or list those values in `missing`."
        )
    elif (values > 0).all() and _words(name) & _RATIO_WORDS - {"hr"}:
        raise ValueError(
            f"The column {label} may hold odds ratios. {_ASK} to take them as effects."
        )
    elif 0.5 < values.min() < values.max() and 0.8 < np.median(values) < 1.3:
        diagnostics.append(
            f"The effects in {label} are all positive and lie around 1, as odds ratios do. They "
            f"are taken as they stand. {_ASK} if they are effects."
        )
    return False


def logarithms(
    table: Table, columns: list[int], ratios: Float[np.ndarray, "columns rows"]
) -> Float[np.ndarray, "columns rows"]:
    for i, row in np.argwhere(ratios <= 0)[:1]:
        raise ValueError(
            f"{table.place(row, columns[i])} is {ratios[i, row]:g}, but a ratio must be above 0. "
            "List it in `missing`, or set `odds_ratios` to false if the column holds effects."
        )
    return np.log(ratios)


def _declared_ratios(table: Table, column: int) -> str:
    """A phrase on where the table says that this column holds ratios, or "" if it does not."""
    name, model = without_unit(table.names[column]), model_column(table)
    if name in ("effectweight", *DOSAGES):
        where, kinds = "weight_type", _weight_types(table)
        ratios = [kind for kind in kinds if _words(kind) & _RATIO_WORDS and not _is_logged(kind)]
    elif name == "effect" and model is not None:
        where, kinds = table.label(model), table.distinct_cells(model)
        ratios = [kind for kind in kinds if _NOT_LINEAR.intersection(kind.upper().split("-"))]
    else:
        return ""
    if 0 < len(ratios) < len(kinds):
        raise ValueError(
            f"The {where} is {first_few(kinds)}, so only some of {table.label(column)} are ratios. "
            "Choose rows with `where`, or set `odds_ratios` to say what they all are."
        )
    return f"{where} is {ratios[0]}" if ratios else ""


def _weight_types(table: Table) -> list[str]:
    """A PGS Catalog file's weight_type: a column in its first format, and later a comment."""
    for column in table.columns_named({"weighttype"}):
        return table.distinct_cells(column)
    return [match[1] for match in map(_WEIGHT_TYPE.fullmatch, table.preamble) if match]


def _words(name: str) -> set[str]:
    return set(re.findall("[a-z]+", name.casefold()))


def _is_logged(name: str) -> bool:
    return bool(re.search("log|^ln", plain_name(name))) or "ln" in _words(name)
