"""The options for files of many sites."""

import dataclasses
from typing import Any

from .declare import option


@dataclasses.dataclass(frozen=True)
class Aggregation:
    """How replicates and sites are filtered and combined."""

    combine: str = option(
        "text",
        "Average the replicates, average them at the times that all share, keep them apart, or "
        "keep them apart within each site.",
        "mean",
        ("mean", "common_times", "separate", "together"),
    )
    per_site: bool = option("flag", "Give one series for each site, in place of means.", False)
    joint: bool = option("flag", "Give one series with a column for each site.", False)
    sites: tuple[str, ...] = option("list", "The sites to use, by name, as 2:1045 or rs12.", ())
    means: tuple[str, ...] = option(
        "list", "What to average over sites.", ("heterozygosity",), ("heterozygosity", "frequency")
    )
    min_coverage: int | None = option("integer", "Fewer reads, or else copies, count as missing.")
    max_coverage: int | None = option("integer", "More reads, or else copies, count as missing.")
    pool_size: Any = option(
        "sizes", "The individuals in each pool: one number, one for each, or the design's column."
    )
    keep_incomplete: bool = option("flag", "Keep in means the sites that a sample lacks.", False)
    keep_invariant: bool = option("flag", "Keep the sites that show only one allele.", False)
    source: tuple[str, ...] = option(
        "list", "The source of migrants: its samples, its label, or a rule as for --where.", ()
    )


@dataclasses.dataclass(frozen=True)
class DesignOptions:
    """When and where each sample of a sync or VCF file was taken."""

    design: Any = option("path", "A table of sample, time and replicate, or a .pops file.")
    sample: Any = option("columns", "The design's column of sample names.")
    times: tuple[str, ...] = option("list", "The time of each sample.", (), also=("table",))
    replicate_labels: tuple[str, ...] = option("list", "The replicate of each sample.", ())
    samples: tuple[str, ...] = option("list", "The samples to use, by name or position.", ())
    merge_pools: str | None = option(
        "text",
        "Add up pools of one time and replicate, which hold different individuals or the same.",
        choices=("different", "same"),
    )


@dataclasses.dataclass(frozen=True)
class SyncAlleles:
    """Which sites with reads count as having two alleles."""

    max_third_allele: float = option(
        "number",
        "The largest share of a site's reads that may be of further alleles.",
        0.01,
        also=("vcf",),
    )


@dataclasses.dataclass(frozen=True)
class SiteAlleles:
    """Which sites to keep, by their two alleles."""

    transversions_only: bool = option(
        "flag", "Keep only transversions, which damage to ancient DNA does not mimic.", False
    )


@dataclasses.dataclass(frozen=True)
class VcfField:
    """Where a VCF file's counts come from."""

    field: str | None = option(
        "text",
        "Count genotypes or reads, or take likelihoods.",
        choices=("GT", "AD", "PL", "GL", "GP"),
    )
    ploidy: str | None = option(
        "text",
        "1 for haploid pools, or to count 0/0 and 1/1 once; 2; auto; or a column of the design.",
        also=("sync", "eigenstrat"),
    )
    keep_structural: bool = option("flag", "Count alternatives such as <DEL> as alleles.", False)


@dataclasses.dataclass(frozen=True)
class CallOptions:
    """Which of the alleles in individuals' calls are independent gene copies."""

    sex: Any = option("columns", "The design's column of sexes, for the sex chromosomes.")
    x_chromosome: tuple[str, ...] = option("list", "The file's names for the X.", ("X",))
    one_allele: bool = option("flag", "Count one random allele of each call, for selfers.", False)


@dataclasses.dataclass(frozen=True)
class EigenstratOptions:
    """How an EIGENSTRAT file numbers its chromosomes."""

    autosomes: int = option("integer", "In EIGENSTRAT, the chromosomes before X and Y: 22.", 22)


@dataclasses.dataclass(frozen=True)
class EffectOptions:
    """How the sites of a sync or VCF file are joined to their effects on a trait."""

    effects: Any = option("path", "A table of effects, whose sites make one series.")
    effect_site: Any = option("columns", "Its column of site names, or chromosome and position.")
    effect: Any = option("columns", "Its column of the effects of one copy.")
    effect_allele: Any = option("columns", "Its column of the alleles that have those effects.")
    other_allele: Any = option("columns", "Its column of the other alleles.")
    odds_ratios: bool | None = option("flag", "Its effects are ratios: take their logarithms.")
    non_additive: str | None = option(
        "text",
        "Leave out its dominant and recessive effects, or take their additive part.",
        choices=("drop", "approximate"),
    )
    duplicates: str | None = option(
        "text", "Which of its rows for one site to use.", choices=("first", "drop", "keep")
    )
    same_strand: bool = option("flag", "Both files give one strand: keep A/T and C/G.", False)
    block: Any = option("columns", "Its column that labels blocks of linked sites.")
    block_size: float | None = option("number", "The bases in a block, or inf for chromosomes.")
