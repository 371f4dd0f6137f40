"""The options for a file of sites, with their defaults resolved and checked."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ..options.of_sites import Aggregation, SiteAlleles, SyncAlleles
from ..options.registry import option_group

Source = Literal["reads", "copies", "likelihoods"]
Shape = Literal["means", "per_site", "joint", "single"]

SERIES_OPTIONS = "`per_site`, `joint`, or `sites` with one name"


class SitePlan(NamedTuple):
    """The options of `Aggregation`, with defaults resolved. `least` and `most` bound coverage."""

    source: Source
    shape: Shape
    combine: str
    least: int
    most: float
    pool_size: float | None
    means: tuple[str, ...]
    keep_incomplete: bool
    keep_invariant: bool
    transversions_only: bool

    @property
    def averages_replicates(self) -> bool:
        return self.combine in ("mean", "common_times")


def plan_for(options: Mapping[str, Any], source: Source) -> SitePlan:
    """The plan for data of this kind. Options that contradict one another are an error."""
    aggregation, shape = option_group(Aggregation, options), _shape(options)
    combine = aggregation.combine
    is_apart = shape in ("joint", "single") or source == "likelihoods"
    if (is_apart and options.get("combine") is None) or (
        combine == "separate" and shape != "per_site"
    ):
        combine = "together"
    least = aggregation.min_coverage
    if least is None:
        least = 2 if shape == "means" or source == "reads" else 1
    most = math.inf if aggregation.max_coverage is None else aggregation.max_coverage
    size = None if aggregation.pool_size == math.inf else aggregation.pool_size
    if isinstance(size, tuple | str):  # The samples then carry their own sizes, as multiples of 1.
        size = 1.0
    keeps = aggregation.keep_incomplete, aggregation.keep_invariant or shape == "single"
    only = option_group(SiteAlleles, options).transversions_only
    plan = SitePlan(source, shape, combine, least, most, size, aggregation.means, *keeps, only)
    if aggregation.source and shape == "means":
        raise ValueError(f"A `source` is not averaged over sites. Set {SERIES_OPTIONS}.")
    _require_valid(plan)
    if source == "likelihoods":
        _require_no_counting(plan, options)
    return plan


def third_allele_share(options: Mapping[str, Any]) -> float:
    share = option_group(SyncAlleles, options).max_third_allele
    if not 0 <= share <= 1:
        raise ValueError(f"max_third_allele is {share:g}. Give a share from 0 to 1.")
    return share


def require_pool_size(size: float | None) -> None:
    if size is not None and size < 1:
        raise ValueError(f"pool_size is {size:g}. Give 1 individual or more.")


def _shape(options: Mapping[str, Any]) -> Shape:
    aggregation = option_group(Aggregation, options)
    has_effects = options.get("effects") is not None
    if aggregation.per_site and (aggregation.joint or has_effects):
        raise ValueError(
            f"`per_site` keeps the sites apart, but `{'effects' if has_effects else 'joint'}` puts "
            "them into one series. Leave one out."
        )
    if aggregation.per_site:
        return "per_site"
    if aggregation.joint or has_effects:
        return "joint"
    return "single" if len(aggregation.sites) == 1 and options.get("means") is None else "means"


def _require_valid(plan: SitePlan) -> None:
    least = 2 if plan.shape == "means" else 1
    if plan.least < least:
        raise ValueError(f"min_coverage is {plan.least}. Give {least} or more.")
    if plan.most < plan.least:
        raise ValueError(f"max_coverage is {plan.most}. Give min_coverage or more.")
    require_pool_size(plan.pool_size)
    if not plan.means:
        raise ValueError("means is empty. Give heterozygosity, frequency or both.")


def _require_no_counting(plan: SitePlan, options: Mapping[str, Any]) -> None:
    if plan.shape == "means":
        raise ValueError(f"Genotype likelihoods are not averaged over sites. Set {SERIES_OPTIONS}.")
    for name in ("min_coverage", "max_coverage"):
        if options.get(name) is not None:
            raise ValueError(
                f"Genotype likelihoods allow for coverage already. Leave out `{name}`."
            )
