"""Streaming the sites of VCF files into spectra."""

import collections
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._model.data.spectrum import Spectrum
from ..genomic.calls.block import SiteBlock, copies
from ..genomic.calls.file import Bcf, Record, TextVcf, open_vcf
from ..genomic.calls.individuals import IndependentCopies
from ..genomic.calls.reader import FieldRequest, SiteReader
from ..genomic.calls.sex import AUTOSOME, PERHAPS_X, chromosome_kinds
from ..genomic.joining import BLOCK_SIZE
from ..genomic.vcf import depths_of_calls, has_depths, report_reading
from ..options.of_sites import CallOptions, EffectOptions, SiteAlleles
from ..options.of_spectra import SpectrumColumns, SpectrumOptions, SpectrumSites
from ..options.registry import option_group
from ..sites.filtering import SiteFilter
from ..sites.substitutions import TRANSITION, UNKNOWN, substitutions_of
from ..text import FilePath, error_context, first_few, note_and_warn
from .keys import ALL, ByKey, Key
from .samples import choose_samples
from .site_classes import ANNOTATIONS, Regions, SiteClasses, chromosome_key, place_of
from .tally import SHARE_KEPT, Counted, Tally

MOST_BLOCKS = 1000  # Further ones are added to these in turn, which keeps linked sites together.
_MUCH_LOST = 0.1
_NO_ANCESTOR = "no ancestral allele, or one that is neither of the two"


class _PlaceFilter(SiteFilter):
    """Keeps the sites on the wanted chromosomes and in any regions, before their calls are read."""

    def __init__(self, options: Mapping[str, Any], regions: Regions | None) -> None:
        super().__init__()
        self._listed = option_group(SpectrumSites, options).chromosomes
        self._x_names, self._regions = option_group(CallOptions, options).x_chromosome, regions
        self.seen: dict[str, bool] = {}  # Whether each of the file's chromosomes is counted.

    @property
    def takes_all(self) -> bool:
        return False

    def wants(self, name: str, ids: str = "") -> bool:
        chromosome, position = place_of(name)
        if chromosome not in self.seen:
            self.seen[chromosome] = self._counts(chromosome)
        if not self.seen[chromosome]:
            others = "X, Y, Z, W or MT, which `chromosomes` must name"
            self.reason = "not on `chromosomes`" if self._listed else f"on {others}"
            return False
        self.reason = "outside `regions`"
        return not (self._regions and position) or bool(self._regions.name_at(chromosome, position))

    def _counts(self, chromosome: str) -> bool:
        if self._listed:
            return chromosome_key(chromosome) in map(chromosome_key, self._listed)
        return chromosome_kinds([chromosome], self._x_names)[0] in (AUTOSOME, PERHAPS_X)

    def require_found(self) -> None:
        seen = {*map(chromosome_key, self.seen)}
        if absent := [name for name in self._listed if chromosome_key(name) not in seen]:
            raise ValueError(
                f"`chromosomes` names {first_few(absent)}, but the sites are on "
                f"{first_few(list(self.seen))}."
            )


class _Counter:
    """Counts blocks of sites into a `Tally` for each population and time.

    A cell of a tally numbers a block of the genome, a class, and whether the ancestor is known.
    """

    def __init__(
        self, path: FilePath, file: TextVcf | Bcf, options: Mapping[str, Any], notes: list[str]
    ) -> None:
        self._options, self._notes = option_group(SpectrumOptions, options), notes
        self._only_transversions = option_group(SiteAlleles, options).transversions_only
        sites, by = (
            option_group(SpectrumSites, options),
            option_group(SpectrumColumns, options).class_by,
        )
        self._ancestral, self._block_size = sites.ancestral, _block_size(options)
        self._classes = SiteClasses(by, self._options.classes, file.info_lines)
        if by is None and (keys := [key for key in ANNOTATIONS if key in file.info_lines]):
            notes.append(f"The file is annotated. Set `class_by` to {keys[0]} for coding classes.")
        if self._classes.by_region and sites.regions is None:
            raise ValueError("class_by is 'regions'. Give their BED file as `regions`.")
        with error_context(sites.regions or ""):
            self._regions = sites.regions and Regions(sites.regions, self._classes.by_region)
        self._sums_regions = bool(self._regions) and by in (None, "regions")
        self._filter, self._names = _PlaceFilter(options, self._regions), file.samples
        design, samples = choose_samples(file.samples, options, notes)
        if not has_depths(file) and options.keys() & {"min_coverage", "max_coverage"}:
            raise ValueError("The calls have no depths, as DP or AD. Leave out the coverage.")
        self._request = FieldRequest("GT", samples.columns, depths=depths_of_calls(file, options))

        def read_calls(columns: np.ndarray, most: int | None) -> Iterator[SiteBlock]:
            with open_vcf(path) as again:
                yield from SiteReader(again, self._request, SiteFilter()).blocks(most)

        self._copies = IndependentCopies(
            samples, file.samples, design, True, options, notes, read_calls
        )
        self._members = collections.defaultdict[tuple[str, float | None], list[int]](list)
        for i in self._copies.firsts.tolist():
            time = float(samples.times[i]) if design.times else None
            self._members[str(samples.replicates[i]), time].append(i)
        self._tallies = {sample: Tally(self._options.project) for sample in self._members}
        self._blocks: dict[tuple[str, int], int] = {}
        self._cells: dict[tuple[int, str, bool], int] = {}
        self._sites, self.dropped = collections.Counter[int](), collections.Counter[str]()

    def read(self, file: TextVcf | Bcf) -> None:
        if file.samples != self._names:
            raise ValueError("Its samples are not those of the first file, in the same order.")
        reader = SiteReader(file, self._request, self._filter)
        for block in reader.blocks():
            self._add(block)
        self.dropped.update(report_reading(reader, self._notes))

    def _add(self, block: SiteBlock) -> None:
        cells, is_flipped = np.full(len(block.names), -1), np.zeros(len(block.names), dtype=bool)
        kinds = substitutions_of(block.alleles).tolist()
        for i, (record, alleles, kind) in enumerate(
            zip(block.records, block.alleles, kinds, strict=True)
        ):
            chromosome, position = place_of(record.name)
            region = self._regions.name_at(chromosome, position) if self._regions else ALL
            if kind == UNKNOWN:
                self.dropped["not a change of one base"] += 1
            elif kind == TRANSITION and self._only_transversions:
                self.dropped["a transition"] += 1
            elif (name := self._classes.class_of(record, alleles[1], region or ALL)) is None:
                self.dropped["in none of the classes"] += 1
            else:
                ancestor = self._ancestor(record, alleles)
                place = chromosome, int((position - 1) // self._block_size)
                number = self._blocks.setdefault(place, len(self._blocks)) % MOST_BLOCKS
                cell = number, name, ancestor is not None
                cells[i], is_flipped[i] = (
                    self._cells.setdefault(cell, len(self._cells)),
                    ancestor == 1,
                )
        kept = cells >= 0
        calls, cells, is_flipped = self._copies.values(block, kept), cells[kept], is_flipped[kept]
        self._sites.update(cells.tolist())
        for sample, members in self._members.items():
            counts = calls[:, members].sum(axis=1, keepdims=True)
            derived = np.where(is_flipped, counts[:, 0, 0], counts[:, 0, 1])
            self._tallies[sample].add(Counted(cells, copies(counts)[:, 0], derived))

    def _ancestor(self, record: Record, alleles: tuple[str, str]) -> int | None:
        """Which of the two alleles is ancestral. Lower case marks less confidence, and counts."""
        if self._options.folded:
            return None
        if self._ancestral == "REF":
            return 0
        base = (record.info_value(self._ancestral or "AA") or "").partition("|")[0].upper()
        first, second = alleles[0].upper(), alleles[1].upper()
        if len(first) > 1 == len(base):  # The site shares its record with a longer allele.
            first, second = first[0], second[0]
        return None if first == second else {first: 0, second: 1}.get(base)

    def finish(self) -> ByKey:
        self._filter.require_found()
        if self._classes.others:
            self._notes.append(f"Sites in none of the classes have: {self._classes.others}.")
        if not self._sites:
            reasons = "; ".join(f"{count:,} {why}" for why, count in (+self.dropped).items())
            others = f" They have {self._classes.others}." * bool(self._classes.others)
            raise ValueError(f"No site is left to count ({reasons or 'there are none'}).{others}")
        is_unfolded = self._decide_folding()
        cells = {cell: key for key, cell in self._cells.items() if key[2] == is_unfolded}
        used = sum(self._sites[cell] for cell in cells)
        self.dropped[_NO_ANCESTOR] += self._sites.total() - used
        self._notes[:0] = [
            f"Kept {used:,} of {used + self.dropped.total():,} sites.",
            *(f"Dropped {count:,}: {why}." for why, count in (+self.dropped).items()),
        ]
        rows = {number: i for i, number in enumerate(sorted({key[0] for key in cells.values()}))}
        self._note_blocks(len(rows))
        spectra = {}
        for (population, time), tally in self._tallies.items():
            who = ", ".join(
                filter(None, [population, "" if time is None else f"generation {time:g}"])
            )
            with error_context(who):
                tally.flush()
                self._note_projection(f"{who}: " * bool(who), tally, cells, used)
            for name in self._classes.names:
                counts = np.zeros((len(rows), (tally.copies or 0) + 1))
                for cell in (cell for cell, key in cells.items() if key[1] == name):
                    counts[rows[cells[cell][0]]] = tally.spectra[cell]
                counts[:, [0, -1]] = np.nan  # A file of variants lacks most of those sites.
                spectrum = Spectrum(counts if len(rows) > 1 else counts[0])
                spectra[Key(name, population, time)] = spectrum if is_unfolded else spectrum.fold()
        self._copies.report()
        return spectra

    def region_lengths(self) -> dict[str, float] | None:
        """The bases in each class's regions on the counted chromosomes, if those define it."""
        if not (self._regions and self._sums_regions):
            return None
        counted = {chromosome_key(name) for name, counts in self._filter.seen.items() if counts}
        lengths = collections.defaultdict[Any, float](float)
        for (name, chromosome), length in self._regions.lengths.items():
            if chromosome in counted:
                lengths[self._classes.class_named(name)] += length
        return lengths

    def _decide_folding(self) -> bool:
        """Whether the spectra are unfolded, as they are if any site's ancestor is known."""
        key = self._ancestral or "AA"
        if is_unfolded := any(is_known for _, _, is_known in self._cells):
            source = "the reference" if key == "REF" else f"from {key}"
            self._notes.append(f"The ancestral allele is {source}.")
        elif not self._options.folded:
            if self._ancestral or self._options.folded is False:
                raise ValueError(
                    f"No site gives one of its alleles as {key}. Set `ancestral` to the key of "
                    "INFO that has the ancestral allele, or to REF, or else set `folded`."
                )
            self._notes.append("No site has an ancestral allele as AA, so the spectra are folded.")
        return is_unfolded

    def _note_blocks(self, blocks: int) -> None:
        size = f"of {self._block_size:,.0f} bases" if self._block_size < math.inf else "chromosomes"
        if len(self._blocks) > MOST_BLOCKS:
            self._notes.append(f"{len(self._blocks):,} blocks {size} are added up into {blocks:,}.")
        elif blocks > 1:
            self._notes.append(f"The sites lie in {blocks:,} blocks {size}.")
        else:
            self._notes.append("The sites lie in one block. For more, lower `block_size`.")

    def _note_projection(self, who: str, tally: Tally, cells: Mapping[int, Any], used: int) -> None:
        short, n = sum(tally.short[cell] for cell in cells), tally.copies or 0
        if short == used:
            raise ValueError(
                f"No site has {n:,} called gene copies: the most is {tally.most_called:,}. Lower "
                "`project`."
            )
        if short or n < tally.most_called:
            rule = (
                "" if self._options.project else f", as {SHARE_KEPT:.0%} of the first sites allow"
            )
            self._notes.append(
                f"{who}The sites are projected to {n:,} of up to {tally.most_called:,} gene copies"
                f"{rule}. Dropped {short:,} with fewer calls."
            )
        if (lost := 1 - (used - short) / self._sites.total()) > _MUCH_LOST:
            note_and_warn(
                self._notes,
                f"{who}{lost:.0%} of the classes' sites lack calls or an ancestral allele.",
                "The number of sites that could have varied must leave out the like, or θ comes "
                "out too small. To keep more, lower `project` or set `folded`.",
            )


def _block_size(options: Mapping[str, Any]) -> float:
    size = option_group(EffectOptions, options).block_size
    if size is not None and size < 1:
        raise ValueError(f"block_size is {size:g}. Give 1 base or more, or inf for chromosomes.")
    return size or BLOCK_SIZE


def count_spectra(
    paths: Sequence[FilePath], options: Mapping[str, Any], notes: list[str]
) -> tuple[ByKey, dict[str, float] | None]:
    """The spectra of all the files' sites together, and any lengths of the classes' regions."""
    with open_vcf(paths[0]) as file:
        counter = _Counter(paths[0], file, options, notes)
        counter.read(file)
    for path in paths[1:]:
        with error_context(path), open_vcf(path) as file:
            counter.read(file)
    return counter.finish(), counter.region_lengths()
