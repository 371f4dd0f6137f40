"""Selection differentials: from the individuals chosen as parents, and for each generation."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .text import note_and_warn

# The columns computed from marked parents, and the field of `Observations` that holds each.
FROM_PARENTS = {"differential": "differentials", "variance_change": "variance_changes"}

_MOST_GENERATIONS = 1_000_000
_OR_STEPS = "To hold each value until the next row, set `kind` to 'steps'."


def selection_differentials(
    individuals: Any, sample: Any
) -> dict[str, Float[np.ndarray, " samples"]]:
    """The selection differential and the change of variance in each sample.

    Each is the parents' value less that of all individuals, or NaN if the sample has no parents.
    `sample` is a categorical that gives each individual's sample. Both variances are unbiased, so
    parents drawn at random change the variance by 0 on average.
    """
    trait = individuals["trait"]
    parents = trait.where(individuals["parents"] > 0).groupby(sample, observed=False)
    everyone = trait.groupby(sample, observed=False)
    differential = parents.mean() - everyone.mean()
    change = (parents.var() - everyone.var()).fillna(0).where(differential.notna())
    return {"differential": differential.to_numpy(), "variance_change": change.to_numpy()}


def per_generation(
    records: Any, name: str, last: float | None = None
) -> Float[np.ndarray, " generations"]:
    """One line's differentials from generation 0, as a mean over its replicates.

    `records` has a row for each `replicate` and `time`. A line with no values is a control. Any
    other needs one in each generation from its first row until before `last`, by default its last
    row. Before its first row a line is not selected.
    """
    replicates = dict(list(records.groupby("replicate", observed=True)))
    if last is None:
        last = min(float(rows["time"].max()) for rows in replicates.values())
    unselected = [label for label, rows in replicates.items() if rows[name].isna().all()]
    if len(unselected) == len(replicates):
        return np.zeros(max(round(min(last, _MOST_GENERATIONS)), 1))
    if unselected:
        raise ValueError(
            f"Replicate {unselected[0]} has no {name}, but others have, so they are not alike. If "
            "they are lines, name their column with `line`."
        )
    columns = [
        _replicate_values(rows, name, last, f"Replicate {label}" if label else "It")
        for label, rows in replicates.items()
    ]
    count = min(column.size for column in columns)
    return np.mean([column[:count] for column in columns], axis=0)


def warn_if_late_start(records: Any, name: str, line: str, begins: float, notes: list[str]) -> None:
    """Warn if a selected line's first row is later than the generation in which it `begins`."""
    if records[name].isna().all():
        return
    for label, first in records.groupby("replicate", observed=True)["time"].min().items():
        earliest, latest = int(np.ceil(begins)), round(first) - 1
        if latest < earliest:
            continue
        who = f"The line {line!r}" if line else "The series"
        who += f", in replicate {label}," if label else ""
        lacking = (
            f"generation {latest} counts"
            if latest == earliest
            else f"generations {earliest} to {latest} count"
        )
        note_and_warn(
            notes,
            f"{who} starts late, in generation {latest + 1}, so {lacking} as unselected.",
            "Add the missing rows, with 0 for no selection. If the experiment began later, set "
            "`origin`. A line that branches from another at that time needs neither.",
        )


def _replicate_values(
    rows: Any, name: str, last: float, who: str
) -> Float[np.ndarray, " generations"]:
    """One replicate's value in each generation. A gap is an error."""
    given = rows.dropna(subset=name)
    times, whole = given["time"].to_numpy(), np.round(given["time"].to_numpy())
    for time in times[(abs(times - whole) > 1e-6) | (times > _MOST_GENERATIONS)][:1]:
        raise ValueError(
            f"{who} has a {name} at generation {time:g}, but those belong to whole generations, up "
            f"to {_MOST_GENERATIONS:,}. Check `generation_time` and `origin`. {_OR_STEPS}"
        )
    count = max(whole.max() + 1, np.ceil(min(last, _MOST_GENERATIONS) - 1e-6))
    values = np.full(int(count), np.nan)
    values[: round(rows["time"].min())] = 0
    values[whole.astype(int)] = given[name]
    for generation in np.flatnonzero(np.isnan(values))[:1]:
        way = "Mark its parents" if "parents" in rows else "Fill it in, with 0 for no selection"
        raise ValueError(
            f"{who} is selected, but has no {name} in generation {generation}. {way}, or stop "
            "there with `end`."
        )
    return values
