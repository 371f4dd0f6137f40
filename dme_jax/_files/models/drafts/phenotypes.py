"""The phenotypic variances and covariances of a first model, from flags or from the samples."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from ...._errors import unknown_name
from ...._model.genetics.matrices import is_semidefinite
from ...._model.genetics.traits import trait_key
from ...options.pairs import pair_key, pair_names
from .findings import Findings
from .flags import InitFlags
from .forces import START
from .toml_writer import CommentedToml, round_significant

_FLAG = "--phenotypic-variance"


def as_toml_matrix(
    matrix: Float[np.ndarray, "traits traits"], found: Findings, digits: int = 3
) -> Any:
    """A covariance matrix as rounded rows for TOML, or as a number for one unnamed trait."""
    rows = [[round_significant(x, digits) for x in row] for row in matrix]
    return rows if any(found.traits) else rows[0][0]


def has_variances(found: Findings, trait: str = "") -> bool:
    variances = (
        None
        if found.sample_variances is None
        else found.sample_variances.get(trait_key("variance", trait))
    )
    return variances is not None and bool((variances > 0).any())


def set_phenotypic(
    file: CommentedToml, found: Findings, flags: InitFlags, of_base: bool
) -> Float[np.ndarray, "traits traits"]:
    """Set the phenotypic variance V_P, or the matrix P, and return it.

    Entries that the flag does not give are pooled from the samples: from those of generation 0 if
    `of_base` is true and they have variances, and otherwise from all.
    """
    traits, given = found.traits, _flag_entries(flags, found.traits)
    matrix, used = np.zeros((len(traits), len(traits))), set[int]()
    places = itertools.combinations_with_replacement(range(len(traits)), 2)
    for i, j in sorted(places, key=lambda place: place[0] != place[1]):
        if (value := given.get(pair := (traits[i], traits[j]))) is None:
            value, samples = _pooled_covariance(found, pair, of_base)
            used.update(samples)
        matrix[i, j] = matrix[j, i] = value
    written, comment = as_toml_matrix(matrix, found, 17), f"From {_FLAG}."
    if used:
        is_base = of_base and not found.sample_variances.loc[list(used), "time"].any()
        subject = f"P is {written}" if any(traits) else f"V_P is {written:g}"
        comment = file.report(
            f"{subject}, pooled from {found.variance_source} in the {len(used):,} "
            f"sample{'s' * (len(used) > 1)} of {'generation 0' if is_base else 'all generations'}"
            f"{f', but for what {_FLAG} gives' * bool(given)}."
        )
    if len(traits) > 1 and not is_semidefinite(matrix):
        raise ValueError(
            f"The phenotypic covariances {written} of {', '.join(traits)} are larger than the "
            f"variances allow. Give other entries with {_FLAG}."
        )
    if found.has_variances_as_data and used and not any(traits):
        written, comment = {"free": written}, f"{comment} It is the first guess."
    file.set(START, "phenotypic", written, comment)
    return matrix


def _flag_entries(flags: InitFlags, traits: tuple[str, ...]) -> dict[tuple[str, ...], float]:
    """The flag's entries, each under both orders of its pair of traits."""
    known = {trait: (trait, trait) for trait in traits} | pair_names(traits)
    entries = {}
    for name, value in (flags.phenotypic_variance or {}).items():
        name = traits[0] if len(traits) == 1 and not name else name
        if not any(traits) and name:
            raise ValueError(f"There is one trait, so give {_FLAG} one number, without a name.")
        if any(traits) and not name:
            raise ValueError(f"Say which trait {_FLAG} is for, as {traits[0]}={value:g}.")
        if name not in known:
            raise unknown_name(f"trait or pair for {_FLAG}:", name, known)
        entries[known[name]] = entries[known[name][::-1]] = value
    return entries


def _pooled_covariance(
    found: Findings, pair: tuple[str, str], of_base: bool
) -> tuple[float, list[int]]:
    """The pooled variance or covariance of a pair of traits, and the samples that gave it."""
    (a, b), samples = pair, found.sample_variances
    values = (
        _entries(samples, a, b) if has_variances(found, a) and has_variances(found, b) else None
    )
    if values is not None:
        sizes = np.minimum(*(samples[trait_key("individuals", trait)] for trait in pair))
        kept = values.notna() & (sizes > 1)
        base = kept & (samples["time"] == 0)
        kept = base if of_base and (values[base] != 0).any() else kept
        if kept.any():
            return round_significant(
                np.average(values[kept], weights=sizes[kept] - 1), 4
            ), kept.index[kept]
    if a != b:
        raise ValueError(
            f"The model needs the phenotypic covariance of {a} and {b}, which was not found. Give "
            f"it with {_FLAG} {a}:{b}=NUMBER, or name its column with --covariance."
        )
    what, how = (
        (f"the phenotypic variance of {a}", f" {a}=NUMBER")
        if a
        else ("the trait's phenotypic variance", "")
    )
    raise ValueError(
        f"The model needs {what}, which was not found. Give it with {_FLAG}{how}, or name columns "
        "with --variance and --sample-size."
    )


def _entries(samples: Any, a: str, b: str) -> Any:
    """Each sample's variance or covariance, or None."""
    first, second = (samples[trait_key("variance", trait)] for trait in (a, b))
    if a == b:
        return first
    correlations = samples.get(pair_key("correlation", a, b))
    implied = None if correlations is None else correlations * np.sqrt(first * second)
    return samples.get(pair_key("covariance", a, b), implied)
