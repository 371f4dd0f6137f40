"""Taking one call at each site from an individual that has several samples."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Num

from ...sites.samples import SampleColumns
from ...text import first_few, note_and_warn


class Repeats(NamedTuple):
    """The samples of each individual, of which the first stands for it."""

    owners: Int[np.ndarray, " samples"]  # The index of the first, for each sample.

    @classmethod
    def of(
        cls, labels: Sequence[str | None], samples: SampleColumns, notes: list[str]
    ) -> "Repeats":
        """From each sample's label. One that has none is an individual of its own."""
        firsts: dict[str | int, int] = {}
        owners = np.array([firsts.setdefault(label or i, i) for i, label in enumerate(labels)])
        is_apart = samples.replicates != samples.replicates[owners]
        for i in np.flatnonzero(is_apart | (samples.is_source != samples.is_source[owners]))[:1]:
            raise ValueError(
                f"The individual {labels[i]} has samples in two populations. Give different "
                "individuals different labels, or list each in one population."
            )
        if (further := len(labels) - len(firsts)) > 0:
            notes.append(
                f"{further:,} samples repeat an individual, which gives one call at each site."
            )
        if moved := [
            str(labels[i]) for i in np.flatnonzero(samples.times != samples.times[owners]).tolist()
        ]:
            note_and_warn(
                notes,
                f"{len(set(moved)):,} individuals have samples of different times, and count at "
                f"that of their first row: {first_few(list(dict.fromkeys(moved)))}.",
                "If one label is used again for other individuals, give each its own.",
            )
        return cls(owners)

    @property
    def firsts(self) -> Int[np.ndarray, " individuals"]:
        return np.unique(self.owners)

    def best(
        self,
        values: Num[np.ndarray, "sites samples parts"],
        merit: Num[np.ndarray, "sites samples"],
    ) -> Num[np.ndarray, "sites samples parts"]:
        """The values, with those of greatest `merit` in the place of each individual's first."""
        values, merit = values.copy(), merit.copy()
        for further in self._rounds():
            first = self.owners[further]
            is_better = merit[:, further] > merit[:, first]
            values[:, first] = np.where(is_better[..., None], values[:, further], values[:, first])
            merit[:, first] = np.maximum(merit[:, first], merit[:, further])
        return values

    def _rounds(self) -> list[list[int]]:
        """The individuals' second samples, then their third, and so on."""
        rounds, seen = collections.defaultdict[int, list[int]](list), collections.Counter[int]()
        for sample in np.flatnonzero(self.owners != np.arange(self.owners.size)).tolist():
            seen[self.owners[sample]] += 1
            rounds[seen[self.owners[sample]]].append(sample)
        return list(rounds.values())
