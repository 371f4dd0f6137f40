"""Additive effect sizes, from regression coefficients, odds ratios or dosage weights."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from ...._model.numbers import REAL
from ...options.of_sites import EffectOptions
from ...tables.cells import plain_name, without_unit
from ...tables.table import Table
from ...text import first_few
from .headers import DOSAGES, EFFECTS, RATIOS, column_for
from .variants import lost_variants

RowValues = Float[np.ndarray, " rows"]
RowMask = Bool[np.ndarray, " rows"]

_BOOLEANS = {"true": True, "t": True, "yes": True, "1": True, "1.0": True}
_BOOLEANS |= {"false": False, "f": False, "no": False, "0": False, "0.0": False, "": False}
# Dominance below this share of the homozygotes' difference is taken for rounding error.
_ROUNDING = 0.01


def keep_tests_of_variants(table: Table, diagnostics: list[str]) -> None:
    """Keep the rows that test the variants themselves, and drop those of other terms.

    PLINK and REGENIE give a row to each term of a regression, and name it in the column TEST.
    """
    for column in table.columns_named({"test"})[:1]:
        tests = np.array([text.upper() for text in table.text(column)])
        wanted = next((test for test in ("ADD", "DOM", "REC") if test in tests), None)
        if wanted is None:
            for test in {"HET", "HOM", "DOMDEV"}.intersection(tests):
                raise ValueError(
                    f"The column {table.label(column)} has {test} and no ADD, so no row is the "
                    "effect of one copy. Give the results of an additive test."
                )
            return
        table.used[column] = None
        others = list(dict.fromkeys(tests[tests != wanted].tolist()))
        if others:
            table.notes.append(
                f"Left out {(tests != wanted).sum():,} rows of the effects whose "
                f"{table.label(column)} is not {wanted}: {first_few(others)}."
            )
        if terms := [test for test in others if test == "DOMDEV" or test.startswith("ADDX")]:
            diagnostics.append(
                f"The ADD rows were estimated beside {first_few(terms)}, which are left out, so "
                "they are not the variants' average effects. Give the results of an additive "
                "test, or remove the other rows to accept these."
            )
        if others and (lost := lost_variants(table, tests == wanted)):
            diagnostics.append(
                f"{len(lost):,} variants have no row whose {table.label(column)} is {wanted}, and "
                f"are left out: {first_few(lost)}. Correct their rows, or remove them."
            )
        table.keep(tests == wanted)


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
    if _are_ratios(table, columns[0], weights[0], choices.odds_ratios, diagnostics):
        weights = _logarithms(table, columns, weights)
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


def _are_ratios(
    table: Table, column: int, values: RowValues, given: bool | None, diagnostics: list[str]
) -> bool:
    """Whether a column holds odds or hazard ratios, unless that is `given`."""
    values, name = values[~np.isnan(values)], table.names[column]
    if given is not None or not values.size:
        return bool(given)
    words = set(re.findall("[a-z]+", name.casefold()))
    if re.search("log|^ln", plain_name(name)) or "ln" in words:
        return False
    label, ask = table.label(column), "Set `odds_ratios` to true to take their logarithms, or false"
    if without_unit(name) in RATIOS:
        # A few negative numbers are more likely marks of missing values, which are refused.
        if (values < 0).mean() < 0.1:
            return True
        diagnostics.append(
            f"The column {label} has negative values, so it is taken to hold logarithms already. "
            "Set `odds_ratios` to false if it does, or list those values in `missing`."
        )
    elif (values > 0).all() and words & {"or", "odds", "hazard", "oddsratio"}:
        raise ValueError(f"The column {label} may hold odds ratios. {ask} to take them as effects.")
    elif 0.5 < values.min() < values.max() and 0.8 < np.median(values) < 1.3:
        diagnostics.append(
            f"The effects in {label} are all positive and lie around 1, as odds ratios do. They "
            f"are taken as they stand. {ask} if they are effects."
        )
    return False


def _logarithms(
    table: Table, columns: list[int], ratios: Float[np.ndarray, "columns rows"]
) -> Float[np.ndarray, "columns rows"]:
    for i, row in np.argwhere(ratios <= 0)[:1]:
        raise ValueError(
            f"{table.place(row, columns[i])} is {ratios[i, row]:g}, but a ratio must be above 0. "
            "List it in `missing`, or set `odds_ratios` to false if the column holds effects."
        )
    return np.log(ratios)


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
    for column in table.columns_named({"test"})[:1] if test else ():
        marks |= [text.upper().split("-")[0] == test for text in table.text(column)]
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
