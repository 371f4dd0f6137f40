"""Noticing columns that tell how well something was measured, and that no option has taken."""

import re
from typing import TYPE_CHECKING

from ...._model.genetics.traits import keyed, unkeyed
from ...options.pairs import OF_A_PAIR
from ...text import caution
from ..cells import plain_name, without_unit
from ..roles import ALIASES, ColumnRoles
from ..table import Table

if TYPE_CHECKING:
    import pandas as pd

_MEASURE = re.compile("mean|average|avg|^mu|mu$|frequency|freq")
_ERRORS = ALIASES["standard_error"] | {"error", "err", "stderror"}
_INTERVALS = {"ci", "ci95", "95ci", "confidenceinterval"}
_VARIANCES = ALIASES["variance"] | {"samplevariance", "phenotypicvariance", "vp", "sig2", "sigma2"}
_DEVIATIONS = ALIASES["standard_deviation"] | {"std", "stddev"}
_SIZES = {"samplesize", "samplesizes", "n", "nn"}
_OF_PAIRS = {"covariance", "covar", "cov", "correlation", "corr", "cor"}


def _unused(table: Table, names: set[str]) -> list[int]:
    called = (i for i, x in enumerate(table.names) if {without_unit(x), plain_name(x)} & names)
    return [i for i in called if i not in table.used and table.filled(i).any()]


def _names(words: set[str], headers: set[str]) -> set[str]:
    """What a column may be called that describes one of these, as se_x does x or mean_x."""
    stems = headers | {_MEASURE.sub("", header) for header in headers}
    joined = {name for word in words for stem in stems for name in (word + stem, stem + word)}
    swapped = {_MEASURE.sub(word, header) for word in words for header in headers}
    return words | joined | (swapped - headers)


def doubt_exactness(table: Table, roles: ColumnRoles, records: "pd.DataFrame", trait: str) -> None:
    """Warn of each measure that has no errors, beside a column that seems to tell of them."""
    for measure in roles.measures:
        is_counted = measure == "frequency" and "sample_size" in records
        has_spread = measure == "trait_mean" and "variance" in records
        if measure in ("trait", "count") or is_counted or has_spread or f"{measure}_se" in records:
            continue
        columns = {piece.column for pieces in roles.values[measure].values() for piece in pieces}
        headers = {without_unit(name) for name in (trait, *(table.names[i] for i in columns))}
        if reason := _unread(table, roles, measure, headers - {""}):
            (found, advice), what = reason, keyed(measure, trait)
            caution(table.notes, f"{found}, so {what} is read as free of error.", advice)


def _unread(
    table: Table, roles: ColumnRoles, measure: str, headers: set[str]
) -> tuple[str, str] | None:
    """What is left unread of a measure's errors, and how to have it read."""

    def unused(words: set[str]) -> list[int]:
        return _unused(table, _names(words, headers))

    if errors := unused(_ERRORS):
        advice = f"If they are its errors, name them with `standard_error`, or as {measure}_se."
        return f"The standard errors in {table.listed(errors, 4)} are not used", advice
    # A capital N is as likely to be the size of the population.
    sizes = unused(_SIZES | (ALIASES["sample_size"] if measure == "frequency" else set()))
    telling = [i for i in sizes if table.names[i] != "N"]
    if measure == "frequency" and telling:
        advice = "If they count its gene copies or reads, name them with `sample_size`."
        return f"The sample sizes in {table.listed(telling, 4)} are not used", advice
    is_sized = bool(sizes) or "sample_size" in roles.values
    for option, words in (("variance", _VARIANCES), ("standard_deviation", _DEVIATIONS)):
        if measure == "trait_mean" and (spreads := unused(words)):
            what = f"The {option.replace('_', ' ')}s in {table.listed(spreads, 4)}"
            if is_sized:
                advice = f"If they are its own, name them with `{option}`, and give `sample_size`."
                return f"{what} are not used", advice
            return f"{what} could not be used without sample sizes", (
                "Add a column n with the individuals in each sample, or name one with "
                f"`sample_size` and these with `{option}`."
            )
    if intervals := unused(_INTERVALS):
        advice = "Turn them into standard errors, and name those with `standard_error`."
        return f"The intervals in {table.listed(intervals, 4)} could not be used", advice
    if measure == "trait_mean" and telling:
        advice = "Give `variance`, `standard_deviation` or `standard_error`."
        return f"The sample sizes in {table.listed(telling, 4)} have no variances", advice
    return None


def doubt_uncorrelated(table: Table, by_trait: dict[str, ColumnRoles]) -> None:
    """Warn if the errors of several traits' means are left independent beside such a column."""
    taken = {unkeyed(role)[0] for roles in by_trait.values() for role in roles.values}
    if len(by_trait) < 2 or taken & {"trait", *OF_A_PAIR}:
        return
    if columns := _unused(table, _OF_PAIRS):
        caution(
            table.notes,
            f"The column {table.listed(columns, 4)} is not used, so the traits' errors are taken "
            "as independent.",
            "If it tells how they go together, name it with `covariance` or `correlation`.",
        )
