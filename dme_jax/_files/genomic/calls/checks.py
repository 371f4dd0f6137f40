"""Warning of calls that are not independent gene copies."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped
from scipy import special

from ...sites.samples import SampleColumns
from ...text import first_few, note_and_warn
from .block import Calls, copies
from .duplicates import Agreement, measure_agreement
from .heterozygotes import Heterozygotes, measure_inbreeding
from .ploidy import BySample
from .sex import AUTOSOME, PERHAPS_X, copies_by_sex
from .survey import Survey

_GENOME = 5  # On so many chromosomes, two haplotypes are not the same throughout by chance.
_LEVEL = 0.01
_SELFING = 0.2  # Where the others have this F, samples with no heterozygote are selfers too.


class Declared(NamedTuple):
    """What the user has said of the samples. Those of one individual share a number."""

    samples: SampleColumns
    names: Shaped[np.ndarray, " samples"]
    individuals: Int[np.ndarray, " samples"]
    sexes: Sequence[str | None] | None
    are_diploid: bool  # By the option `ploidy`.
    one_allele: bool


class SampleChecks:
    """Surveys the calls on each kind of chromosome, and then reports what is amiss."""

    def __init__(self, declared: Declared, notes: list[str]) -> None:
        self._declared, self._notes, self._count = declared, notes, declared.names.size
        self.surveys, self._autosomes = {AUTOSOME: Survey(self._count)}, set[str]()

    def add(self, kind: str, sites: Iterable[str], calls: Calls) -> None:
        self.surveys.setdefault(kind, Survey(self._count)).add(calls)
        if kind == AUTOSOME and len(self._autosomes) < _GENOME:
            self._autosomes.update(site.partition(":")[0] for site in sites)

    def report(self, kinds: Iterable[str]) -> float | None:
        """Warn, of the sex chromosomes only if they are of these `kinds`. Return any F."""
        declared, calls = self._declared, self.surveys[AUTOSOME].calls
        autosomes = Heterozygotes.of([calls], self._count)
        agreement, haploid = measure_agreement(calls, declared.samples), autosomes.are_absent
        if not (
            haploid.all()
            or self._is_beyond_chance(haploid.sum(), self._count * agreement.related / 2)
        ):
            haploid[:] = False
        found = measure_inbreeding(calls, declared.samples, ~haploid)
        if found is not None and haploid.any() and found.coefficient > _SELFING:
            # Those with no heterozygote at all are then the most inbred.
            found = measure_inbreeding(calls, declared.samples, np.ones(self._count, dtype=bool))
        is_inbred = found is not None and found.matters
        if is_inbred and found is not None:
            self._report_inbreeding(found.coefficient)
        elif not declared.one_allele:
            if haploid.any() and not declared.are_diploid:
                self._warn_of_pseudo_haploids(haploid)
            for kind in sorted({*kinds} - {AUTOSOME}):
                self._check_sexes(kind, autosomes.seen > 0 if declared.are_diploid else ~haploid)
        if not is_inbred:  # The plants of one selfed line agree too.
            self._check_duplicates(agreement)
        return None if found is None else found.coefficient

    def _is_beyond_chance(self, count: int, expected: float) -> bool:
        """Whether so many are not explained by the haplotypes that a short region shares.

        If two are the same with the chance f, about 4f of the pairs of samples look related. f of
        the samples then have no heterozygote, and some 8f² of the pairs look identical. The
        `expected` number should be twice what that gives.
        """
        return (
            len(self._autosomes) >= _GENOME or special.pdtrc(max(count - 1, 0), expected) < _LEVEL
        )

    def _listed(self, chosen: BySample) -> str:
        return first_few(self._declared.names[chosen].tolist())

    def _report_inbreeding(self, coefficient: float) -> None:
        found = f"The samples lack heterozygotes, with F = {coefficient:.2f}."
        if self._declared.one_allele or self._declared.are_diploid:
            self._notes.append(found)
            return
        note_and_warn(
            self._notes,
            found,
            "Selfing does that, as do population structure and calls from few reads. An "
            "individual's two copies are then not independent, and counting both makes errors too "
            "small. Set `one_allele` to count one from each, or `ploidy` to 2 to count both with "
            "no warning.",
        )

    def _warn_of_pseudo_haploids(self, suspects: BySample) -> None:
        note_and_warn(
            self._notes,
            f"{suspects.sum():,} of {self._count:,} samples look pseudo-haploid, but their calls "
            "count as two copies.",
            f"They are written as diploid, and are never heterozygous ({self._listed(suspects)}). "
            "Counting each call twice makes errors too small. Set `ploidy` to 'auto' to count "
            "theirs once, to 1 to count all once, or to 2 if they are truly diploid. For selfers, "
            "set `one_allele`.",
        )

    def _check_sexes(self, kind: str, tested: BySample) -> None:
        """Warn of `tested` samples that count twice on this chromosome, and may have one copy."""
        declared, calls = self._declared, self.surveys[kind].calls
        found = Heterozygotes.of([calls], self._count)
        has_haploid_calls = (copies(calls) == 1).all(axis=0, where=copies(calls) > 0) & calls.any(
            axis=(0, 2)
        )
        is_stated = declared.sexes is not None or declared.are_diploid or has_haploid_calls.any()
        suspects = tested & (found.are_too_few if is_stated or kind == PERHAPS_X else found.are_few)
        if declared.sexes is not None:
            suspects &= copies_by_sex(kind, declared.sexes) == 2
        if not suspects.any():
            return
        if kind == PERHAPS_X:
            advice = "If that is the X, set `x_chromosome` to 23, and `sex` to the design's column."
        elif declared.sexes is None:
            advice = "Give the design a column for `sex`, or set `ploidy` to 2 if all have two."
        else:
            advice = "Check what the design's column for `sex` says of them."
        note_and_warn(
            self._notes,
            f"{suspects.sum():,} of {self._count:,} samples count twice on chromosome {kind}, but "
            f"may have one copy: they lack heterozygous calls there ({self._listed(suspects)}).",
            f"Counting one copy twice makes errors too small. {advice} If they are pseudo-haploid, "
            "set `ploidy` to 1 or 'auto'.",
        )

    def _check_duplicates(self, agreement: Agreement) -> None:
        declared, pairs = self._declared, agreement.identical
        pairs = pairs[np.not_equal(*declared.individuals[pairs].T)]
        expected = agreement.compared * agreement.related**2
        if pairs.size and self._is_beyond_chance(len(pairs), expected):
            listed = first_few([" and ".join(pair) for pair in declared.names[pairs[:13]]])
            note_and_warn(
                self._notes,
                f"In {len(pairs):,} pairs the samples agree as if they were one individual: "
                f"{listed}.",
                "Counting an individual twice makes errors too small. Set `individual` to a column "
                "of the design that gives such samples one label, or leave one of each pair out.",
            )
