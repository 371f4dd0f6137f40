"""Tables of effect sizes and frequencies, such as the hits of an association study."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.genetics.loci import Loci
from ..._model.numbers import FREQUENCY, POSITIVE, Domain
from ..._model.starts import Frequency
from ..options.of_sites import EffectOptions
from ..options.of_tables import Dialect
from ..options.registry import option_group
from ..plain import as_number, as_table
from ..tables.table import Table, name_of
from ..text import FilePath, error_context
from .associations.alleles import ALLELE_FREQUENCIES, is_of_other_allele
from .associations.headers import FREQUENCIES, column_for
from .associations.table import open_effects
from .associations.variants import distinct_variants

_SHARED = ("effect_allele", "odds_ratios", "non_additive", "duplicates")  # Also of a join.
EFFECT_OPTIONS = (
    *("effect", "frequency", "count", "scale", "frequency_allele"),
    *_SHARED,
    *vars(Dialect()),
)


class Effects(NamedTuple):
    """The loci of a table, and their frequencies as a start, or None if it gives none."""

    loci: Loci
    start: Frequency | None


def read_effects(
    source: FilePath | Any,
    *,
    effect: str | int | Sequence[str | int] | Mapping[str, str | int] | None = None,
    frequency: str | int | None = None,
    count: str | int | None = None,
    scale: float = 1.0,
    **options: Any,
) -> Effects:
    """Read a table with a row for each locus: `loci, start = read_effects(path)`.

    The tables of PLINK, REGENIE, BOLT-LMM, METAL, COJO, SAIGE, and the GWAS and PGS Catalogs are
    read as they are.

    Args:
        source: The file's path, or a DataFrame.
        effect: The column of signed effects of one copy of the counted allele, by name or
            position from 1. One called `effect`, `eff` or `beta` is found by itself. Odds ratios
            give their logarithms. A list or a dictionary, with a column for each trait in the
            order of the model's `traits`, gives effects of shape (loci, traits).
        frequency: The column of frequencies, such as `frq`, `freq` or `eaf`. Where the table says
            that one is of the other allele, the start has 1 less that.
        count: The column that says how many loci a row stands for.
        scale: A factor for every effect, to change the trait's units.
        **options: `where`, the options on how a table was saved, as in `read_observations`, and:

            - `effect_allele`, `frequency_allele`: the columns of the alleles that have the
              effect and the frequency.
            - `odds_ratios`: whether the effects are ratios, if their column's name does not say.
            - `non_additive`: "drop" or "approximate", for dominant and recessive effects.
            - `duplicates`: "first", "drop" or "keep", for rows that repeat a variant.

    Returns:
        The `loci`, and their frequencies as a `start`, or None if the table gives none.
    """
    with error_context(name_of(source)):
        as_table("the options", options, EFFECT_OPTIONS)
        choices = option_group(EffectOptions, options | {"effect": effect})
        is_several = isinstance(effect, Mapping | list | tuple)
        listed = (
            effect.values() if isinstance(effect, Mapping) else effect if is_several else [effect]
        )
        table, effects, origin, diagnostics = open_effects(
            source,
            option_group(Dialect, options),
            choices,
            (*listed, frequency, count),  # pyright: ignore
        )
        kept = distinct_variants(table, choices.duplicates, diagnostics)
        table.keep(kept)
        for columns, values in zip(origin, effects[kept].T, strict=True):
            _require_filled(table, columns[0], values)
        effects = effects if is_several else effects[:, 0]
        counts = None if count is None else _values(table, table.find(count), POSITIVE)
        p = _start_frequencies(table, frequency, options, diagnostics)
        table.require_no_overflow()
        loci = Loci(as_number("scale", scale) * effects[kept], counts)
    for diagnostic in diagnostics:
        warnings.warn(diagnostic, stacklevel=2)
    return Effects(loci, None if p is None else Frequency(p))


def _start_frequencies(
    table: Table, given: Any, options: dict[str, Any], diagnostics: list[str]
) -> Float[np.ndarray, " loci"] | None:
    """The frequencies of the effect alleles, or None if the table has none."""
    frequency_allele, effect = options.get("frequency_allele"), options.get("effect_allele")

    def effect_allele_frequency(column: int) -> Float[np.ndarray, " loci"]:
        p = _values(table, column, FREQUENCY)
        return np.where(
            is_of_other_allele(table, column, frequency_allele, effect, diagnostics), 1 - p, p
        )

    column = column_for(table, "frequency", given, [FREQUENCIES])
    if column is not None:
        return effect_allele_frequency(column)
    try:
        column = column_for(table, "frequency", None, ALLELE_FREQUENCIES)
        if column is None and frequency_allele is not None:
            raise ValueError(f"Set `frequency` to one of {table.labels()}, for `frequency_allele`.")
        return (
            effect_allele_frequency(column)
            if column is not None and any(table.text(column))
            else None
        )
    except ValueError as error:
        if frequency_allele is not None:
            raise
        # Frequencies that nobody asked for must not stand in the way of the effects.
        diagnostics.append(f"The table's frequencies are not used as a start. {error}")
        return None


def _values(table: Table, column: int, domain: Domain) -> Float[np.ndarray, " loci"]:
    table.used[column] = None
    values = table.numbers(column)
    table.require(column, values, domain)
    _require_filled(table, column, values)
    return values


def _require_filled(table: Table, column: int, values: Float[np.ndarray, " loci"]) -> None:
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise ValueError(
            f"{table.place(row, column)} is missing. Fill it in, or leave such loci out with "
            f"where='{table.label(column)} != NA'."
        )
