"""Which format takes which options, and the check of their values.

Values are plain, and may be text, so that they can come from flags or from a model file.
"""

import dataclasses
import math
import numbers
import os
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from ..._errors import unknown_name
from .of_sites import (
    Aggregation,
    CallOptions,
    DesignOptions,
    EffectOptions,
    EigenstratOptions,
    SiteAlleles,
    SyncAlleles,
    VcfField,
)
from .of_spectra import SpectrumColumns, SpectrumOptions, SpectrumSites
from .of_tables import Clock, Columns, Dialect, Trait

GROUPS: dict[str, tuple[Any, ...]] = {
    "table": (Dialect, Columns, Trait, Clock, Aggregation),
    "paleots": (Dialect, Trait, Clock),
    "sync": (DesignOptions, Dialect, Clock, Aggregation, SyncAlleles, SiteAlleles, EffectOptions),
    "vcf": (
        DesignOptions,
        Dialect,
        Clock,
        Aggregation,
        VcfField,
        CallOptions,
        SiteAlleles,
        EffectOptions,
    ),
    "eigenstrat": (
        *(DesignOptions, Dialect, Clock, Aggregation),
        *(CallOptions, SiteAlleles, EigenstratOptions, EffectOptions),
    ),
    "dadi": (SpectrumOptions,),
    "polydfe": (SpectrumOptions,),
    "spectra-table": (SpectrumOptions, SpectrumColumns, Dialect, Clock),
    "spectra-vcf": (SpectrumOptions, SpectrumSites, Dialect, Clock, CallOptions, SiteAlleles),
}
# The options that a format takes singly, from groups that are not its own.
_BORROWED = {
    "spectra-table": ("time", "count", "copies", "block"),
    "spectra-vcf": (
        *("design", "sample", "samples", "time", "individual", "ploidy"),
        *("min_coverage", "max_coverage", "block_size"),
    ),
}


class Option(NamedTuple):
    """One option of `read_data`.

    `kind` is "text", "path", "number", "integer", "flag", "list" (or text with commas), "numbers"
    (one, or a list), "sizes" (the same, or a column), "columns" (one, a list, or a table by line),
    "filters" (one, a list, or a table), "paths" (a list) or "named" (a table, or a list of
    NAME=VALUE in which a bare value is its own name).
    """

    name: str
    kind: str
    help: str
    choices: tuple[str, ...]
    formats: tuple[str, ...]


def _collect_options() -> dict[str, Option]:
    formats = tuple(GROUPS)
    options = {"format": Option("format", "text", "The kind of file.", formats, formats)}
    for group in dict.fromkeys(group for groups in GROUPS.values() for group in groups):
        users = tuple(name for name in GROUPS if group in GROUPS[name])
        for field in dataclasses.fields(group):
            option = Option(name=field.name, **field.metadata)
            borrowers = tuple(name for name in _BORROWED if field.name in _BORROWED[name])
            options[field.name] = option._replace(formats=users + option.formats + borrowers)
    return options


OPTIONS = _collect_options()

Group = TypeVar("Group")


def require_known(options: Mapping[str, Any], format: str) -> None:
    """Raise for an option that files of this format do not take."""
    known = [name for name, o in OPTIONS.items() if format in o.formats and name != "format"]
    for name in options:
        if name not in known:
            raise unknown_name(f"option for a {format} file:", name, known)


def option_group(group: type[Group], options: Mapping[str, Any]) -> Group:
    """An instance of the dataclass `group`, from its options, checked. None means the default."""
    names = [field.name for field in dataclasses.fields(group)]  # pyright: ignore[reportArgumentType]
    return group(**{n: check_option(n, options[n]) for n in names if options.get(n) is not None})


def check_option(name: str, value: Any) -> Any:
    """Check one option's value, and convert it to the declared type."""
    option = OPTIONS[name]
    if name == "log" and str(value).lower() in ("true", "false"):
        return "e" if _flag(value) else None
    if option.kind not in _KINDS or (option.kind == "path" and hasattr(value, "itertuples")):
        return value
    convert, wanted = _KINDS[option.kind]
    try:
        converted = convert(value)
    except (TypeError, ValueError, KeyError, OverflowError):
        raise ValueError(f"{name} is {reprlib.repr(value)}. Give {wanted}.") from None
    if not option.choices:
        return converted
    if option.kind == "list":
        return tuple(_choice(option, item) for item in converted)
    return _choice(option, converted)


def _choice(option: Option, given: str) -> str:
    for choice in option.choices:
        if choice.casefold() == given.casefold():
            return choice
    raise unknown_name(option.name, given, option.choices)


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | os.PathLike):
        raise TypeError
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _number(value: Any) -> float:
    number = float(_text(value))
    if math.isnan(number):
        raise ValueError
    return number


def _flag(value: Any) -> bool:
    return {"true": True, "yes": True, "false": False, "no": False}[str(value).lower()]


def _list(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        raise TypeError
    if isinstance(value, str) or not isinstance(value, Iterable):
        return tuple(item.strip() for item in _text(value).split(","))
    return tuple(_text(item) for item in (value.tolist() if hasattr(value, "tolist") else value))  # pyright: ignore[reportAttributeAccessIssue]


def _sizes(value: Any) -> float | tuple[float, ...] | str:
    items = _list(value)
    try:
        sizes = tuple(map(_number, items))
    except ValueError:
        if isinstance(value, str) and len(items) == 1:
            return value
        raise
    if len(sizes) != 1 and not (sizes and all(map(math.isfinite, sizes))):
        raise ValueError
    return sizes if sizes[1:] else sizes[0]


def _numbers(value: Any) -> float | tuple[float, ...]:
    first, *others = map(_number, _list(value))
    return (first, *others) if others else first


def _named(value: Any) -> dict[str, str]:
    """Each name's text. Bars part the items of a value that is a list."""
    if isinstance(value, Mapping):
        pairs = [(_text(name), "|".join(_list(items))) for name, items in value.items()]
    else:
        pairs = [(x.partition("=")[0].strip(), x.split("=", 1)[-1].strip()) for x in _list(value)]
    if not pairs or len(dict(pairs)) < len(pairs) or not all(name and x for name, x in pairs):
        raise ValueError
    return dict(pairs)


_KINDS = {
    "text": (_text, "text"),
    "path": (_text, "the path of a file"),
    "number": (_number, "a number"),
    "numbers": (_numbers, "a number, or a list of them"),
    "integer": (lambda value: int(_text(value)), "a whole number"),
    "flag": (_flag, "true or false"),
    "list": (_list, "a list"),
    "paths": (_list, "a list of files"),
    "named": (_named, "a list of NAME=VALUE, with each name once"),
    "sizes": (_sizes, "a number, a list of numbers, or a column"),
}
