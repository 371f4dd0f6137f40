"""A bounded subset of a file's calls, on which the samples are checked."""

import numpy as np

from .block import Calls

MOST_SITES = 5_000
_MOST_CELLS, _LEAST_SITES = 2**23, 500


class Survey:
    """Evenly spaced sites from a stream, which are thinned by half whenever there are too many."""

    def __init__(self, samples: int) -> None:
        self._most = min(MOST_SITES, max(_MOST_CELLS // samples, _LEAST_SITES))
        self._parts = [np.zeros((0, samples, 2), dtype=np.uint8)]
        self._seen, self._kept, self._step = 0, 0, 1

    def add(self, calls: Calls) -> None:
        taken = calls[-self._seen % self._step :: self._step].astype(np.uint8)
        self._parts.append(taken)
        self._seen, self._kept = self._seen + len(calls), self._kept + len(taken)
        while self._kept > self._most:
            self._parts, self._step = [self.calls[::2].copy()], 2 * self._step
            self._kept = len(self._parts[0])

    @property
    def calls(self) -> Calls:
        return np.concatenate(self._parts)
