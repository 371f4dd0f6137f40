"""Genotypes, their likelihoods or read counts in VCF and BCF files."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._progress import show_progress
from ..options.of_sites import Aggregation, CallOptions, VcfField
from ..options.of_tables import Clock
from ..options.registry import option_group, require_known
from ..sites.collector import SiteCollector
from ..sites.filtering import SiteFilter
from ..sites.plan import SitePlan, Source, plan_for, third_allele_share
from ..sites.result import Sites
from ..sites.substitutions import substitutions_of
from ..text import FilePath, error_context
from .calls.block import SiteBlock
from .calls.field_detection import default_field, has_identifiers
from .calls.fields import depth_key
from .calls.file import Bcf, TextVcf, open_vcf
from .calls.individuals import CallCollector
from .calls.reader import FieldRequest, SiteReader
from .design import match_samples, read_design
from .joining import finish_sites, site_filter_for
from .lines import MALFORMED
from .pools import Pools

_SOURCES: dict[str, Source] = {
    "GT": "copies",
    "AD": "reads",
    "PL": "likelihoods",
    "GL": "likelihoods",
    "GP": "likelihoods",
}
_IMPUTED = (
    "Imputed genotypes lean towards the frequencies of their reference panel, which hides change."
)


def read_vcf(path: FilePath, **options: Any) -> Sites:
    """Stream a local VCF or BCF file into means over sites, or one series for each site.

    The counted allele is the alternative one. The calls of one time and replicate are added up.
    This needs the extra `vcf`: `pip install "dme-jax[vcf]"`.

    Args:
        path: The file, gzipped or not.
        **options: Those of `read_sync`, of which `design` or `times` is needed, and:

            - `field`: "GT" to count individuals' genotypes, "PL" or "GL" to take their
              likelihoods, "GP" for imputed ones, or "AD" to count pools' reads.
            - `ploidy`: 1 or "auto" for pseudo-haploid calls that are written as 0/0 and 1/1.
            - `one_allele`: count one random allele of each call, for selfers.
            - `sex`, `individual`: the design's columns of sexes, for the sex chromosomes, and of
              the individuals, if some have several samples.
            - `keep_structural`: count alternatives such as `<DEL>`, which are otherwise dropped.

    Returns:
        A record of the `observations`, the number of sites `kept`, and those `dropped` by reason.
    """
    with error_context(path), show_progress("Reading"):
        require_known(options, "vcf")
        with open_vcf(path) as file:
            names, notes, given = file.samples, list[str](), option_group(VcfField, options)
            design = read_design(path, names, options, notes)
            samples = match_samples(design, names, option_group(Clock, options), notes)
            field = given.field or default_field(path, file.field_types, samples, options, notes)
            site_filter = site_filter_for(
                options, options.get("effects") is not None and has_identifiers(path)
            )
            notes.append(f"The counted allele is the alternative one, from the field {field}.")
            if field == "GP" or (field == "GT" and _is_imputed(file)):
                notes.append(f"The file has the fields of imputation, GP or DS. {_IMPUTED}")
            # Where calls have depths, the bounds on coverage are for those, and not for the copies.
            unbounded = dict.fromkeys(("min_coverage", "max_coverage"))
            are_of_calls = field == "GT" and has_depths(file)
            plan = plan_for(options | unbounded if are_of_calls else options, _SOURCES[field])
            depths = depths_of_calls(file, options if are_of_calls else {})
            rest = third_allele_share(options), given.keep_structural, depths

            def reader_of(columns: np.ndarray) -> SiteReader:
                return SiteReader(file, FieldRequest(field, columns, *rest), site_filter)

            def read_calls(columns: np.ndarray, most: int | None) -> Iterator[SiteBlock]:
                with open_vcf(path) as again:
                    request = FieldRequest("GT", columns, depths=depths)
                    yield from SiteReader(again, request, SiteFilter()).blocks(most)

            if field == "AD":
                _require_no_calls(options)
                pools = Pools(samples, names, design, options, notes)
                collector = SiteCollector(pools.samples, plan, notes)
                return _collect_pools(
                    reader_of(pools.columns), pools, collector, site_filter, notes
                )
            _require_no_pools(plan, options)
            calls = CallCollector(
                samples, names, design, plan, site_filter, options, notes, read_calls
            )
            reader = reader_of(calls.columns)
            for block in reader.blocks():
                calls.add(block)
        calls.sites.dropped.update(report_reading(reader, notes))
        return calls.finish()


def _is_imputed(file: TextVcf | Bcf) -> bool:
    return not file.field_types.keys().isdisjoint(["GP", "DS"])


def has_depths(file: TextVcf | Bcf) -> bool:
    return depth_key(file.field_types) in file.field_types


def depths_of_calls(file: TextVcf | Bcf, options: Mapping[str, Any]) -> tuple[float, float]:
    """The fewest and the most reads that a call may have, if the file gives them."""
    least, most = 0 if _is_imputed(file) else 1, math.inf
    if has_depths(file):
        given = option_group(Aggregation, options)
        least = least if given.min_coverage is None else given.min_coverage
        most = most if given.max_coverage is None else given.max_coverage
    if most < least:
        raise ValueError(f"max_coverage is {most}. Give min_coverage or more.")
    return least, most


def _collect_pools(
    reader: SiteReader,
    pools: Pools,
    collector: SiteCollector,
    site_filter: SiteFilter,
    notes: list[str],
) -> Sites:
    for block in reader.blocks():
        faults = site_filter.faults(block.names, block.alleles)
        kept = collector.drop(np.ones(len(block.names), dtype=bool), faults)
        frequency, depth, coverage = pools.merge(block.values[kept], collector.samples)
        kinds = substitutions_of(block.alleles)[kept]
        collector.add(block.names[kept], frequency, depth, block.ids[kept], kinds, coverage)
    collector.dropped.update(report_reading(reader, notes))
    pools.finish(collector)
    return finish_sites(site_filter, collector)


def report_reading(reader: SiteReader, notes: list[str]) -> dict[str, int]:
    """Note what the reader found amiss, and return the sites that it dropped, by reason."""
    reader.malformed.report(notes)
    if reader.failed:
        notes.append(f"{reader.failed:,} values of samples fail their FT, and are missing.")
    if reader.uncovered:
        notes.append(f"{reader.uncovered:,} calls have too few reads or too many, and are missing.")
    return {**reader.dropped, MALFORMED: reader.malformed.count}


def _require_no_calls(options: dict[str, Any]) -> None:
    for name in ("individual", *vars(CallOptions())):
        if options.get(name) not in (None, False):
            raise ValueError(f"`{name}` is for calls. Leave it out, or set `field` to 'GT'.")


def _require_no_pools(plan: SitePlan, options: dict[str, Any]) -> None:
    for name, value in {
        "pool_size": plan.pool_size,
        "merge_pools": options.get("merge_pools"),
    }.items():
        if value is not None:
            raise ValueError(f"`{name}` is for reads. Leave it out, or set `field` to 'AD'.")
