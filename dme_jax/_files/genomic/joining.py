"""Joining a file's sites to a table of effects, by site and by allele."""

import collections
import dataclasses
import math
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
from .associations.table import read_associations

BLOCK_SIZE = 5e6

_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_SIGNS = {"matched": 1, "flipped": -1}
_FAULTS = {
    "ambiguous": "A/T or C/G, whose strand cannot be told",
    "other alleles": "alleles unlike those of `effects`",
}
_OUTCOMES = {
    "matched": "match",
    "flipped": "are flipped, as they are for the allele that is not counted",
    "ambiguous": "are ambiguous: set `same_strand` if both files give the same strand",
    "other alleles": "are unmatched, as the file has other alleles",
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
        super().__init__(self._rows)
        self._outcomes = np.where(valued, "absent", "no effect").astype(object)
        self._is_opposite = np.zeros(len(table.sites), dtype=bool)
        self._sites = np.full(len(table.sites), None, dtype=object)
        self._row_of_site: dict[str, int] = {}

    def wants(self, name: str, ids: str = "") -> bool:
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
        return True

    def faults(self, names: Iterable[str], alleles: Iterable[tuple[str, str]]) -> Mapping:
        table, rows = self._table, [self._row_of_site[name] for name in names]
        for row, pair in zip(rows, alleles, strict=True):
            self._outcomes[row], self._is_opposite[row] = harmonise(
                table.effect_alleles[row], table.other_alleles[row], pair, self._options.same_strand
            )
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
