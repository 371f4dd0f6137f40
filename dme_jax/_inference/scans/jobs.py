"""The work on one block of a scan: fitting its series, or simulations of them."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._batches.runner import Outcomes
from ..._errors import SolveError, cause_of
from ..._model.written.digest import digest
from .grid_search import grid_searches
from .importance import importance_sample
from .separate_fits import ScanSpecification, fit_separately
from .series import (
    OneSeries,
    SiteColumns,
    by_design,
    empty_outcomes,
    set_rows,
)

_MOST_SEARCHES = 48
_UNRELIABLE = "The likelihood is too sharp for the shared values, or its peak lies beyond them."
# The latest scan's grid searches in this process, which all its blocks share. Without that, a scan
# of 10,000 sites with a null model takes 11 s, and not 5.7.
_searches: dict[str, dict[Hashable, Any]] = {}


class ScanJob(NamedTuple):
    """The `Job` that fits a block of series, or with a `seed` their null bootstrap samples."""

    scan_spec: ScanSpecification
    name: str  # Unique to this scan.
    seed: Sequence[int] | None = None

    def _known(self) -> dict[Hashable, Any]:
        known = _searches.get(self.name)
        if known is None or len(known) > _MOST_SEARCHES:
            _searches.clear()
            known = _searches[self.name] = {}
        return known

    def forget(self) -> None:
        """Free this process's grid searches."""
        _searches.pop(self.name, None)

    def groups(self, block: Sequence[OneSeries | str]) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Groups of sites for a grid search: their positions, samples, and search or why none."""
        for positions, sites in by_design(block):
            try:
                groups = list(grid_searches(self.scan_spec, sites, self._known()))
            except (ValueError, SolveError) as error:  # The fault may be of a few of the sites.
                yield positions, None, cause_of(error)
                continue
            for some, group, search in groups:
                yield positions[some], group, search

    def compute(self, block: Sequence[OneSeries | str]) -> Outcomes:
        outcomes = empty_outcomes(len(block), len(self.scan_spec.names))
        left = np.ones(len(block), bool)  # The series that need a separate fit.
        fallbacks = outcomes["fallback"].copy()
        rng = None if self.seed is None else _generator(self.seed, block)
        for rows, group, search in self.groups(block):
            if isinstance(search, str):
                fallbacks[rows] = search
                continue
            found, reliable = search.fit(
                group if rng is None else search.simulate_null(group, rng),
                are_simulated=rng is not None,
            )
            set_rows(outcomes, rows, found)
            left[rows], fallbacks[rows] = ~reliable & (rng is None), _UNRELIABLE
        if (rows := np.flatnonzero(left)).size:
            series = [block[i] for i in rows.tolist()]
            set_rows(outcomes, rows, fit_separately(self.scan_spec, series, rng))
        fell_back = left & np.isfinite(outcomes["log_likelihood"])
        outcomes["fallback"] = np.where(fell_back, fallbacks, "")
        return outcomes

    def failure(self, cause: str) -> Outcomes:
        return empty_outcomes(1, len(self.scan_spec.names), cause)


class TailJob(NamedTuple):
    """The `Job` that fits an importance sample of the null model, by grid search alone."""

    scan: ScanJob
    seed: Sequence[int]

    def _empty(self, count: int) -> Outcomes:
        return empty_outcomes(count, len(self.scan.scan_spec.names)) | {"weight": np.zeros(count)}

    def compute(self, block: Sequence[OneSeries | str]) -> Outcomes:
        outcomes, rng = self._empty(len(block)), _generator(self.seed, block)
        for rows, group, search in self.scan.groups(block):
            if not isinstance(search, str) and (sample := importance_sample(search, group, rng)):
                set_rows(
                    outcomes,
                    rows,
                    search.fit(sample[0], are_simulated=True)[0] | {"weight": sample[1]},
                )
        return outcomes

    def failure(self, cause: str) -> Outcomes:
        return self._empty(1)


def _generator(seed: Sequence[int], block: Sequence[OneSeries | str]) -> np.random.Generator:
    return np.random.default_rng([*seed, int(digest(content_of(block))[:8], 16)])


def content_of(block: Sequence[OneSeries | str]) -> Any:
    return block.lines if isinstance(block, SiteColumns) else block
