"""Joining a file's sites to a table of effects, by site and by allele."""

import collections
import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._model.data.genome import parse_position
from ..._model.genetics.loci import Loci
from ..options.of_sites import Aggregation, EffectOptions
from ..options.registry import option_group
from ..sites.collector import SiteCollector
from ..sites.filtering import SiteFilter, site_key, site_keys
from ..sites.result import Sites
from ..tables.table import name_of
from ..text import error_context, first_few
from .associations.chromosomes import chromosome_of
from .associations.table import read_associations

BLOCK_SIZE = 5e6

_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_RS_NUMBER = re.compile("rs[0-9]+")
_SIGNS = {"matched": 1, "flipped": -1}
_FAULTS = {
    "ambiguous": "A/T or C/G, whose strand cannot be told",
    "other alleles": "alleles unlike those of `effects`",
    "other ID": "an ID unlike that of `effects`",
}
_OUTCOMES = {
    "matched": "match",
    "flipped": "are flipped, as they are for the allele that is not counted",
    "ambiguous": "are ambiguous: set `same_strand` if both files give the same strand",
    "other alleles": "are unmatched, as the file has other alleles",
    "other ID": "are unmatched, as the file has another ID, and they give only one allele",
    "absent": "are unmatched, as the file lacks their sites",
    "dropped": "are for sites that were dropped",
    "no effect": "have no value",
}


def site_filter_for(options: Mapping[str, Any], has_ids: bool = False) -> SiteFilter:
    """The filter that the option `sites` or `effects` asks for.

    `has_ids` says whether the file has identifiers for its sites.
    """
    effect_options = option_group(EffectOptions, options)
    names = option_group(Aggregation, options).sites
    if effect_options.effects is None:
        for name in vars(effect_options):
            if options.get(name) not in (None, False):
                raise ValueError(f"`{name}` is for a table of effects. Give that as `effects`.")
        return SiteFilter(names)
    if names:
        raise ValueError("`effects` chooses the sites already. Leave out `sites`.")
    if effect_options.block_size is not None and (
        effect_options.block is not None or effect_options.block_size < 1
    ):
        raise ValueError("Give `block_size` as 1 base or more, or else a column as `block`.")
    with error_context(name_of(effect_options.effects) or "effects"):
        return _EffectJoin(options, has_ids)


def finish_sites(site_filter: SiteFilter, collector: SiteCollector) -> Sites:
    """The result once the file is read, with the loci if it was joined to effects."""
    site_filter.require_found()
    sites = collector.result()
    return site_filter.with_effects(sites) if isinstance(site_filter, _EffectJoin) else sites


def harmonise(
    effect: str, other: str, alleles: tuple[str, str], same_strand: bool
) -> tuple[str, bool]:
    """Harmonise an effect's alleles with a site's `alleles`, of which the second is counted.

    The result is a key of `_OUTCOMES`, and whether the effect is for the opposite strand. With no
    `other` allele the strand cannot be checked, so the opposite one is not tried.
    """
    uncounted, counted = alleles = alleles[0].upper(), alleles[1].upper()
    opposite = _reverse_complement(uncounted), _reverse_complement(counted)
    tries_opposite = not same_strand and other and len(uncounted) == len(counted)
    for is_opposite, pair in enumerate([alleles, opposite] if tries_opposite else [alleles]):
        if effect in pair and other in ("", pair[1 - pair.index(effect)]):
            if not same_strand and opposite == (counted, uncounted):
                return "ambiguous", False
            return "matched" if effect == pair[1] else "flipped", bool(is_opposite)
    return "other alleles", False


def _reverse_complement(allele: str) -> str:
    return allele.translate(_COMPLEMENT)[::-1]


class _EffectJoin(SiteFilter):
    """A filter that keeps the sites with an effect, and records the outcome for each effect."""

    reason = "not in `effects`"
    needs_alleles = True

    def __init__(self, options: Mapping[str, Any], has_ids: bool) -> None:
        self._options = option_group(EffectOptions, options)
        self._table = table = read_associations(options, has_ids)
        for diagnostic in table.diagnostics:
            warnings.warn(diagnostic, stacklevel=4)
        valued = ~np.isnan(table.effects)
        self._rows = {site_key(x): row for row, x in enumerate(table.sites) if x and valued[row]}
        if not self._rows:
            raise ValueError("No row has both a site and an effect. Check those columns.")
        for key, row in list(self._rows.items()):
            code, _, position = key.partition(":")
            for name in table.chromosome_names.get(code, ()):
                self._rows.setdefault(f"{name}:{position}", row)
        super().__init__(self._rows)
        self._codes = set(table.chromosome_names)  # Those that the file has not used itself.
        self._renamed: dict[str, str] = {}  # The codes that matched a chromosome, and its name.
        self._ids_of_site: dict[str, str] = {}
        self._outcomes = np.where(valued, "absent", "no effect").astype(object)
        self._is_opposite = np.zeros(len(table.sites), dtype=bool)
        self._sites = np.full(len(table.sites), None, dtype=object)
        self._row_of_site: dict[str, int] = {}

    def rank(self, name: str, ids: str, alleles: Iterable[tuple[str, str]]) -> int:
        if (row := self._rows.get(site_key(name))) is None:
            return 0
        table = self._table
        if table.ids[row] and table.ids[row] in ids.split(";"):
            return 2
        effect, other = table.effect_alleles[row], table.other_alleles[row]
        return bool(other) and any(harmonise(effect, other, x, True)[0] in _SIGNS for x in alleles)

    def wants(self, name: str, ids: str = "") -> bool:
        if self._codes and (chromosome := chromosome_of(name)) in self._codes:
            self._take_as_autosome(chromosome)
        if not super().wants(name, ids):
            return False
        row, *others = {self._rows[key] for key in site_keys(name, ids) if key in self._rows}
        listed = self._table.sites
        if others or self._sites[row] not in (None, name):
            clash = f"{listed[others[0]]} too" if others else f"so is {self._sites[row]}"
            raise ValueError(
                f"The site {name} is {listed[row]} in `effects`, and {clash}. Join by position "
                "with `effect_site`, or remove that row."
            )
        self._row_of_site[name], self._sites[row], self._outcomes[row] = row, name, "dropped"
        self._ids_of_site[name] = ids
        if (code := chromosome_of(listed[row])) in self._codes:
            self._renamed[code] = chromosome_of(name)
        return True

    def _take_as_autosome(self, code: str) -> None:
        """Stop matching a number to X or the like, since the file has a chromosome of that name."""
        if code in self._renamed:
            raise ValueError(
                f"Chromosome {code} of `effects` was taken as {self._renamed[code]}, but the file "
                f"has a {code} too. Sort the file, or join by ID with `effect_site`."
            )
        self._codes.remove(code)
        for key, row in list(self._rows.items()):
            if chromosome_of(self._table.sites[row]) == code != chromosome_of(key):
                del self._rows[key], self._wanted[key]

    def _has_other_id(self, row: int) -> bool:
        """Whether the file's rs number is another variant's, where no second allele can tell."""
        own, theirs = self._table.ids[row], _RS_NUMBER.findall(self._ids_of_site[self._sites[row]])
        is_comparable = _RS_NUMBER.fullmatch(own) and not self._table.other_alleles[row]
        return bool(is_comparable and theirs) and own not in theirs

    def faults(self, names: Iterable[str], alleles: Iterable[tuple[str, str]]) -> Mapping:
        table, rows = self._table, [self._row_of_site[name] for name in names]
        for row, pair in zip(rows, alleles, strict=True):
            self._outcomes[row], self._is_opposite[row] = harmonise(
                table.effect_alleles[row], table.other_alleles[row], pair, self._options.same_strand
            )
            if self._has_other_id(row):
                self._outcomes[row] = "other ID"
        return {reason: self._outcomes[rows] == outcome for outcome, reason in _FAULTS.items()}

    def require_found(self) -> None:
        if not self._row_of_site:
            raise ValueError(
                f"None of the sites of `effects`, which begin {first_few(self._table.sites[:3])}, "
                f"is in the file{self._examples_phrase}. Set `effect_site` to columns that name "
                "them as the file does, and check that both use one build of the genome."
            )
        is_ambiguous = self._outcomes == "ambiguous"
        if is_ambiguous.any() and not np.isin(self._outcomes, list(_SIGNS)).any():
            raise ValueError(
                f"No effect can be used, and {is_ambiguous.sum():,} are {_FAULTS['ambiguous']}. "
                "Set `same_strand` if both files give the same strand."
            )

    def with_effects(self, sites: Sites) -> Sites:
        """`sites`, with the effects of their counted alleles, and a summary of the join."""
        import pandas as pd

        rows = [self._row_of_site[name] for name in sites.names]
        is_used = np.isin(np.arange(len(self._outcomes)), rows)
        outcomes = self._outcomes.copy()
        outcomes[~is_used & np.isin(outcomes, list(_SIGNS))] = "dropped"
        effects = self._table.effects * [_SIGNS.get(outcome, np.nan) for outcome in outcomes]
        blocks = [self._table.blocks[row] or self._block(self._sites[row]) for row in rows]
        opposite = self._is_opposite & is_used
        matches = pd.DataFrame(
            {"site": self._sites, "outcome": outcomes, "other_strand": opposite, "effect": effects},
            index=pd.Index(self._table.sites, name="name"),
        )
        counts = collections.Counter(outcomes)
        notes = [
            *self._table.notes,
            *(f"Chromosome {x} of the effects is taken as {y}." for x, y in self._renamed.items()),
            *(
                f"{counts[outcome]:,} of {len(outcomes):,} effects {text}."
                for outcome, text in _OUTCOMES.items()
                if counts[outcome]
            ),
            *[f"{opposite.sum():,} effects are for the other strand."] * int(opposite.any()),
            f"The loci lie in {len(set(blocks)):,} blocks.",
        ]
        loci = Loci(effects[rows], blocks=blocks)
        return dataclasses.replace(sites, notes=(*sites.notes, *notes), loci=loci, matches=matches)

    def _block(self, site: str) -> str:
        chromosome, position = parse_position(site)
        size = self._options.block_size or BLOCK_SIZE
        if size == math.inf or position is None:
            return chromosome or site
        return f"{chromosome}:{max(position - 1, 0) // int(size) * int(size) + 1}"
