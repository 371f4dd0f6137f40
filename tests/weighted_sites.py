"""Importance sampling of rare neutral sites by the Wright–Fisher chain, without the package.

Sites are simulated under a mixture of gradients. Each is weighted by its probability without
selection over that under the mixture, so a sum of weights estimates a neutral probability.
"""

from typing import NamedTuple

import chain
import numpy as np
from sampling_designs import write_sync
from scipy import special, stats


class Experiment(NamedTuple):
    """Replicates that each start from `start`, a distribution on the chain's 2N + 1 states."""

    start: np.ndarray
    times: np.ndarray
    depth: int  # Copies in a sample, or with a pool reads.
    replicates: int = 1
    pool: int | None = None  # Diploid individuals.

    @property
    def size(self):
        return self.start.size // 2

    def emissions(self):
        """The probability of each count, in a row, at each state."""
        p, counts = np.linspace(0, 1, self.start.size), np.arange(self.depth + 1)[:, None]
        if self.pool is None:
            return stats.binom.pmf(counts, self.depth, p)
        drawn = np.arange(2 * self.pool + 1)
        reads = stats.binom.pmf(counts, self.depth, drawn / drawn[-1])
        return reads @ stats.binom.pmf(drawn[:, None], drawn[-1], p)

    def counts(self, rng, sites, selection):
        """Of shape (times, replicates, sites)."""
        first = rng.choice(np.linspace(0, 1, self.start.size), sites, p=self.start)
        p = np.tile(first, (self.replicates, 1))
        p = chain.frequencies(rng, p, self.times, self.size, selection)
        if self.pool is not None:
            p = rng.binomial(2 * self.pool, p) / (2 * self.pool)
        return rng.binomial(self.depth, p)

    def log_probabilities(self, counts, selection):
        """Of each site's counts, by the backward algorithm."""
        step, emissions = chain.transition(self.size, self.size, selection), self.emissions()
        message = emissions[counts[-1]]
        for gap, row in zip(np.diff(self.times)[::-1], counts[-2::-1], strict=True):
            message = message @ np.linalg.matrix_power(step, gap).T * emissions[row]
        return np.log(np.maximum(message.prod(axis=0) @ self.start, 1e-300))

    def weighted_counts(self, rng, sites, selections):
        """Counts of `sites` sites for each gradient, and their weights."""
        counts = np.concatenate([self.counts(rng, sites, x) for x in selections], axis=-1)
        logs = [self.log_probabilities(counts, x) for x in selections]
        mixture = special.logsumexp(logs, axis=0) + np.log(sites)
        return counts, np.exp(self.log_probabilities(counts, 0.0) - mixture)

    def written(self, folder, counts):
        """The counts as a sync file, of which every site is to be read."""
        labels = [*range(self.replicates)] * self.times.size
        options = {"times": np.repeat(self.times, self.replicates), "keep_invariant": True}
        if self.replicates > 1:
            options |= {"replicate_labels": labels, "combine": "together"}
        if self.pool is not None:
            options |= {"pool_size": self.pool}
        study = write_sync(folder, counts.reshape(len(labels), -1), self.depth, **options)
        return study._replace(size=self.size)
