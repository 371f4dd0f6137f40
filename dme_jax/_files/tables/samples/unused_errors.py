"""Warning of unused columns that seem to describe errors of measurement."""

import re
from typing import TYPE_CHECKING

from ...._model.genetics.traits import split_key, trait_key
from ...options.pairs import OF_A_PAIR
from ...text import note_and_warn
from ..cells import plain_name, without_unit
from ..roles import ALIASES, INTERVAL_NAMES, ColumnRoles
from ..table import Table

if TYPE_CHECKING:
    import pandas as pd

_MEASURE = re.compile("mean|average|avg|^mu|mu$|frequency|freq")
_ERRORS = ALIASES["standard_error"] | {"error", "err", "stderror"}
_VARIANCES = ALIASES["variance"] | {"samplevariance", "phenotypicvariance", "vp", "sig2", "sigma2"}
_DEVIATIONS = ALIASES["standard_deviation"] | {"std", "stddev"}
_SIZES = {"samplesize", "samplesizes", "n", "nn"}
_OF_PAIRS = {"covariance", "covar", "cov", "correlation", "corr", "cor"}


def _unused_columns(table: Table, names: set[str]) -> list[int]:
    called = (i for i, x in enumerate(table.names) if {without_unit(x), plain_name(x)} & names)
    return [i for i in called if i not in table.used and table.has_value(i).any()]


def _names(words: set[str], headers: set[str]) -> set[str]:
    """The possible names of a column that describes one of `headers`, as se_x does x or mean_x."""
    stems = headers | {_MEASURE.sub("", header) for header in headers}
    joined = {name for word in words for stem in stems for name in (word + stem, stem + word)}
    swapped = {_MEASURE.sub(word, header) for word in words for header in headers}
    return words | joined | (swapped - headers)


def warn_of_unused_errors(
    table: Table, roles: ColumnRoles, records: "pd.DataFrame", trait: str
) -> None:
    """Warn of each measure that is read without errors, if an unused column seems to give them."""
    for measure in roles.measures:
        is_counted = measure == "frequency" and "sample_size" in records
        has_variance = measure == "trait_mean" and "variance" in records
        if (
            measure in ("trait", "count")
            or is_counted
            or has_variance
            or f"{measure}_se" in records
        ):
            continue
        columns = {piece.column for pieces in roles.values[measure].values() for piece in pieces}
        headers = {without_unit(name) for name in (trait, *(table.names[i] for i in columns))}
        if reason := _describe_unused(table, roles, measure, headers - {""}):
            (found, advice), what = reason, trait_key(measure, trait)
            note_and_warn(table.notes, f"{found}, so {what} is read as free of error.", advice)


def _describe_unused(
    table: Table, roles: ColumnRoles, measure: str, headers: set[str]
) -> tuple[str, str] | None:
    """A phrase that names the unused columns of a measure's errors, and advice on reading them."""

    def unused(words: set[str]) -> list[int]:
        return _unused_columns(table, _names(words, headers))

    if errors := unused(_ERRORS):
        advice = f"If they are its errors, name them with `standard_error`, or as {measure}_se."
        return f"The standard errors in {table.labels(errors, 4)} are not used", advice
    # A capital N is as likely to be the size of the population.
    sizes = unused(_SIZES | (ALIASES["sample_size"] if measure == "frequency" else set()))
    sample_sizes = [i for i in sizes if table.names[i] != "N"]
    if measure == "frequency" and sample_sizes:
        advice = "If they count its gene copies or reads, name them with `sample_size`."
        return f"The sample sizes in {table.labels(sample_sizes, 4)} are not used", advice
    is_sized = bool(sizes) or "sample_size" in roles.values
    for option, words in (("variance", _VARIANCES), ("standard_deviation", _DEVIATIONS)):
        if measure == "trait_mean" and (variances := unused(words)):
            what = f"The {option.replace('_', ' ')}s in {table.labels(variances, 4)}"
            if is_sized:
                advice = f"If they are its own, name them with `{option}`, and give `sample_size`."
                return f"{what} are not used", advice
            return f"{what} could not be used without sample sizes", (
                "Add a column n with the individuals in each sample, or name one with "
                f"`sample_size` and these with `{option}`."
            )
    if intervals := unused(INTERVAL_NAMES):
        advice = "If they are half-widths of 95% intervals, name them with `confidence_interval`."
        return f"The intervals in {table.labels(intervals, 4)} are not used", advice
    if measure == "trait_mean" and sample_sizes:
        advice = "Give `variance`, `standard_deviation` or `standard_error`."
        return f"The sample sizes in {table.labels(sample_sizes, 4)} have no variances", advice
    return None


def warn_of_unused_covariances(table: Table, by_trait: dict[str, ColumnRoles]) -> None:
    """Warn if the traits' errors are taken as independent, beside unused covariances."""
    taken = {split_key(role)[0] for roles in by_trait.values() for role in roles.values}
    if len(by_trait) < 2 or taken & {"trait", *OF_A_PAIR}:
        return
    if columns := _unused_columns(table, _OF_PAIRS):
        note_and_warn(
            table.notes,
            f"The column {table.labels(columns, 4)} is not used, so the traits' errors are taken "
            "as independent.",
            "If it tells how they go together, name it with `covariance` or `correlation`.",
        )
