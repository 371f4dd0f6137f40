"""One sample of the founders, listed under several replicates.

Such replicates descend from one population, so they have one first frequency, and the sample counts
once. With e(p) its probability at the first frequency p, and b_r(p) that of replicate r's later
samples, a site's likelihood is the average of e(p) Π_r b_r(p) over the start.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._errors import wrong
from ..numbers import replace_fields
from .observations import Observations

# Groups of lines that have the same founders. The first of each keeps their sample.
FounderGroups = tuple[tuple[str, ...], ...]

_BY_CHANCE = 1e-3  # Separate samples that would agree less often than this are taken as one.
_MOST_NAMED = 4


class Founders(NamedTuple):
    """The lines that share their founders, and what the user must be told, which may be ""."""

    groups: FounderGroups = ()
    note: str = ""  # That a copied sample was recognised.
    doubt: str = ""  # That the samples are equal, but may be so by chance.


def _first_sample(observed: Observations) -> np.ndarray | None:
    """The counts and totals at generation 0, with axes (2, rows, sites), or None if it has none."""
    if observed.frequency is None or observed.sample_sizes is None or observed.replicates != 1:
        return None
    totals = observed.sample_sizes if observed.reads is None else observed.reads
    both = np.stack([observed.frequency * totals, totals + 0 * observed.frequency])
    first = np.nan_to_num(both.reshape(2, observed.times.size, -1)[:, observed.times == 0])
    return first.round(6) + 0.0 if first[1].any() else None


def _log_chance_of_repeat(sample: np.ndarray) -> float:
    """The log probability that another sample gives the same counts, where that is likeliest."""
    counts, totals = sample
    p = counts.sum(axis=0) / totals.sum(axis=0).clip(1e-300)
    log_choose = -np.log1p(totals) - special.betaln(counts + 1, totals - counts + 1)
    logs = log_choose + special.xlogy(counts, p) + special.xlog1py(totals - counts, -p)
    return float(logs.sum())


def _listing(lines: Sequence[str]) -> str:
    lines = sorted(lines, key=lambda name: (len(name), name))  # So 2 comes before 10.
    names = [*lines[:2], "…", lines[-1]] if len(lines) > _MOST_NAMED else lines
    return ", ".join(names)


def find_founders(series: Sequence[Mapping[str, Observations]], declared: Any = None) -> Founders:
    """Which lines list one sample of counts at generation 0.

    Args:
        series: The observations of each line, for one or more sites or sets of columns. Lines are
            grouped if their counts at generation 0 are equal in all of them.
        declared: True if equal samples are one, False if they are not, or None to take them as one
            where separate samples would hardly agree so well.
    """
    if not isinstance(declared, bool | np.bool_ | None):
        raise wrong("shared_founders", declared, "True, False or None")
    if declared is not None and not declared:
        return Founders()
    alike: dict[tuple, list[str]] = {}
    samples: dict[str, list[np.ndarray | None]] = {}
    for name in dict.fromkeys(name for lines in series for name in lines):
        own = samples[name] = [_first_sample(x[name]) if name in x else None for x in series]
        if any(x is not None for x in own):
            alike.setdefault(tuple(x is not None and x.tobytes() for x in own), []).append(name)
    equal = [tuple(names) for names in alike.values() if names[1:]]
    if declared:
        if not equal:
            raise ValueError(
                "shared_founders is true, but no two replicates have the same counts at generation "
                "0. List the founders' sample under each replicate, or leave the option out."
            )
        return Founders(tuple(equal))
    groups, doubt, sampled = [], "", sum(map(len, alike.values()))
    for names in equal:
        repeat = sum(_log_chance_of_repeat(x) for x in samples[names[0]] if x is not None)
        chance = special.comb(sampled, len(names)) * np.exp((len(names) - 1) * repeat)
        if chance < _BY_CHANCE:
            groups.append(names)
        elif len(names) == sampled and repeat < -1e-9:
            doubt = (
                f"The replicates {_listing(names)} have the same counts at generation 0, which may "
                "be chance, so they count as separate samples. Set shared_founders to true if they "
                "are one sample of the founders, and otherwise to false."
            )
    note = (
        f"The replicates {' and '.join(map(_listing, groups))} list one sample of their founders. "
        "It counts once, and they start from one frequency."
    )
    return Founders(tuple(groups), note if groups else "", doubt)


def among(groups: FounderGroups, lines: Mapping[str, Any]) -> FounderGroups:
    """All of these lines in groups, with each that shares no founders in a group of its own."""
    present = [own for group in groups if (own := tuple(x for x in group if x in lines))]
    alone = [(name,) for name in lines if not any(name in group for group in present)]
    return (*present, *alone)


def without_copies(
    lines: Mapping[str, Observations], groups: FounderGroups
) -> dict[str, Observations]:
    """The lines, less each sample at generation 0 that an earlier line of its group lists too."""
    kept = dict(lines)
    for group in among(groups, lines):
        earlier = []
        for name in group if group[1:] else ():
            one = lines[name]
            if (sample := _first_sample(one)) is None or one.frequency is None:
                continue
            repeats = [(x == sample).all(axis=(0, 1)) for x in earlier if x.shape == sample.shape]
            is_copy = np.logical_and.outer(one.times == 0, np.any(repeats, axis=0))
            if is_copy.any():
                missing = is_copy.reshape(one.frequency.shape)
                kept[name] = replace_fields(one, frequency=np.where(missing, np.nan, one.frequency))
            earlier.append(sample)
    return kept
