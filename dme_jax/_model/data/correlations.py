"""Correlations between the errors with which several traits' means were measured."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._errors import unknown_name, wrong
from ..genetics.matrices import require_covariance
from ..numbers import Domain, as_numbers

Correlations = dict[tuple[str, str], Float[np.ndarray, " times"]]

CORRELATION = "error_correlation_"  # With the other trait's name, that of a table's column.
_RANGE = Domain("a correlation, from −1 to 1", -1, 1)


def _pairs(given: Any, traits: list[str]) -> Mapping[Any, Any]:
    if isinstance(given, Mapping):
        return given
    table, size = np.asarray(as_numbers("error_correlations", given)), len(traits)
    if (
        table.ndim > 3
        or table.shape[-2:] != (size, size)
        or not np.allclose(table.diagonal(0, -2, -1), 1)
    ):
        raise ValueError(
            f"error_correlations has shape {table.shape}. Give a matrix of shape {(size, size)} "
            f"with 1 on its diagonal, or a dictionary such as {{{tuple(traits[:2])}: 0.5}}."
        )
    if not np.allclose(table, table.mT, equal_nan=True):
        raise ValueError("error_correlations is not symmetric. Give each pair one correlation.")
    places = itertools.combinations(range(size), 2)
    return {(traits[i], traits[j]): table[..., i, j] for i, j in places}


def as_correlations(given: Any, means: Any, errors: Mapping[str, Any]) -> Correlations | None:
    """The checked correlations, keyed by sorted pairs of names, with 0 where a mean is missing."""
    if given is None:
        return None
    if not isinstance(means, dict):
        raise ValueError("error_correlations needs several traits in `trait_mean`. Leave it out.")
    found: Correlations = {}
    for pair, values in _pairs(given, list(means)).items():
        if not (isinstance(pair, tuple) and len(set(pair)) == len(pair) == 2):
            raise wrong("A key of error_correlations", pair, "the names of two traits, as a tuple")
        for trait in pair:
            if trait not in errors:
                kind = "trait with standard_errors, in error_correlations:"
                raise unknown_name(kind, trait, errors)
        name, missing = f"error_correlations[{pair}]", np.isnan(means[pair[0]] + means[pair[1]])
        series, key = np.asarray(as_numbers(name, values)), (min(pair), max(pair))
        if series.shape not in ((), missing.shape):
            raise wrong(name, values, f"one number, or one for each of the {missing.size} times")
        series = np.where(missing, 0.0, series)
        _RANGE.check(name, series)
        if not np.array_equal(found.setdefault(key, series), series):
            raise ValueError(f"error_correlations gives {key} two values. Keep one.")
    for matrix in np.unique(matrices_of(found, list(means)), axis=0) if len(found) > 1 else ():
        require_covariance("error_correlations", matrix)
    return found or None


def matrices_of(
    correlations: Correlations, traits: Sequence[str]
) -> Float[np.ndarray, "times traits traits"]:
    """The correlation matrix at each time. `traits` must include all those of the pairs."""
    table = np.tile(np.eye(len(traits)), (next(iter(correlations.values())).size, 1, 1))
    for pair, series in correlations.items():
        i, j = map(traits.index, pair)
        table[:, i, j] = table[:, j, i] = series
    return table
