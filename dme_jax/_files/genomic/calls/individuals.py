"""Turning individuals' calls into independent gene copies, whatever the file's format."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Shaped

from ...options.of_sites import CallOptions, VcfField
from ...options.registry import option_group
from ...sites.collector import SiteCollector
from ...sites.filtering import SiteFilter
from ...sites.plan import SitePlan
from ...sites.result import Sites
from ...sites.samples import Merger, SampleColumns
from ...sites.substitutions import substitutions_of
from ...text import first_few
from ..design import by_column, declared_haploids
from ..joining import finish_sites
from ..sample_table import SampleDesign
from . import ploidy
from .block import Calls, SiteBlock, copies, is_heterozygous
from .checks import Declared, SampleChecks
from .fields import normalise_likelihoods
from .heterozygotes import Heterozygotes
from .repeats import Repeats
from .sex import AUTOSOME, chromosome_kinds, copies_by_sex
from .survey import MOST_SITES

# Reads the file afresh: the calls of these columns at its first so many sites, or at all.
ReadCalls = Callable[[Int[np.ndarray, " samples"], int | None], Iterator[SiteBlock]]
Kinds = Shaped[np.ndarray, " sites"]


class IndependentCopies:
    """Allows for ploidy, sex and repeated individuals in blocks of calls, and checks the samples.

    A block has the values of the file's `columns`. Those of an individual end up in the place of
    its first sample, which `firsts` lists.
    """

    def __init__(
        self,
        samples: SampleColumns,
        names: list[str],
        design: SampleDesign,
        are_calls: bool,
        options: Mapping[str, Any],
        notes: list[str],
        read_calls: ReadCalls,
    ) -> None:
        self.columns, self._names = samples.columns, np.array(names)[samples.columns]
        self._options = option_group(CallOptions, options)
        self._are_calls, self._notes = are_calls, notes
        given = option_group(VcfField, options).ploidy
        if not self._are_calls and (given == "auto" or self._options.one_allele):
            name = "`one_allele`" if self._options.one_allele else "ploidy='auto'"
            raise ValueError(f"{name} is for calls. Leave it out, or set `field` to 'GT'.")
        self._haploid = self._find_haploids(design, names, given, read_calls)
        self._sexes = design.sexes and by_column(design, design.sexes, names, self.columns)
        labels = design.individuals and by_column(design, design.individuals, names, self.columns)
        self._repeats = Repeats.of(labels or [None] * self.columns.size, samples, notes)
        self.firsts = self._repeats.firsts
        stated = self._sexes, given == "2", self._options.one_allele
        self._checks = SampleChecks(
            Declared(samples, self._names, self._repeats.owners, *stated), notes
        )
        self._kinds, self._surveyed, self._drawn = set[str](), set[str](), 0

    def survey(self, blocks: Iterable[SiteBlock]) -> None:
        """Check the samples on these sites, in place of those that are counted later."""
        for block in blocks:
            calls = ploidy.count_haploids_once(block.values, self._haploid)
            self._survey(block.names, calls, self.kinds_of(block))
        self._surveyed = set(self._checks.surveys)

    def values(self, block: SiteBlock, kept: Bool[np.ndarray, " sites"]) -> np.ndarray:
        """The calls or the likelihoods at the `kept` sites."""
        kinds = self.kinds_of(block)
        self._kinds.update(np.unique(kinds[kept]).tolist())
        count = self._independent_calls if self._are_calls else self._independent_likelihoods
        return count(block, kinds)[kept]

    def report(self) -> float | None:
        """Add the notes and warn, once the whole file is read. Return any estimate of F."""
        if self._options.one_allele:
            self._notes.append("One allele is drawn at random from each call.")
        self._note_sexes()
        return self._checks.report(self._kinds)

    def _find_haploids(
        self, design: SampleDesign, names: list[str], given: str | None, read_calls: ReadCalls
    ) -> ploidy.BySample:
        if given == "auto":
            blocks = (block.values for block in read_calls(self.columns, None))
            haploid = Heterozygotes.of(blocks, self.columns.size).are_absent
        else:
            haploid = declared_haploids(design, given, names, self.columns)
        if given not in (None, "2"):
            is_mixed = haploid.any() and not haploid.all()
            listed = f": {first_few(self._names[haploid].tolist())}" if is_mixed else ""
            self._notes.append(
                f"{haploid.sum():,} of {haploid.size:,} samples are taken as haploid{listed}."
            )
        return haploid

    def kinds_of(self, block: SiteBlock) -> Kinds:
        return chromosome_kinds(block.names, self._options.x_chromosome)

    def _survey(self, sites: Shaped[np.ndarray, " sites"], calls: Calls, kinds: Kinds) -> None:
        for kind in set(np.unique(kinds).tolist()) - self._surveyed:
            is_own = kinds == kind
            self._checks.add(kind, sites[is_own], calls if is_own.all() else calls[is_own])

    def _copies_by_sex(self, kinds: Kinds) -> Int[np.ndarray, "sites samples"] | None:
        """The copies that count in each call, or None if sex has no bearing on these sites."""
        if self._sexes is None or (kinds == AUTOSOME).all():
            return None
        most = np.full((kinds.size, self.columns.size), 2)
        for kind in set(np.unique(kinds).tolist()) - {AUTOSOME}:
            most[kinds == kind] = copies_by_sex(kind, self._sexes)
        return most

    def _independent_calls(self, block: SiteBlock, kinds: Kinds) -> Calls:
        ploidy.require_homozygous(block, self._haploid, self._names)
        calls = ploidy.count_haploids_once(block.values, self._haploid)
        self._survey(block.names, calls, kinds)
        if (most := self._copies_by_sex(kinds)) is not None:
            self._drawn += int((is_heterozygous(calls) & (most == 1)).sum())
            calls = ploidy.draw_one_allele(calls, most == 1, block.names, self.columns)
            calls[most == 0] = 0
        if self._repeats.firsts.size < self.columns.size:
            calls = self._repeats.best(calls, copies(calls))
        if self._options.one_allele:
            calls = ploidy.draw_one_allele(calls, np.array(True), block.names, self.columns)
        return calls

    def _independent_likelihoods(self, block: SiteBlock, kinds: Kinds) -> ploidy.Likelihoods:
        logs = normalise_likelihoods(ploidy.without_heterozygotes(block.values, self._haploid))
        # Shallow reads make any genotype look homozygous, so only sex is checked.
        is_linked = kinds != AUTOSOME
        calls = ploidy.most_likely_calls(logs[is_linked])
        self._survey(block.names[is_linked], calls, kinds[is_linked])
        if (most := self._copies_by_sex(kinds)) is not None:
            logs = normalise_likelihoods(ploidy.without_heterozygotes(logs, most == 1))
            # Unlike a call, likelihoods cannot give one allele of what may be two.
            is_unsure = np.isin(kinds, ["X", "Z"])[:, None] & [not x for x in self._sexes or ()]
            logs[(most == 0) | is_unsure] = np.nan
        if self._repeats.firsts.size < self.columns.size:
            # They may share reads, so they are not multiplied.
            logs = self._repeats.best(logs, -np.nan_to_num(np.fmin.reduce(logs, axis=-1)))
        return logs

    def _note_sexes(self) -> None:
        if self._sexes is None:
            return
        males, females = self._sexes.count("male"), self._sexes.count("female")
        if self._kinds <= {AUTOSOME}:
            x = first_few(list(self._options.x_chromosome))
            self._notes.append(f"Sex is not used, since no site is on {x}, Y, Z, W or MT.")
            return
        self._notes.append(
            f"The copies of sex chromosomes are counted for {males:,} males and {females:,} "
            "females."
        )
        if unknown := len(self._sexes) - males - females:
            fate = "count once there" if self._are_calls else "are missing on X and Z"
            self._notes.append(f"{unknown:,} samples are of unknown sex, and {fate}.")
        if self._drawn:
            self._notes.append(
                f"{self._drawn:,} calls that count once are heterozygous, and give one allele at "
                "random."
            )


class CallCollector:
    """Collects blocks of calls or of genotype likelihoods into series.

    A block has the values of the file's `columns`, at the sites that the filter wants. `sites`
    counts those that are dropped.
    """

    def __init__(
        self,
        samples: SampleColumns,
        names: list[str],
        design: SampleDesign,
        plan: SitePlan,
        site_filter: SiteFilter,
        options: Mapping[str, Any],
        notes: list[str],
        read_calls: ReadCalls,
    ) -> None:
        self.columns, self._filter = samples.columns, site_filter
        self._are_calls, self._notes = plan.source != "likelihoods", notes
        self._copies = IndependentCopies(
            samples, names, design, self._are_calls, options, notes, read_calls
        )
        by_position = samples._replace(columns=np.arange(self.columns.size))
        self._merger = Merger.of(by_position.where(self._copies.firsts), apart=not self._are_calls)
        self.sites = SiteCollector(self._merger.samples, plan, notes)
        self._has_pairs = not self._are_calls
        if self._are_calls and not site_filter.takes_all:  # The wanted sites may be too few.
            self._copies.survey(read_calls(self.columns, MOST_SITES))

    def add(self, block: SiteBlock) -> None:
        faults = self._filter.faults(block.names, block.alleles)
        kept = self.sites.drop(np.ones(len(block.names), dtype=bool), faults)
        names, ids, values = block.names[kept], block.ids[kept], self._copies.values(block, kept)
        substitutions = substitutions_of(block.alleles)[kept]
        if self._are_calls:
            calls = values[:, self._merger.columns]
            self._has_pairs = self._has_pairs or bool((copies(calls) > 1).any())
            counts = self._merger.sum_counts(calls, self.sites.samples)
            depth = copies(counts)
            self.sites.add(names, counts[..., 1] / np.maximum(depth, 1), depth, ids, substitutions)
        else:
            columns = self._merger.columns[self.sites.samples.columns]
            self.sites.add_likelihoods(names, values[:, columns], ids, substitutions)

    def finish(self) -> Sites:
        """The result, once the whole file is read."""
        if not self._has_pairs:
            self.sites.mark_independent_copies()
        sites, told = finish_sites(self._filter, self.sites), len(self._notes)
        inbreeding = self._copies.report()
        notes = (*sites.notes, *self._notes[told:])
        return dataclasses.replace(sites, notes=notes, inbreeding=inbreeding)
