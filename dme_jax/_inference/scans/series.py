"""Reading a block of a scan's series, grouping them by design, and the arrays of their results."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._batches.runner import Outcomes
from ..._errors import cause_of, is_refusal
from ..._model.data.founders import Founders, find_founders
from ..._model.data.many_sites import ManySites
from ..._model.data.observations import Observations
from ..._model.genetics.traits import by_key
from ..._model.numbers import replace_fields
from ..specification import ONLY_LINE

OneSeries = dict[str, Observations]
_BY_SITE = ("frequency", "sample_sizes", "reads", "genotype_likelihoods")
_OF_SOURCE = ("source_frequency", "source_sample_size")  # These have no axis of times.
_TO_FIND_FOUNDERS = 200  # Sites.
_EARLY = 0.25  # The share of a site's samples that stands for its start.


def as_lines(one: Observations | Mapping[str, Observations]) -> OneSeries:
    return {ONLY_LINE: one} if isinstance(one, Observations) else dict(one)


def _axis(field: str) -> int:
    """That of the sites."""
    return int(field in _BY_SITE)


def _with_sites(like: Observations, take: Callable[[str], np.ndarray]) -> Observations:
    """A copy of `like`, in which each field that varies between sites is `take` of its name."""
    fields = {name: take(name) for name in _BY_SITE + _OF_SOURCE if getattr(like, name) is not None}
    return replace_fields(like, **fields)


class SiteColumns(Sequence):
    """Sites of one design, held as the columns of each line's observations."""

    def __init__(self, lines: OneSeries) -> None:
        self.lines = lines

    @classmethod
    def of(cls, sites: Sequence[OneSeries]) -> "SiteColumns":
        def join(line: str) -> Observations:
            return _with_sites(
                sites[0][line],
                lambda name: np.stack([getattr(x[line], name) for x in sites], _axis(name)),
            )

        return cls({line: join(line) for line in sites[0]})

    def __len__(self) -> int:
        return next(iter(self.lines.values())).loci or 0

    def __getitem__(self, index: Any) -> Any:
        """One site's lines, without those that it has no value in, or several sites' columns."""
        if isinstance(index, int) and index >= len(self):
            raise IndexError(index)
        where = [(index,), (slice(None), index)]
        lines = {
            line: _with_sites(one, lambda name, one=one: getattr(one, name)[where[_axis(name)]])
            for line, one in self.lines.items()
        }
        if not isinstance(index, int):
            return SiteColumns(lines)
        seen = {k: x for k, x in lines.items() if np.isfinite(x.quantities["frequency"]).any()}
        return seen or "The site has no values."


def fetch_one(series: Any, key: Any) -> OneSeries | str:
    """One series, or why it cannot be fitted."""
    try:
        one = series[key]
    except ValueError as error:
        # A container of the user's own may refuse a series in any way.
        return cause_of(error) if isinstance(series, ManySites) else str(error)
    parts = one.values() if isinstance(one, Mapping) and one else [one]
    if all(isinstance(part, Observations) for part in parts):
        return as_lines(one)
    return f"It is a {type(one).__name__}, not Observations."


def fetch_block(series: Any, keys: Sequence, rows: Sequence[int]) -> Sequence[OneSeries | str]:
    """The series at these positions, each as in `fetch_one`."""
    if isinstance(series, ManySites):
        try:
            return SiteColumns(as_lines(series.stacked(rows)))
        except ValueError as error:  # One at a time, each site gives its own reason.
            if not is_refusal(error):
                raise
    return [fetch_one(series, keys[row]) for row in rows]


def founders_of(series: Any, keys: Sequence, declared: Any) -> Founders:
    """The replicates that share one sample of their founders, judged from evenly spread series."""
    count = min(len(keys), _TO_FIND_FOUNDERS)
    block = fetch_block(series, keys, (np.arange(count) * len(keys) // count).tolist())
    if isinstance(block, SiteColumns):
        return find_founders([block.lines], declared)
    return find_founders([one for one in block if not isinstance(one, str)], declared)


def design_of(lines: OneSeries) -> Hashable:
    """A key that is equal for series that differ only in their values and their sample sizes."""
    return tuple(
        (
            *(name, one.times.tobytes(), tuple(one.quantities), tuple(by_key(one.standard_errors))),
            *(one.error_correlations is None, one.independent_copies),
            *(one.replicates, None if one.pool_size is None else one.pool_size.tobytes()),
            tuple(getattr(one, field) is None for field in _BY_SITE + _OF_SOURCE),
        )
        for name, one in lines.items()
    )


def by_design(block: Sequence[OneSeries | str]) -> Iterator[tuple[np.ndarray, SiteColumns]]:
    """Group the series of frequencies alone by design. It yields their positions and columns."""
    if isinstance(block, SiteColumns):
        yield np.arange(len(block)), block
        return
    groups: dict[Hashable, dict[int, OneSeries]] = {}
    for i, lines in enumerate(block):
        if not isinstance(lines, str) and not any(one.loci for one in lines.values()):
            groups.setdefault(design_of(lines), {})[i] = lines
    for group in groups.values():
        sites = list(group.values())
        if all([*one.quantities] == ["frequency"] for one in sites[0].values()):
            yield np.array(list(group)), SiteColumns.of(sites)


class Covariates(NamedTuple):
    """The properties of sites by which the null distribution is stratified."""

    rarity: np.ndarray  # The minor allele's early frequency, or −1 if only one allele was seen.
    depth: np.ndarray  # The total number of copies or reads.

    @classmethod
    def of(cls, times: np.ndarray, counts: np.ndarray, totals: np.ndarray) -> "Covariates":
        """From a row for each sample, and a column for each site."""
        order = np.argsort(times, kind="stable")
        firsts = np.unique(times[order], return_index=True)[1]
        counts, totals = (
            np.add.reduceat(np.nan_to_num(x[order]), firsts) for x in (counts, totals)
        )
        depth, copies = totals.sum(axis=0), counts.sum(axis=0)
        early = np.cumsum(totals, axis=0) - totals / 2 <= _EARLY * depth
        early |= np.cumsum(totals, axis=0) <= totals
        p = (counts * early).sum(axis=0) / (totals * early).sum(axis=0).clip(1e-9)
        return cls(np.where((copies > 0) & (copies < depth), np.minimum(p, 1 - p), -1), depth)


def empty_outcomes(count: int, parameters: int, note: str = "") -> Outcomes:
    """The outcomes of series that have not been fitted. Each parameter has four columns."""
    return {
        "parameters": np.full((count, 4 * parameters), np.nan),
        "log_likelihood": np.full(count, np.nan),
        "likelihood_ratio": np.full(count, np.nan),
        "converged": np.zeros(count, bool),
        "exact": np.zeros(count, bool),
        "rarity": np.zeros(count),
        "depth": np.zeros(count),
        "doubt": np.full(count, "", dtype=object),  # The Gaussian's diagnostic, by its stored name.
        "fallback": np.full(count, "", dtype=object),  # Why a grid search did not serve.
        "note": np.full(count, note, dtype=object),
    }


def set_rows(outcomes: Outcomes, rows: Any, part: Mapping[str, Any]) -> None:
    """Write `part` into these rows of the outcomes."""
    for name, values in part.items():
        outcomes[name][rows] = values
