"""Additive effect sizes, from regression coefficients, odds ratios or dosage weights."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from ...._model.numbers import REAL
from ...options.of_sites import EffectOptions
from ...tables.table import Table
from .headers import DOSAGES, EFFECTS, column_for
from .ratios import are_ratios, logarithms
from .terms import terms_of

RowValues = Float[np.ndarray, " rows"]
RowMask = Bool[np.ndarray, " rows"]

_BOOLEANS = {"true": True, "t": True, "yes": True, "1": True, "1.0": True}
_BOOLEANS |= {"false": False, "f": False, "no": False, "0": False, "0.0": False, "": False}
# Dominance below this share of the homozygotes' difference is taken for rounding error.
_ROUNDING = 0.01


def additive_effects(
    table: Table, choices: EffectOptions, diagnostics: list[str]
) -> tuple[Float[np.ndarray, "rows traits"], list[list[int]]]:
    """The effect of one copy, or NaN where it is missing, and each trait's columns.

    Rows that are not additive may be dropped from `table`.
    """
    given = list(choices.effect.values()) if isinstance(choices.effect, Mapping) else choices.effect
    given = given if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError("effect is empty. Give a column for each trait.")
    found = [
        _trait_effects(table, dataclasses.replace(choices, effect=x), diagnostics) for x in given
    ]
    effects, dominant, columns = zip(*found, strict=True)
    for twice in (own for own in columns if columns.count(own) > 1):
        raise ValueError(f"effect lists {table.labels(twice)} twice. Give each trait its own.")
    joint = _flag_mask(table, "isinteraction") | _flag_mask(table, "isdiplotype")
    kept = _additive_rows(table, np.any(dominant, axis=0), joint, choices.non_additive)
    return np.stack(effects, axis=1)[kept], list(columns)


def _trait_effects(
    table: Table, choices: EffectOptions, diagnostics: list[str]
) -> tuple[RowValues, RowMask, list[int]]:
    """One trait's effects, which of them are dominant or recessive, and their columns."""
    column = column_for(table, "effect", choices.effect, EFFECTS)
    dosages = [table.only_column({name}, "effect") for name in DOSAGES]
    is_weight = (
        column is None or choices.effect is None or column in table.columns_named({"effectweight"})
    )
    dosages = [i for i in dosages if i is not None] if is_weight and None not in dosages else []
    if column is None and not dosages:
        raise ValueError(f"No column is called effect. Set `effect` to one of {table.labels()}.")
    columns = dosages if column is None else [column, *dosages]
    weights = np.stack([_numbers(table, i) for i in columns])
    if are_ratios(table, columns[0], weights[0], choices.odds_ratios, diagnostics):
        weights = logarithms(table, columns, weights)
        table.notes.append(f"The effects are the logarithms of {table.labels(columns)}.")
    if column is not None and choices.effect is None:
        _warn_if_marginal(table, column, diagnostics)

    # The weight of a dominant or a recessive allele is the difference between the homozygotes.
    dominant = _flag_mask(table, "isdominant", "DOM") | _flag_mask(table, "isrecessive", "REC")
    effects = np.where(dominant, weights[0] / 2, weights[0])
    if dosages:
        none, one, two = weights[-3:]
        has_all = ~np.isnan(none + one + two)
        effects = np.where(has_all | (column is None), (two - none) / 2 + 0 * one, effects)
        dominant |= np.abs(one - (none + two) / 2) > _ROUNDING * np.abs(two - none)
    return effects, dominant, columns


def _numbers(table: Table, column: int) -> RowValues:
    table.used[column] = None
    values = table.numbers(column)
    table.require(column, values, REAL)
    return values


def _warn_if_marginal(table: Table, column: int, diagnostics: list[str]) -> None:
    """Warn if marginal effects are read from a table that also has COJO's joint ones."""
    for joint in table.columns_named({"bj", "bc"})[:1]:
        diagnostics.append(
            f"The effects are those of {table.label(column)}, which take each variant alone. "
            f"{table.label(joint)} allows for linked variants. Choose one with `effect`."
        )


def _flag_mask(table: Table, name: str, test: str | None = None) -> RowMask:
    """The rows that are true in the column of this name, or whose TEST is `test`."""
    marks = np.zeros(len(table.text(0)), dtype=bool)
    for column in table.columns_named({name}):
        texts = [text.casefold() for text in table.text(column)]
        for row in [row for row, text in enumerate(texts) if text not in _BOOLEANS][:1]:
            raise ValueError(
                f"{table.place(row, column)} is {texts[row][:40]!r}. Write TRUE or FALSE."
            )
        marks |= [_BOOLEANS[text] for text in texts]
    if test and (terms := terms_of(table)):
        marks |= [term.split("-")[0] == test for term in terms]
    return marks


def _additive_rows(table: Table, dominant: RowMask, joint: RowMask, rule: str | None) -> RowMask:
    odd = dominant | joint
    if odd.any() and rule is None:
        row = int(odd.argmax())
        kind = "for a combination of alleles" if joint[row] else "dominant or recessive"
        raise ValueError(
            f"{odd.sum():,} of {odd.size:,} effects are not additive, but the trait of a model is. "
            f"That of {table.place(row).lower()} is {kind}. Set `non_additive` to 'drop' to leave "
            "them out, or to 'approximate' to take half the difference between the homozygotes."
        )
    kept = ~(odd if rule == "drop" else joint)
    if not kept.any():
        raise ValueError("No effect is additive, so none is left. Give additive effects.")
    if not kept.all():
        table.notes.append(f"Left out {(~kept).sum():,} effects that are not additive.")
    if count := (dominant & kept).sum():
        table.notes.append(f"Left out the dominance of {count:,} effects.")
    table.keep(kept)
    return kept
