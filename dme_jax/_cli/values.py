"""Lists and ranges of numbers, as flags give them."""

from collections.abc import Callable
from typing import Any


def numbers(flag: str, text: str) -> list[float] | dict[str, Any]:
    """Parse 0,10,50 or 0:100:11 or 1e-4:1:5:log into the form that a model file has."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, count = map(float, text.removesuffix(":log").split(":"))
    except ValueError:
        raise ValueError(
            f"{flag} is {text!r}. Give a list, as 0,10,50, or START:STOP:COUNT, as 0:100:11."
        ) from None
    return {"start": start, "stop": stop, "count": count, "log": text.endswith(":log")}


def _variance(flag: str, text: str) -> float | dict[str, float]:
    try:
        number = float(text.removeprefix("free:"))
    except ValueError:
        raise ValueError(
            f"{flag} is {text!r}. Give a number, inf, or free:0.01 to fit it from that guess."
        ) from None
    return {"free": number} if text.startswith("free:") else number


def named_variances(flag: str, entries: list[str] | None) -> dict[str, Any]:
    """Parse trait_mean=0.01, =inf or =free:0.01 into the form that a model file has."""
    return named_numbers(flag, entries, _variance)


def named_numbers(
    flag: str, entries: list[str] | None, parse: Callable[[str, str], Any] = numbers
) -> dict[str, Any]:
    """Parse entries of NAME=VALUES into a dictionary by name."""
    pairs = {}
    for entry in entries or ():
        name, equals, text = entry.rpartition("=")
        if not equals or name in pairs:
            raise ValueError(f"{flag} is {entry!r}. Give NAME=VALUES, once for each name.")
        pairs[name] = parse(f"{flag} {name}", text)
    return pairs


def matrix_entries(flag: str, entries: list[str] | None) -> dict[str, float] | None:
    """Parse gland=0.02 or gland:bract=0.01 into a dictionary. A plain number is under ""."""
    found = {}
    for entry in entries or ():
        name, _, text = entry.rpartition("=")
        try:
            found[name] = float(text)
        except ValueError:
            raise ValueError(
                f"{flag} is {entry!r}. Give a number, which for several traits or classes comes "
                "after their names, as in gland:bract=0.5."
            ) from None
    return found or None
