"""The counts of many sites, which a scan takes a block at a time."""

import abc
from collections.abc import Mapping, Sequence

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

    def sample(self, count: int) -> Populations:
        """At most `count` sites, evenly spread, as a column each, from which to fit N."""
        return self.stacked(range(0, len(self), -(-len(self) // count)))
