"""Adding up sites into one sample's spectra, by class and by block, over missing calls."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._model.data.spectrum import subsample_chances

# Unless the user chooses n, it is what this share of the first so many sites have called.
SHARE_KEPT, _SURVEYED = 0.95, 100_000


class Counted(NamedTuple):
    """Some sites. Each adds to the spectrum that its `cell` numbers."""

    cell: Int[np.ndarray, " sites"]
    called: Int[np.ndarray, " sites"]
    derived: Int[np.ndarray, " sites"]


class Tally:
    """Projects each site to `copies`, which are chosen from the first sites if they are None.

    Attributes:
        spectra: The spectrum of each cell, once `flush` has run.
        short: For each cell, the number of sites with too few calls.
        most_called: The most copies at any site.
    """

    def __init__(self, copies: int | None) -> None:
        self.copies, self.most_called = copies, 0
        self.spectra: dict[int, Float[np.ndarray, " entries"]] = {}
        self.short: dict[int, int] = {}
        self._waiting: list[Counted] = []
        self._seen = 0

    def add(self, sites: Counted) -> None:
        self._waiting.append(sites)
        self._seen += sites.cell.size
        self.most_called = max(self.most_called, sites.called.max(initial=0))
        if self.copies is not None or self._seen >= _SURVEYED:
            self.flush()

    def flush(self) -> None:
        if self.copies is None:
            called = np.concatenate([sites.called for sites in self._waiting])
            self.copies = int(np.quantile(called, 1 - SHARE_KEPT, method="higher"))
            if self.copies < 2:
                raise ValueError(
                    f"Over {1 - SHARE_KEPT:.0%} of the sites have fewer than 2 called gene copies. "
                    "Add samples, or give `project`, to keep the sites that have so many."
                )
        for cells, called, derived in self._waiting:
            for cell in np.unique(cells).tolist():
                is_own, is_enough = cells == cell, called >= self.copies
                self.short[cell] = self.short.get(cell, 0) + int((is_own & ~is_enough).sum())
                kept = np.stack([derived, called])[:, is_own & is_enough]
                pairs, sites = np.unique(kept, axis=1, return_counts=True)
                added = sites @ subsample_chances(pairs[0], pairs[1], self.copies)
                self.spectra[cell] = self.spectra.get(cell, 0) + added
        self._waiting.clear()
