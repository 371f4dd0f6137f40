"""Joining each trait's samples into one table, with columns such as `trait_mean[gland]`."""

import functools
from typing import Any

import numpy as np

from ...._model.genetics.traits import split_key, trait_key
from ...._model.quantities import QUANTITIES
from ...differentials import FROM_PARENTS
from ..table import Table

SAMPLE = ["line", "replicate", "time"]

_OF_A_TRAIT = [name for name, quantity in QUANTITIES.items() if quantity.of_trait]
_PER_TRAIT = (*_OF_A_TRAIT, *(f"{name}_se" for name in _OF_A_TRAIT), *FROM_PARENTS)
_PER_TRAIT += ("variance", "standard_deviation", "individuals", "chosen", "is_pooled")
_INCIDENTAL = ("row", "given", "site", "individual", "parents", "trait_name")


def join_traits(table: Table, samples: dict[str, Any], shares_rows: bool) -> Any:
    """Join the traits' samples into a record for each sample, with NaN for a trait that it lacks.

    Where a population is measured again, traits that share a row belong together. Otherwise the
    first measurements of each do, and the second, and so on.
    """
    frames = [_with_keys(records, trait) for trait, records in samples.items()]
    return functools.reduce(functools.partial(_join, table, shares_rows), frames)


def _with_keys(records: Any, trait: str) -> Any:
    names = {name: trait_key(name, trait) for name in _PER_TRAIT}
    if trait and "frequency" not in records:
        names["sample_size"] = trait_key("individuals", trait)
    return records.rename(columns=names) if trait else records


def _join(table: Table, shares_rows: bool, left: Any, right: Any) -> Any:
    repeats = [x.groupby(SAMPLE, observed=True).cumcount() for x in (left, right)]
    if shares_rows and any(turn.any() for turn in repeats):
        repeats = [left["row"], right["row"]]
    left, right = (
        x.astype({"line": str, "replicate": str}).assign(turn=turn)
        for x, turn in zip((left, right), repeats, strict=True)
    )
    right = right.drop(columns=["site", "individual", "trait_name"], errors="ignore")
    both = left.merge(right, "outer", [*SAMPLE, "turn"], suffixes=("", "'"))
    for name in left.columns.intersection(right.columns).difference([*SAMPLE, "turn"]):
        ours, theirs = both[name], both[f"{name}'"]
        if name not in _INCIDENTAL:
            differs = ~np.isclose(ours, theirs) & ours.notna() & theirs.notna()
            for _, row in both.loc[differs].head(1).iterrows():
                first, second = (table.place(int(row[key])) for key in ("row", "row'"))
                raise ValueError(
                    f"{first} and {second.lower()} are for one sample, but differ in "
                    f"{split_key(name)[0]}. Give one value, on either row or on both."
                )
        both[name] = ours.fillna(theirs)
    both = both.drop(columns=["turn", *(name for name in both if name.endswith("'"))])
    kinds = {"line": "category", "replicate": "category", "row": int}
    return both.astype(kinds).sort_values("row", kind="stable", ignore_index=True)
