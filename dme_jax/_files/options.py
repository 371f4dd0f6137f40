"""The options of the data readers, each declared once with its kind and its line of help.

Values are plain, and may be text, so that they can come from flags or from a model file.
"""

import dataclasses
import math
import numbers
import os
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from .._errors import unknown_name

_GENOMIC = ("sync", "vcf")

# The options of `Saving` that hold for a table of effects, as well as for the design.
SAVED_ALIKE = ("encoding", "decimal", "missing")


def _option(
    kind: str,
    text: str,
    default: Any = None,
    choices: tuple[str, ...] = (),
    also: tuple[str, ...] = (),
) -> Any:
    """`also` lists formats that take this option, though not the rest of its group."""
    metadata = {"kind": kind, "help": text, "choices": choices, "formats": also}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Saving:
    """How a table was saved. For a sync or VCF file, that table is its design."""

    sheet: str | None = _option("text", "The workbook's sheet, by name or position.")
    encoding: str | None = _option("text", "The text encoding, such as cp1250.")
    delimiter: str | None = _option("text", "What separates cells: a character, tab or space.")
    decimal: str | None = _option("text", "The decimal mark.", choices=(".", ","))
    header: int | None = _option("integer", "The line that names the columns, or 0 for none.")
    missing: tuple[str, ...] = _option("list", "Further marks of a missing value.", ())
    where: Any = _option("filters", "Keep the rows that meet conditions, such as 'GEN <= 80'.")


@dataclasses.dataclass(frozen=True)
class Columns:
    """What a table's columns hold."""

    time: Any = _option("columns", "The column of times.", also=_GENOMIC)
    trait_mean: Any = _option("columns", "The column of trait means.")
    trait: Any = _option("columns", "The column of trait values, one for each individual.")
    parents: Any = _option("columns", "The column that marks the individuals chosen as parents.")
    genetic_variance: Any = _option("columns", "The column of additive variances.")
    frequency: Any = _option("columns", "The column of allele frequencies.")
    count: Any = _option("columns", "The column of copies of the counted allele.")
    heterozygosity: Any = _option("columns", "The column of mean 2pq.")
    U: Any = _option("columns", "The column of the observable U.")
    V: Any = _option("columns", "The column of the observable V.")
    standard_error: Any = _option("columns", "The column of errors of measurement.")
    variance: Any = _option("columns", "The column of the trait's variance in each sample.")
    standard_deviation: Any = _option("columns", "The column of the root of that variance.")
    sample_size: Any = _option("columns", "The column of individuals, gene copies or coverage.")
    other_count: Any = _option("columns", "The column of copies of the other allele.")
    line: Any = _option("columns", "The column that names lines, each a series of its own.")
    replicate: Any = _option(
        "columns", "The column that names replicate populations.", also=_GENOMIC
    )
    site: Any = _option("columns", "The columns that together name a site.")
    copies: float | None = _option("number", "The gene copies in a sample, if always the same.")
    replicates: float | None = _option("number", "How many populations each value averages.")
    repeats: bool = _option("flag", "Rows of one time measure the same population again.", False)


@dataclasses.dataclass(frozen=True)
class Trait:
    """How trait values are treated."""

    log: str | None = _option(
        "text", "Take the trait's logarithm to this base.", choices=("e", "2", "10")
    )
    pool_variance: bool = _option("flag", "Use the pooled variance for every sample.", False)
    pool_below: int | None = _option(
        "integer", "Pool the variance of only the samples below this size."
    )


@dataclasses.dataclass(frozen=True)
class Clock:
    """How a file's times become generations from the start."""

    generation_time: float | None = _option("number", "One generation, in the file's time unit.")
    ages: bool | None = _option("flag", "Times are ages before the present.")
    origin: float | None = _option("number", "The time in the file that is generation 0.")
    end: float | None = _option("number", "The latest time in the file to keep.")


@dataclasses.dataclass(frozen=True)
class Pooling:
    """How replicates and sites are put together."""

    combine: str = _option(
        "text",
        "Average the replicates, average them at the times that all share, keep them apart, or "
        "keep them apart within each site.",
        "mean",
        ("mean", "common_times", "separate", "together"),
    )
    per_site: bool = _option("flag", "Give one series for each site, in place of means.", False)
    joint: bool = _option("flag", "Give one series with a column for each site.", False)
    sites: tuple[str, ...] = _option("list", "The sites to use, by name, as 2:1045 or rs12.", ())
    means: tuple[str, ...] = _option(
        "list", "What to average over sites.", ("heterozygosity",), ("heterozygosity", "frequency")
    )
    min_coverage: int | None = _option("integer", "Fewer reads or gene copies count as missing.")
    max_coverage: int | None = _option("integer", "More reads or gene copies count as missing.")
    pool_size: float | None = _option("number", "The diploid individuals in each pool.")
    keep_incomplete: bool = _option("flag", "Keep in means the sites that a sample lacks.", False)
    keep_invariant: bool = _option("flag", "Keep the sites that show only one allele.", False)


@dataclasses.dataclass(frozen=True)
class Sampling:
    """When and where each sample of a sync or VCF file was taken."""

    design: Any = _option("path", "A table of sample, time and replicate, or a .pops file.")
    sample: Any = _option("columns", "The design's column of sample names.")
    times: tuple[str, ...] = _option("list", "The time of each sample.", (), also=("table",))
    replicate_labels: tuple[str, ...] = _option("list", "The replicate of each sample.", ())
    samples: tuple[str, ...] = _option("list", "The samples to use, by name or position.", ())


@dataclasses.dataclass(frozen=True)
class SyncAlleles:
    """Which sites of a sync file count as having two alleles."""

    max_third_allele: float = _option(
        "number", "The largest share of a site's reads that may be of further alleles.", 0.01
    )


@dataclasses.dataclass(frozen=True)
class VcfField:
    """Where a VCF file's counts come from."""

    field: str | None = _option(
        "text", "Count genotypes or reads, or take likelihoods.", choices=("GT", "AD", "PL", "GL")
    )
    ploidy: str | None = _option(
        "text", "1 to count 0/0 and 1/1 once, 2 for twice, auto, or a column of the design."
    )


@dataclasses.dataclass(frozen=True)
class Joining:
    """How the sites of a sync or VCF file are joined to their effects on a trait."""

    effects: Any = _option("path", "A table of effects, whose sites make one series.")
    effect_site: Any = _option("columns", "Its column of site names, or chromosome and position.")
    effect: Any = _option("columns", "Its column of the effects of one copy.")
    effect_allele: Any = _option("columns", "Its column of the alleles that have those effects.")
    other_allele: Any = _option("columns", "Its column of the other alleles.")
    same_strand: bool = _option("flag", "Both files give one strand: keep A/T and C/G.", False)
    block: Any = _option("columns", "Its column that labels blocks of linked sites.")
    block_size: float | None = _option("number", "The bases in a block, or inf for chromosomes.")


GROUPS: dict[str, tuple[Any, ...]] = {
    "table": (Saving, Columns, Trait, Clock, Pooling),
    "paleots": (Saving, Trait, Clock),
    "sync": (Sampling, Saving, Clock, Pooling, SyncAlleles, Joining),
    "vcf": (Sampling, Saving, Clock, Pooling, VcfField, Joining),
}


class Option(NamedTuple):
    """One option of `read_data`.

    `kind` is "text", "path", "number", "integer", "flag", "list" (or text with commas),
    "columns" (one, a list, or a table by line) or "filters" (one, a list, or a table).
    """

    name: str
    kind: str
    help: str
    choices: tuple[str, ...]
    formats: tuple[str, ...]


def _declared() -> dict[str, Option]:
    formats = tuple(GROUPS)
    options = {"format": Option("format", "text", "The kind of file.", formats, formats)}
    for group in dict.fromkeys(group for groups in GROUPS.values() for group in groups):
        users = tuple(name for name in GROUPS if group in GROUPS[name])
        for field in dataclasses.fields(group):
            option = Option(name=field.name, **field.metadata)
            options[field.name] = option._replace(formats=users + option.formats)
    return options


OPTIONS = _declared()

Group = TypeVar("Group")


def require_known(options: Mapping[str, Any], format: str) -> None:
    """Raise for an option that files of this format do not take."""
    known = [name for name, o in OPTIONS.items() if format in o.formats and name != "format"]
    for name in options:
        if name not in known:
            raise unknown_name(f"option for a {format} file:", name, known)


def chosen(group: type[Group], options: Mapping[str, Any]) -> Group:
    """The group's own options, checked. None stands for the default."""
    names = [field.name for field in dataclasses.fields(group)]  # pyright: ignore[reportArgumentType]
    return group(**{n: checked(n, options[n]) for n in names if options.get(n) is not None})


def checked(name: str, value: Any) -> Any:
    """One option's value, as the type that its group declares."""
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
    for item in converted if option.kind == "list" else [converted]:
        if option.choices and item not in option.choices:
            raise unknown_name(name, item, option.choices)
    return converted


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


_KINDS = {
    "text": (_text, "text"),
    "path": (_text, "the path of a file"),
    "number": (_number, "a number"),
    "integer": (lambda value: int(_text(value)), "a whole number"),
    "flag": (_flag, "true or false"),
    "list": (_list, "a list"),
}
