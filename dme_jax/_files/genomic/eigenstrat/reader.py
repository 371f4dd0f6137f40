"""Streaming an EIGENSTRAT file's calls into means over sites, or a series for each."""

import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...._progress import show_progress
from ...options.of_sites import Aggregation, DesignOptions, EigenstratOptions
from ...options.of_tables import Clock
from ...options.registry import option_group, require_known
from ...sites.filtering import SiteFilter
from ...sites.plan import plan_for
from ...sites.result import Sites
from ...sites.samples import SampleColumns
from ...text import FilePath, error_context, first_bytes, first_few, note_and_warn
from ..calls.block import SiteBlock
from ..calls.individuals import CallCollector
from ..design import match_samples, read_design
from ..joining import site_filter_for
from ..sample_table import SampleDesign
from . import fileset
from .genotypes import Columns, different_counts, open_matrix, read_header

_MOST_SITES, _MOST_CELLS = 2048, 2**20  # In a block.
# Without `ploidy`, pseudo-haploids are sought in this many SNPs. A sample with calls at 1% of them
# would have about 100 heterozygotes.
_PLOIDY_SITES = 50_000
# The copies of the reference and of the variant allele, for each genotype.
_CALLS = np.array([[0, 2], [1, 1], [2, 0], [0, 0]], dtype=np.int32)
_UNIPARENTAL = "on the Y or in the mitochondria, and not named in `sites`"


def read_eigenstrat(path: FilePath, **options: Any) -> Sites:
    """Stream EIGENSTRAT genotypes, plain or packed, into means over sites or a series for each.

    The Allen Ancient DNA Resource is published so. The counted allele is the variant one, which is
    the second in the .snp file. Pseudo-haploid samples are detected, and count once.

    Args:
        path: The .geno file. The .snp and .ind files lie beside it under the same name, as may an
            .anno table, which is then the `design`.
        **options: Those of `read_vcf` for calls, such as `where`, `generation_time`, `sites`,
            `per_site`, `effects` and `source`, and:

            - `autosomes`: their number, 22 by default. The next two chromosomes are X and Y.

    Returns:
        A record of the `observations`, the number of sites `kept`, and those `dropped` by reason.
    """
    with error_context(path), show_progress("Reading"):
        require_known(options, "eigenstrat")
        for name in (name for name in ("pool_size", "merge_pools") if options.get(name)):
            raise ValueError(f"`{name}` is for reads, but EIGENSTRAT holds calls. Leave it out.")
        file, notes = _Fileset(path, options), ["The counted allele is the .snp file's second."]
        options = _with_defaults(path, options, file.autosomes)
        names = file.individuals.names
        design = _with_sexes(read_design(path, names, options, notes), file.individuals)
        samples = match_samples(design, names, option_group(Clock, options), notes)
        samples = _without_ignored(samples, file.individuals, notes)
        site_filter = site_filter_for(options, has_ids=True)
        surveyed = None if options.get("ploidy") else _PLOIDY_SITES

        def survey(columns: Columns, most: int | None) -> Iterator[SiteBlock]:
            return file.blocks(columns, SiteFilter(), collections.Counter(), most or surveyed)

        plan, options = plan_for(options, "copies"), options | {"ploidy": _ploidy(options)}
        calls = CallCollector(samples, names, design, plan, site_filter, options, notes, survey)
        for block in file.blocks(calls.columns, site_filter, calls.sites.dropped):
            calls.add(block)
        file.report(notes)
        return calls.finish()


def _ploidy(options: dict[str, Any]) -> Any:
    """The format writes a haploid call as a homozygote, so by default those are detected."""
    return options.get("ploidy") or (None if options.get("one_allele") else "auto")


def _with_defaults(path: FilePath, options: dict[str, Any], autosomes: int) -> dict[str, Any]:
    """The options, with any .anno table as the design, and `sites` on chromosomes by name."""
    given, options = option_group(DesignOptions, options), dict(options)
    if given.design is None and not given.times:
        options["design"] = fileset.companion(path, "anno")
    if sites := option_group(Aggregation, options).sites:
        parts = (site.partition(":") for site in sites)
        options["sites"] = [
            f"{fileset.chromosome_name(first, autosomes)}:{rest}" if rest.isdecimal() else site
            for site, (first, _, rest) in zip(sites, parts, strict=True)
        ]
    return options


def _with_sexes(design: SampleDesign, individuals: fileset.Individuals) -> SampleDesign:
    """The design, with the sexes of the .ind file unless it has its own."""
    if design.sexes is not None:
        return design
    known = {str(position): sex for position, sex in enumerate(individuals.sexes, 1)}
    known |= zip(individuals.names, individuals.sexes, strict=True)
    listed = design.samples or individuals.names
    return design._replace(sexes=tuple(known.get(name, "") for name in listed))


def _without_ignored(
    samples: SampleColumns, individuals: fileset.Individuals, notes: list[str]
) -> SampleColumns:
    is_ignored = np.array(individuals.groups)[samples.columns] == "Ignore"
    if is_ignored[~samples.is_source].all():
        raise ValueError("The .ind file gives every sample the group Ignore. Give them another.")
    if ignored := [individuals.names[i] for i in samples.columns[is_ignored]]:
        notes.append(f"Left out {len(ignored):,} samples marked Ignore: {first_few(ignored)}.")
    return samples.where(~is_ignored)


class _Fileset:
    """The three files, which are read afresh for each pass over the SNPs."""

    def __init__(self, path: FilePath, options: dict[str, Any]) -> None:
        self._geno, self._snp, ind = (
            fileset.required_companion(path, kind) for kind in ("geno", "snp", "ind")
        )
        self.individuals = fileset.read_individuals(ind)
        self.autosomes = option_group(EigenstratOptions, options).autosomes
        if not 0 < self.autosomes < 88:
            raise ValueError(f"autosomes is {self.autosomes}. Give a number from 1 to 87.")
        self._needs_alleles = [x for x in ("effects", "transversions_only") if _is_set(options, x)]
        self._checksum, self._chromosomes = 0, set[str]()

    def blocks(
        self,
        columns: Columns,
        site_filter: SiteFilter,
        dropped: collections.Counter[str],
        most: int | None = None,
    ) -> Iterator[SiteBlock]:
        """The calls at the wanted SNPs, among the first `most` or among all."""
        size = min(_MOST_SITES, _MOST_CELLS // columns.size + 1)
        self._checksum = first = 0
        with open_matrix(self._geno, len(self.individuals.names), columns) as matrix:
            for snps in fileset.read_snps(self._snp, self.autosomes, size):
                self._checksum = fileset.checksum(snps.ids, self._checksum)
                if (rows := self._wanted(snps, site_filter, dropped)).size:
                    yield SiteBlock(
                        np.array(snps.names, dtype=object)[rows],
                        np.array(snps.ids, dtype=object)[rows],
                        [snps.alleles[row] for row in rows.tolist()],
                        _CALLS.take(matrix.take(first + rows), axis=0),
                    )
                first += len(snps.ids)
                if most is not None and first >= most:
                    return
            if (count := matrix.count()) != first:
                raise different_counts(count, f"{first:,}")

    def report(self, notes: list[str]) -> None:
        """Once all SNPs are read, say how chromosomes were named, and check the files' IDs."""
        if self._chromosomes & {"X", "Y"}:
            notes.append(
                f"Chromosomes {self.autosomes + 1} and {self.autosomes + 2} are taken as X and Y. "
                "If they are not, set `autosomes`."
            )
        if (header := read_header(first_bytes(self._geno))) is None:
            return
        checksums = {
            ".ind": (header.individual_checksum, fileset.checksum(self.individuals.names)),
            ".snp": (header.snp_checksum, self._checksum),
        }
        for name, (stored, found) in checksums.items():
            if stored not in (0, found):
                note_and_warn(
                    notes,
                    f"The IDs in the {name} file differ from those at the genotypes' packing.",
                    "That is harmless if they were only renamed. If the lines were reordered, or "
                    "are of another release, the calls are wrong: use the original file.",
                )

    def _wanted(
        self, snps: fileset.Snps, site_filter: SiteFilter, dropped: collections.Counter[str]
    ) -> np.ndarray:
        if self._needs_alleles and ("", "") in snps.alleles:
            raise ValueError(
                f"`{self._needs_alleles[0]}` needs each SNP's two alleles, but {self._snp.name} "
                "lacks them. Add them as its fifth and sixth columns."
            )
        chromosomes = [name.partition(":")[0] for name in snps.names]
        self._chromosomes.update(chromosomes)
        if site_filter.takes_all:
            wanted, reason = [name not in ("Y", "MT") for name in chromosomes], _UNIPARENTAL
        else:
            wanted, reason = list(map(site_filter.wants, snps.names, snps.ids)), site_filter.reason
        dropped[reason] += wanted.count(False)
        return np.flatnonzero(wanted)


def _is_set(options: dict[str, Any], name: str) -> bool:
    return options.get(name) is not None and options[name] is not False
