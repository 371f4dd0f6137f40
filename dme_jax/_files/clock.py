"""Converting a file's times, years or ages to generations from the start."""

import datetime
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
_BEFORE_COMMON_ERA = re.compile(
    rf"\b(?:(?:cal)?{_UNIT}bce?|before (?:christ|(?:the )?common era))\b"
)
_COMMON_ERA = re.compile(r"\b(?:(?:cal)?(?:years?)?(?:ad|ce)|anno domini|common era)\b")
_CALENDAR = 1500, 2100
_PRESENT = 1950  # The year from which ages BP are counted.


def time_kind(name: str) -> str | None:
    """The kind of time that a column's header names: "generations", "ages", "units" or None."""
    words = set(_words(name))
    kinds = (("ages", AGES), ("generations", GENERATIONS), ("units", UNITS))
    kind = next((kind for kind, names in kinds if words & names), None)
    if is_before_present(name) or _words(name) == ["bc"]:
        return "ages"
    return "units" if _era(name) else kind


def shows_direction(name: str) -> bool:
    """Whether a header says which way its times run: back from the present, or by an era."""
    return is_before_present(name) or _era(name) is not None


def _era(name: str) -> str | None:
    """The era of the years that a header names: "BC", "AD", "BC/AD" or None."""
    words = _words(name)
    # BC may stand for a backcross, and an age BP may be explained as years before 1950 CE.
    if words == ["bc"] or set(words) & GENERATIONS or _BEFORE_PRESENT.search(" ".join(words)):
        return None
    rest, has_before = _BEFORE_COMMON_ERA.subn("", " ".join(words))
    has_after = _COMMON_ERA.search(rest) and "before" not in rest
    return "/".join(["BC"] * bool(has_before) + ["AD"] * bool(has_after)) or None


def is_before_present(name: str) -> bool:
    """Whether a header clearly means time before the present, or before the common era.

    A plain "age" does not: it may be that of the organisms.
    """
    words = _words(name)
    # MA may stand for mutation accumulation.
    is_geological = set(words) - {"age", "ages", "time", "date", "cal"} in ({"ka"}, {"ma"})
    is_counted_back = bool(_BEFORE_PRESENT.search(" ".join(words))) or _era(name) == "BC"
    return is_counted_back or (is_geological and "MA" not in name)


def needs_generation_time(name: str) -> bool:
    """Whether a header shows a unit of time that is not the generation."""
    kind = time_kind(name)
    return kind == "units" or (kind == "ages" and "gen" not in name.casefold())


def _words(name: str) -> list[str]:
    name = re.sub(r"\b(?:B\. ?P|B\. ?C(?:\. ?E)?|A\. ?D|C\. ?E)\b", _letters, name)
    spaced = re.sub(r"(?<=[a-z])(?=(?:[A-Z]*BP|Ago|BCE?|AD|CE)(?![A-Za-z]))", " ", name)
    return re.findall(r"[a-z]+", spaced.casefold())


def _letters(match: re.Match[str]) -> str:
    return re.sub("[. ]", "", match[0])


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
    ages = _are_ages(times, name, clock.ages)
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
    _warn_if_in_future(times[inside], ages, name, notes)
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


def _are_ages(times: np.ndarray, name: str, given: bool | None) -> bool:
    """Whether larger times are older, by the header and the option `ages`, which must agree."""
    era, has_negatives = _era(name), np.nanmin(times) < 0
    if given and (era == "AD" or (era == "BC/AD" and has_negatives)):
        raise ValueError(
            f"The column {name} holds calendar years, in which larger numbers are later, but "
            "`ages` makes them older. Leave it out. If years BC are the positive ones, name only "
            "that era in the header."
        )
    if given is False and era == "BC" and not has_negatives:
        raise ValueError(
            f"The column {name} holds years BC, in which larger numbers are older, but `ages` "
            "makes them later. Leave it out."
        )
    if given is not None:
        return given
    if era == "BC/AD" and not has_negatives:
        doubt = "names two eras, but no time is negative"
    elif era == "BC" and has_negatives:
        doubt = "holds years BC, but some are negative"
    elif is_before_present(name) and has_negatives and np.nanmedian(times) <= 0:
        doubt = "counts back from the present, but its times are negative"
    else:
        return is_before_present(name)
    raise ValueError(
        f"The column {name} {doubt}. Set `ages` to true if larger numbers are older, or to false "
        "if they are later."
    )


def _warn_if_in_future(times: np.ndarray, ages: bool, name: str, notes: list[str]) -> None:
    if not ages and not _era(name):
        return
    latest = times.min() if ages else times.max()
    year = (0 if _era(name) else _PRESENT) - latest if ages else latest
    if year > datetime.date.today().year:
        meant = f"the age {latest:g}, which as years before {_PRESENT} is " * (not _era(name))
        note_and_warn(
            notes,
            f"The latest time is {meant}AD {year:g}, in the future.",
            "If negative numbers are years BC, set `ages` to false."
            if ages
            else "If those are years BC or BP, say so in the header.",
        )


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
