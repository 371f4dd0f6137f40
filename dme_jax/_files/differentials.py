"""Selection differentials: from the individuals chosen as parents, and for each generation."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .text import first_few, note_and_warn

# The columns computed from marked parents, and the field of `Observations` that holds each.
FROM_PARENTS = {"differential": "differentials", "variance_change": "variance_changes"}
# Those that count individuals, and the column of the records that holds each.
COUNTS = {"number_scored": "individuals", "number_chosen": "chosen"}

_MOST_GENERATIONS = 1_000_000
_OR_STEPS = "To hold each value until the next row, set `kind` to 'steps'."


def selection_differentials(
    individuals: Any, sample: Any
) -> dict[str, Float[np.ndarray, " samples"]]:
    """The selection differential, the change of variance and the number `chosen` in each sample.

    The first two are the parents' less those of all. Each is NaN if the sample has no parents.
    `sample` is a categorical that gives each individual's sample. Both variances are unbiased, so
    parents drawn at random change the variance by 0 on average.
    """
    trait = individuals["trait"]
    parents = trait.where(individuals["parents"] > 0).groupby(sample, observed=False)
    everyone = trait.groupby(sample, observed=False)
    differential = parents.mean() - everyone.mean()
    change = (parents.var() - everyone.var()).fillna(0).where(differential.notna())
    chosen = parents.count().where(differential.notna())
    found = {"differential": differential, "variance_change": change, "chosen": chosen}
    return {name: column.to_numpy() for name, column in found.items()}


def unrecorded_generations(records: Any) -> list[int]:
    """The generations for which some replicate has no row, between its first and its last."""
    missing = set()
    for _, times in records.groupby(["line", "replicate"], observed=True)["time"]:
        whole = times.round().clip(upper=_MOST_GENERATIONS).astype(int)
        missing |= set(range(whole.min(), whole.max())) - set(whole)
    return sorted(missing)


def rounds_per_generation(records: Any, generation_time: float) -> float:
    """How often selection acts in a generation: once, or in each unit of the file's time.

    It is the latter if the rows are at whole units, such as years, and not at whole generations.
    """

    def are_whole(times: Any) -> bool:
        return bool((abs(times - times.round()) <= 1e-6).all())

    times = records["time"]
    overlap = generation_time > 1 and not are_whole(times) and are_whole(times * generation_time)
    return generation_time if overlap else 1.0


def per_generation(
    records: Any,
    name: str,
    notes: list[str],
    last: float | None = None,
    *,
    bridge: bool = False,
    rounds: float = 1.0,
) -> Float[np.ndarray, " generations"]:
    """One line's differentials from generation 0, as a mean over its replicates.

    `records` has a row for each `replicate` and `time`. A line with no values is a control. Any
    other needs one in each generation from its first row until before `last`, by default its last
    row. Before its first row a line is not selected. With `bridge`, a gap between two values is
    filled by linear interpolation, and noted. There are `rounds` values to a generation.
    """
    records = records.assign(time=records["time"] * rounds)
    last = None if last is None else last * rounds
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
        _replicate_values(rows, name, last, rounds, label, notes if bridge else None)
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
    rows: Any, name: str, last: float, rounds: float, label: str, bridges: list[str] | None
) -> Float[np.ndarray, " generations"]:
    """One replicate's value in each generation. A gap is an error, or is noted in `bridges`."""
    given, who = rows.dropna(subset=name), f"Replicate {label}" if label else "It"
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
    gaps, known = np.flatnonzero(np.isnan(values)), np.sort(whole).astype(int)
    inner = gaps[(gaps > known[0]) & (gaps < known[-1])]
    if bridges is not None and inner.size:
        values[inner] = np.interp(inner, known, values[known])
        listed = [f"{x:g}" for x in inner / rounds]
        note = (
            f"Bridged generation{'s' * (inner.size > 1)} {first_few(listed)}, "
            "with selection interpolated between the generations on either side."
        )
        bridges += [note] * (note not in bridges)
    for generation in np.flatnonzero(np.isnan(values))[:1]:
        way = "Mark its parents" if "parents" in rows else "Fill it in, with 0 for no selection"
        way += ", set `bridge` to interpolate it" * (generation in inner)
        raise ValueError(
            f"{who} is selected, but has no {name} in generation {generation / rounds:g}. {way}, "
            "or stop there with `end`."
        )
    return values
