"""Converting a file's times, years or ages to generations from the start."""

import math
import re

import numpy as np

from .._model.data.observations import Labels
from .options.of_tables import Clock
from .text import note_and_warn

GENERATIONS = {"generation", "generations", "gen", "gens"}
AGES = {"age", "ages", "bp", "ybp", "ka", "kya", "ma", "mya", "ago"}
UNITS = {"year", "years", "yr", "yrs", "kyr", "myr"}
UNITS |= {unit + plural for unit in ("month", "week", "day", "hour") for plural in ("", "s")}

_UNIT = "(?:gen(?:eration)?s?|[km]?(?:years?|yrs?|y|a))?"
_BEFORE_PRESENT = re.compile(rf"\b(?:(?:cal)?{_UNIT}(?:bp|ago|before ?present)|[km]ya)\b")
_CALENDAR = 1500, 2100


def time_kind(name: str) -> str | None:
    """The kind of time that a column's header names: "generations", "ages", "units" or None."""
    words = set(_words(name))
    kinds = (("ages", AGES), ("generations", GENERATIONS), ("units", UNITS))
    kind = next((kind for kind, names in kinds if words & names), None)
    return "ages" if is_before_present(name) else kind


def is_before_present(name: str) -> bool:
    """Whether a header clearly means time before the present.

    A plain "age" does not: it may be that of the organisms.
    """
    words = _words(name)
    # MA may stand for mutation accumulation.
    is_geological = set(words) - {"age", "ages", "time", "date", "cal"} in ({"ka"}, {"ma"})
    return bool(_BEFORE_PRESENT.search(" ".join(words))) or (is_geological and "MA" not in name)


def needs_generation_time(name: str) -> bool:
    """Whether a header shows a unit of time that is not the generation."""
    kind = time_kind(name)
    return kind == "units" or (kind == "ages" and "gen" not in name.casefold())


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]*BP\b|Ago\b)", " ", name.replace("B.P.", "BP"))
    return re.findall(r"[a-z]+", spaced.casefold())


def to_generations(
    times: np.ndarray, clock: Clock, notes: list[str], name: str = ""
) -> tuple[np.ndarray, Labels]:
    """The times as generations from the origin, and the `Labels` that convert them back.

    Times before the origin or after the end are NaN. Unless it is given, the origin is 0 for
    generations, and the earliest time for ages or years. `name` is the header of the times' column,
    which may show that they are ages.
    """
    length = 1.0 if clock.generation_time is None else clock.generation_time
    if not 0 < length < math.inf:
        raise ValueError(f"generation_time is {length:g}. Give a finite number above 0.")
    ages = _are_ages(times, name) if clock.ages is None else clock.ages
    direction = -1.0 if ages else 1.0
    forward, origin = -times if ages else times, clock.origin
    if origin is None:
        is_converted = ages or clock.generation_time is not None
        origin = direction * np.nanmin(forward) if is_converted else 0.0
        if np.nanmin(forward) < direction * origin:
            raise ValueError(
                f"The earliest time is {np.nanmin(times):g}, but a model starts at 0. Set `origin` "
                "to the time at which it starts."
            )
        if not is_converted:
            _warn_if_calendar_years(times, notes)
    end = math.inf if clock.end is None else direction * clock.end
    inside = (forward >= direction * origin) & (forward <= end)
    if not inside.any() or not math.isfinite(origin):
        raise ValueError(
            f"The times run from {np.nanmin(times):g} to {np.nanmax(times):g}, and none lies "
            "between `origin` and `end`. Give those in the file's own units."
        )
    kind = "generation"
    if ages or origin or length != 1:
        kind = "age" if ages else "time"
        notes.append(f"Generation 0 is {kind} {origin:g}, and a generation lasts {length:g}.")
    if outside := np.unique(times[~inside & ~np.isnan(times)]).size:
        notes.append(f"Left out {outside:,} times before `origin` or after `end`.")
    labels = Labels(name or kind, float(origin), direction * length)
    generations = all_generations(times, labels)
    generations[~inside] = np.nan
    return generations, labels


def _are_ages(times: np.ndarray, name: str) -> bool:
    if is_before_present(name) and np.nanmin(times) < 0 and np.nanmedian(times) <= 0:
        raise ValueError(
            f"The column {name} counts back from the present, but its times are negative. Set "
            "`ages` to true if larger numbers are older, or to false if they are later."
        )
    return is_before_present(name)


def _warn_if_calendar_years(times: np.ndarray, notes: list[str]) -> None:
    first = np.nanmin(times)
    if _CALENDAR[0] <= first and (last := np.nanmax(times)) <= _CALENDAR[1]:
        note_and_warn(
            notes,
            f"The times run from {first:g} to {last:g}, like calendar years, but are read as "
            f"generations: the model runs for {first:,g} before the first sample.",
            f"If they are years, set `origin` to the year in which it starts, such as {first:g}, "
            "and `generation_time` if that is not one year. If they are generations, set `origin` "
            "to 0.",
        )


def all_generations(times: np.ndarray, labels: Labels) -> np.ndarray:
    """Generations from the origin, which are negative before it."""
    return (times - labels.origin) / labels.step + 0.0
