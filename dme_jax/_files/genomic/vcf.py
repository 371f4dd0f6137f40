"""Genotypes, their likelihoods or read counts in VCF and BCF files."""

from typing import Any

import numpy as np

from ..options.of_sites import VcfField
from ..options.of_tables import Clock
from ..options.registry import option_group, require_known
from ..sites.collector import SiteCollector
from ..sites.plan import SitePlan, Source, plan_for, third_allele_share
from ..sites.result import Sites
from ..sites.samples import Merger
from ..text import FilePath, error_context
from .calls.field_detection import default_field, has_identifiers
from .calls.fields import normalise_likelihoods
from .calls.file import open_vcf
from .calls.ploidy import count_haploids_once, haploid_samples, without_heterozygotes
from .calls.reader import FieldRequest, SiteReader
from .design import match_samples, read_design
from .joining import finish_sites, site_filter_for
from .lines import MALFORMED
from .pools import pool_merger

_SOURCES: dict[str, Source] = {
    "GT": "copies",
    "AD": "reads",
    "PL": "likelihoods",
    "GL": "likelihoods",
}


def read_vcf(path: FilePath, **options: Any) -> Sites:
    """Stream a local VCF or BCF file into means over sites, or one series for each site.

    The counted allele is the alternative one. The calls of one time and replicate are added up.
    This needs the extra `vcf`: `pip install "dme-jax[vcf]"`.

    Args:
        path: The file, gzipped or not.
        **options: Those of `read_sync`, of which `design` or `times` is needed, and:

            - `field`: "GT" to count individuals' genotypes, "PL" or "GL" to take their
              likelihoods, or "AD" to count pools' reads.
            - `ploidy`: 1 or "auto" for pseudo-haploid calls that are written as 0/0 and 1/1.
            - `keep_structural`: count alternatives such as <DEL>, which are otherwise dropped.

    Returns:
        A record of the `observations`, the number of sites `kept`, and those `dropped` by reason.
    """
    with error_context(path):
        require_known(options, "vcf")
        with open_vcf(path) as file:
            names, notes, given = file.samples, list[str](), option_group(VcfField, options)
            design = read_design(path, names, options, notes)
            samples = match_samples(design, names, option_group(Clock, options), notes)
            field = given.field or default_field(path, file.field_types, samples, options, notes)
            plan = plan_for(options, _SOURCES[field])
            site_filter = site_filter_for(
                options, options.get("effects") is not None and has_identifiers(path)
            )
            notes.append(f"The counted allele is the alternative one, from the field {field}.")
            if field == "AD":
                merger = pool_merger(samples, names, design, options, notes)
                haploid = np.zeros(merger.columns.size, dtype=bool)
            else:
                _require_no_pools(plan, options)
                merger = Merger.of(samples, apart=plan.source == "likelihoods")
                haploid = haploid_samples(
                    path, names, merger.columns, design, given.ploidy, field, notes
                )
            collector = SiteCollector(merger.samples, plan, notes)
            share, used = third_allele_share(options), [names[i] for i in merger.columns]
            reader = SiteReader(
                file, FieldRequest(field, merger.columns, share, given.keep_structural), site_filter
            )
            for block in reader.blocks():
                faults = site_filter.faults(block.names, block.alleles)
                kept = collector.drop(np.ones(len(block.names), dtype=bool), faults)
                sites, ids = block.names[kept], block.ids[kept]
                if plan.source == "likelihoods":
                    logs = normalise_likelihoods(without_heterozygotes(block.values, haploid))
                    collector.add_likelihoods(sites, logs[kept][:, collector.samples.columns], ids)
                else:
                    counts = count_haploids_once(block, haploid, used)[kept]
                    counts = merger.sum_counts(counts, collector.samples)
                    depth = counts[..., 0] + counts[..., 1]
                    collector.add(sites, counts[..., 1] / np.maximum(depth, 1), depth, ids)
        reader.malformed.report(notes)
        collector.dropped.update({**reader.dropped, MALFORMED: reader.malformed.count})
        if reader.failed:
            notes.append(f"{reader.failed:,} values of samples fail their FT, and are missing.")
        return finish_sites(site_filter, collector)


def _require_no_pools(plan: SitePlan, options: dict[str, Any]) -> None:
    for name, value in {
        "pool_size": plan.pool_size,
        "merge_pools": options.get("merge_pools"),
    }.items():
        if value is not None:
            raise ValueError(f"`{name}` is for reads. Leave it out, or set `field` to 'AD'.")
