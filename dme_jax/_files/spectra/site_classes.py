"""The class of each site of a VCF file: from a key of INFO, from its annotation, or by region."""

import bisect
import collections
import re
from collections.abc import Mapping

from ..._errors import unknown_name
from ..genomic.calls.file import Record
from ..tables.table import MAX_BYTES
from ..text import FilePath, first_few, read_text
from .keys import ALL, class_by_value

MOST_CLASSES = 50

# Terms of the Sequence Ontology, from the gravest. Any other comes after these.
_SEVERITY = (
    *("transcript_ablation", "splice_acceptor", "splice_donor", "stop_gained", "frameshift"),
    *("stop_lost", "start_lost", "missense", "protein_altering", "initiator_codon"),
    *("start_retained", "stop_retained", "synonymous", "coding_sequence", "splice_region"),
    *("mature_mirna", "5_prime_utr", "3_prime_utr", "non_coding_transcript_exon", "intron"),
    *("upstream_gene", "downstream_gene", "regulatory_region", "intergenic"),
)
_RANKS = {term: rank for rank, term in enumerate(_SEVERITY)}
_CODING = {
    "synonymous": "synonymous",
    "missense": "missense",
    "loss_of_function": "stop_gained|splice_donor|splice_acceptor",
}
ANNOTATIONS = ("ANN", "CSQ", "BCSQ")  # Of SnpEff, VEP and bcftools csq.
_JOINED = "joined to an earlier site (run bcftools csq with --local-csq)"


def chromosome_key(name: str) -> str:
    return name.lower().removeprefix("chr")


def place_of(site: str) -> tuple[str, int]:
    """The chromosome and the position in a site's name. That of a malformed record is 0."""
    parts = site.split(":")
    i = max((i for i, part in enumerate(parts) if i and part.isdecimal()), default=0)
    return (":".join(parts[:i]), int(parts[i])) if i else (parts[0], 0)


class Regions:
    """The intervals of a BED file, which count from 0 and leave out their end.

    Attributes:
        lengths: The bases of each name, on each chromosome.
    """

    def __init__(self, path: FilePath, are_named: bool) -> None:
        listed = collections.defaultdict[str, list[tuple[int, int, str]]](list)
        for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1):
            cells = line.strip().split("\t" if "\t" in line else None)
            if not any(cells) or re.match(
                r"#|(track|browser|chrom(osome)?)\s", line, re.IGNORECASE
            ):
                continue
            if len(cells) < 3 + are_named or not all(x.isdecimal() for x in cells[1:3]):
                raise ValueError(
                    f"Line {number} is {line[:60]!r}. Give a chromosome, a start and an end"
                    f"{', and then the class' * are_named}, with tabs between them."
                )
            if int(cells[2]) <= int(cells[1]):
                raise ValueError(
                    f"Line {number} does not end after its start. In a BED file the first base of "
                    "a chromosome runs from 0 to 1."
                )
            name = cells[3].strip() if are_named else ALL
            listed[chromosome_key(cells[0])].append((int(cells[1]), int(cells[2]), name))
        self._intervals = {key: _merge(key, intervals) for key, intervals in listed.items()}
        self.lengths = collections.Counter[tuple[str, str]]()
        for key, intervals in self._intervals.items():
            for start, end, name in intervals:
                self.lengths[name, key] += end - start

    def name_at(self, chromosome: str, position: int) -> str | None:
        """The name of the region that holds a position, which counts from 1."""
        intervals = self._intervals.get(chromosome_key(chromosome), [])
        i = bisect.bisect_left(intervals, (position,)) - 1
        return intervals[i][2] if i >= 0 and position <= intervals[i][1] else None


def _merge(chromosome: str, intervals: list[tuple[int, int, str]]) -> list[tuple[int, int, str]]:
    merged: list[tuple[int, int, str]] = []
    for start, end, name in sorted(intervals):
        if not merged or start >= merged[-1][1]:
            merged.append((start, end, name))
        elif name == merged[-1][2]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]), name)
        else:
            raise ValueError(
                f"Regions of {merged[-1][2]} and {name} overlap at {chromosome}:{start + 1}, but a "
                "site has one class. Take the overlap out of one."
            )
    return merged


class SiteClasses:
    """Gives each site its class, by the options `class_by` and `classes`.

    Attributes:
        names: The classes so far, in order.
    """

    def __init__(
        self, by: str | None, classes: Mapping[str, str] | None, info_lines: Mapping[str, str]
    ) -> None:
        self._key, self.by_region = by, by == "regions"
        if classes and by is None:
            raise ValueError("`classes` needs `class_by`: a key of INFO, such as ANN, or regions.")
        if by and not self.by_region and info_lines and by not in info_lines:
            raise unknown_name("key of INFO for `class_by`:", by, [*info_lines, "regions"])
        self._fields = _annotation_fields(by or "", info_lines.get(by or "", ""))
        self._plain = _term if self._fields else str
        classes = classes or (_CODING if self._fields else {})
        if self._fields:  # A default class may be asked for by its name.
            classes = {name: _CODING.get(terms, terms) for name, terms in classes.items()}
        self._listed = class_by_value(classes, self._plain)
        self.names, self._others = dict.fromkeys(classes), dict[str, None]()

    def class_of(self, record: Record, allele: str, region: str) -> str | None:
        """The class of the change to this `allele`, or None if it is in none."""
        if self._key is None or self.by_region:
            return self.class_named(region)
        if (value := record.info_value(self._key)) in (None, "."):
            return None
        if self._fields:
            return self.class_named(self._gravest(value, record, allele))
        if len(values := value.split(",")) == len(record.alternatives):
            value = values[record.alternatives.index(allele)]
        return self.class_named(value or self._key)

    def class_named(self, value: str) -> str | None:
        if self._listed:
            if value not in self._listed and len(self._others) < MOST_CLASSES:
                self._others[value] = None
            return self._listed.get(value)
        self.names[value] = None
        if len(self.names) > MOST_CLASSES:
            raise ValueError(
                f"`class_by` gives over {MOST_CLASSES} classes: {first_few(list(self.names))}. "
                "List those to keep as `classes`."
            )
        return value

    @property
    def others(self) -> str:
        """Some values that were seen, and are in no class."""
        return first_few([value for value in self._others if value])

    def _gravest(self, annotation: str, record: Record, allele: str) -> str:
        """The gravest consequence of an allele, in any transcript."""
        assert self._fields is not None
        (of_allele, of_terms), terms = self._fields, []
        for entry in annotation.split(","):
            cells = entry.split("|")
            if entry.startswith("@"):
                terms.append(_JOINED)
            elif len(record.alternatives) == 1 or _is_of_allele(cells, of_allele, record, allele):
                terms += "".join(cells[of_terms : of_terms + 1]).split("&")
        return min(map(_term, terms), key=lambda x: _RANKS.get(x, len(_RANKS)), default="")


def _is_of_allele(cells: list[str], place: int | None, record: Record, allele: str) -> bool:
    """Whether an annotation may be this allele's. bcftools names it only in a change, as 28A>G."""
    if place is not None:
        return cells[place : place + 1] == [allele]
    position = place_of(record.name)[1]
    changed = re.findall(rf"(?<!\d){position}[A-Z]+>([A-Z]+)", cells[-1])
    return not changed or allele in changed


def _term(text: str) -> str:
    """A consequence as all three annotators write it."""
    term = text.strip("* ").lower().removesuffix("_variant")
    return "intergenic" if term == "intergenic_region" else term


def _annotation_fields(key: str, declaration: str) -> tuple[int | None, int] | None:
    """The places of the allele and of its consequences in an annotation, if the key holds one."""
    listed = re.split("Format: *|annotations: *", declaration)[1:]
    names = [name.strip(" '\">[]*").lower() for name in "".join(listed).split("|")]
    for name in {"consequence", "annotation"} & {*names}:
        return names.index("allele") if "allele" in names else None, names.index(name)
    if key not in ANNOTATIONS:
        return None
    return (None, 0) if key == "BCSQ" else (0, 1)
