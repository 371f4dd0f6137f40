"""The options for tables: how they were saved, and what their columns hold."""

import dataclasses
from typing import Any

from .declare import option

_GENOMIC = ("sync", "vcf", "eigenstrat")

# The options of `Dialect` that apply to a table of effects, as well as to the design.
SHARED_DIALECT = ("encoding", "decimal", "missing")


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How a table was saved, and which rows to keep.

    For a sync, VCF or EIGENSTRAT file, that table is its design.
    """

    sheet: str | None = option("text", "The workbook's sheet, by name or position.")
    encoding: str | None = option("text", "The text encoding, such as cp1250.")
    delimiter: str | None = option("text", "What separates cells: a character, tab or space.")
    decimal: str | None = option("text", "The decimal mark.", choices=(".", ","))
    header: int | None = option("integer", "The line that names the columns, or 0 for none.")
    missing: tuple[str, ...] = option("list", "Further marks of a missing value.", ())
    where: Any = option("filters", "Keep the rows that meet conditions, such as 'GEN <= 80'.")


@dataclasses.dataclass(frozen=True)
class Columns:
    """What a table's columns hold.

    A quantity is read from a column of its own name without any option. One here lets the user
    name another column. They are listed, and not derived from `QUANTITIES`, so that `dme --help`
    need not import JAX.
    """

    time: Any = option("columns", "The column of times.", also=_GENOMIC)
    trait_mean: Any = option("columns", "The column of trait means.")
    trait: Any = option("columns", "The column of trait values, one for each individual.")
    traits: Any = option("columns", "The columns of several traits, as gland=mu.x,bract=mu.y.")
    trait_name: Any = option("columns", "The column that says which trait each row is for.")
    of_individuals: bool = option("flag", "The columns of several traits hold individuals.", False)
    parents: Any = option("columns", "The column that marks the individuals chosen as parents.")
    individual: Any = option(
        "columns",
        "The column that names individuals measured repeatedly.",
        also=("vcf", "eigenstrat"),
    )
    genetic_variance: Any = option("columns", "The column of additive variances.")
    frequency: Any = option("columns", "The column of allele frequencies.")
    count: Any = option("columns", "The column of copies of the counted allele.")
    heterozygosity: Any = option("columns", "The column of mean 2pq.")
    U: Any = option("columns", "The column of the observable U.")
    V: Any = option("columns", "The column of the observable V.")
    standard_error: Any = option("columns", "The column of errors of measurement.")
    confidence_interval: Any = option("columns", "The column of half-widths of 95% intervals.")
    variance: Any = option("columns", "The column of the trait's variance in each sample.")
    standard_deviation: Any = option("columns", "The column of the root of that variance.")
    covariance: Any = option("columns", "The column of two traits' covariance in each sample.")
    correlation: Any = option("columns", "The column of the correlation of two traits' errors.")
    sample_size: Any = option("columns", "The column of individuals, gene copies or coverage.")
    other_count: Any = option("columns", "The column of copies of the other allele.")
    line: Any = option("columns", "The column that names lines, each a series of its own.")
    replicate: Any = option(
        "columns", "The column that names replicate populations.", also=_GENOMIC
    )
    site: Any = option("columns", "The columns that together name a site.")
    percent: bool | None = option("flag", "Frequencies and heterozygosities are out of 100.")
    copies: float | tuple[float, ...] | None = option(
        "numbers", "The gene copies in every sample, or at each of --times."
    )
    source_sample_size: Any = option("columns", "The source's gene copies: a number or a column.")
    replicates: float | None = option("number", "How many populations each value averages.")
    repeats: bool = option("flag", "Rows of one time measure the same population again.", False)
    bridge: bool | None = option("flag", "Interpolate the differential of a missing generation.")


@dataclasses.dataclass(frozen=True)
class Trait:
    """How trait values are treated."""

    log: str | None = option(
        "text", "Take the trait's logarithm to this base.", choices=("e", "2", "10")
    )
    pool_variance: bool = option("flag", "Use the pooled variance for every sample.", False)
    pool_below: int | None = option(
        "integer", "Pool the variance of only the samples below this size."
    )
    variances_as_data: bool = option("flag", "Fit the samples' variances, as V_A + V_E.", False)


@dataclasses.dataclass(frozen=True)
class Clock:
    """How a file's times become generations from the start."""

    generation_time: float | None = option("number", "One generation, in the file's time unit.")
    ages: bool | None = option("flag", "Times are ages before the present.")
    origin: float | None = option("number", "The time in the file that is generation 0.")
    end: float | None = option("number", "The latest time in the file to keep.")
