"""Which traits a table's differentials are for, and which of its lines were selected alike."""

import itertools
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ...._errors import unknown_name
from ...differentials import FROM_PARENTS
from ...tables.samples.by_trait import entries_of_option
from ...tables.schedules import from_column
from ...tables.table import Table
from ...text import error_context
from .columns import TraitColumns
from .flags import InitFlags

# The sum of each line's differentials on each selected trait, under "" for all lines alike.
Totals = dict[str, Float[np.ndarray, " traits"]]

_PARTS = {"differential": "mean", "variance_change": "variance_change"}
# Parents drawn at random leave small differentials. A control has under this share of the most.
_CONTROL_SHARE = 0.25
_MIN_COSINE = 0.5  # The least cosine between the directions of lines that were selected alike.


def claimed_columns(table: Table, flags: InitFlags) -> list[str]:
    values = filter(None, (flags.differential, flags.variance_change))
    return [column for given in values for _, column in entries_of_option(table, given)]


def selection_columns(
    table: Table, traits: dict[str, TraitColumns], options: dict[str, Any], flags: InitFlags
) -> dict[str, dict[str, str]]:
    """For each selected trait, the columns of its `Differential`'s `mean` and `variance_change`."""
    found: dict[str, dict[str, str]] = {trait: {} for trait in traits}
    is_long, has_parents = "trait_name" in options, "parents" in options
    for role in FROM_PARENTS:
        flag = "--" + role.replace("_", "-")
        own = {x: role if has_parents else one.companions.get(role) for x, one in traits.items()}
        if given := getattr(flags, role):
            with error_context(flag):
                own = _from_flag(table, given, own, is_long or has_parents)
        elif not (is_long or has_parents):
            own = _resolve_shared_columns(table, traits, own, flag)
        for trait, column in own.items():
            found[trait] |= {} if column in (None, "none") else {_PARTS[role]: column}
        if not any(found.values()):
            break
    return {trait: columns for trait, columns in found.items() if "mean" in columns}


def _from_flag(table: Table, given: Any, own: dict[str, Any], may_share: bool) -> dict[str, Any]:
    """Each trait's column from a flag.

    If it only says "none" of some, the rest keep their `own`.
    """
    entries = entries_of_option(table, given)
    is_lone = len(entries) == 1 and entries[0][0] is None
    if is_lone and (may_share or len(own) == 1 or entries[0][1] == "none"):
        return dict.fromkeys(own, entries[0][1])
    for trait, column in entries:
        if "" in own:
            raise ValueError("There is one trait, so give one column, without a trait's name.")
        if trait is None:
            raise ValueError(f"Say which trait it is for, as {next(iter(own))}={column}.")
        if trait not in own:
            raise unknown_name("trait", trait, own)
    return (own if all(column == "none" for _, column in entries) else {}) | dict(entries)


def _resolve_shared_columns(
    table: Table, traits: dict[str, TraitColumns], own: dict[str, Any], flag: str
) -> dict[str, Any]:
    """Give each column that several traits claim to the trait whose mean is just to its left."""
    own, columns = dict(own), list(own.values())
    means = sorted((x.column, trait) for trait, x in traits.items() if x.column is not None)
    for label in {x for x in columns if x is not None and columns.count(x) > 1}:
        claimants, place = [trait for trait in own if own[trait] == label], table.find(label)
        owners = [a for (i, a), (j, _) in itertools.pairwise(means) if i < place < j]
        if not owners or owners[0] not in claimants:
            raise ValueError(
                f"The column {label} does not say which trait it is for. Give {flag} "
                f"{claimants[0]}={label} with the right trait's name, or {flag} none."
            )
        own |= {trait: None for trait in claimants if trait != owners[0]}
    return own


def cumulative_differentials(
    table: Table, columns: dict[str, dict[str, str]], options: dict[str, Any]
) -> Totals:
    """Each line's cumulative selection differential on each trait, in the trait's units."""
    totals: Totals = {}
    for i, (trait, own) in enumerate(columns.items()):
        try:
            # The origin is not set yet. A warning that still applies comes when the draft is read.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                steps = from_column(
                    table.copy(), own["mean"], "differentials", options, None, trait or None
                )
        except ValueError as error:
            if len(columns) == 1:
                raise
            way = f"If it was not selected, give --differential {trait}=none."
            raise ValueError(f"Trait {trait!r}: {error} {way}") from None
        for line, one in (steps if isinstance(steps, dict) else {"": steps}).items():
            totals.setdefault(line, np.zeros(len(columns)))[i] = np.sum(one.values)
    return totals


def controls_among(totals: Totals) -> list[str]:
    sizes = {name: float(np.linalg.norm(total)) for name, total in totals.items()}
    return [name for name, size in sizes.items() if size < _CONTROL_SHARE * max(sizes.values())]


def are_contrasted(totals: Totals) -> bool:
    """Whether some lines are controls for the others, or were selected in another direction."""
    pairs = itertools.combinations(totals.values(), 2)
    differ = any(a @ b < _MIN_COSINE * np.linalg.norm(a) * np.linalg.norm(b) for a, b in pairs)
    return differ or bool(controls_among(totals))
