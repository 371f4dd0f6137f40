"""The counts of many sites, which a scan takes a block at a time."""

import abc
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Shaped

from .observations import Observations

# One population's counts, or each replicate's.
Populations = Observations | dict[str, Observations]


class ManySites(Mapping[str, Populations]):
    """Each site's series by its name. All have the same populations and times."""

    @abc.abstractmethod
    def stacked(self, rows: Sequence[int]) -> Populations:
        """The sites at these positions, as a column each.

        A replicate that has no value at any of them is left out.
        """

    def substitutions(self) -> Shaped[np.ndarray, " sites"]:
        """For each site "transition" or "transversion", or "" if it is not known to be a SNP."""
        return np.full(len(self), "", dtype=object)

    def sample(self, count: int, seed: int | None = None) -> Populations:
        """`count` sites, or all if there are no more, as a column each, from which to fit N.

        They are evenly spread, which keeps them least linked, or with a `seed` drawn at random.
        """
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count is {count!r}. Give a whole number of sites, 1 or more.")
        count = min(count, len(self))
        if seed is None:
            rows = np.arange(count) * len(self) // count
        else:
            rows = np.sort(np.random.default_rng(seed).choice(len(self), count, replace=False))
        return self.stacked(rows.tolist())
