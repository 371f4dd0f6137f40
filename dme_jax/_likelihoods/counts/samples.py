"""What was sampled, and its chance at each frequency: alleles, reads of a pool, or genotypes."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..._model.data.observations import Observations
from ..._model.numbers import Lean
from ..._numerics.sizes import padded_size
from .kernel import Either, Places, exp_of

NEVER = -1e30  # The logarithm of a chance of 0, which a count of 0 can multiply.
_WHOLE = 0.01
_LEAST_ROWS = 16

Tallies = Float[np.ndarray, "rows columns"]


def log_of(xp: Any, x: Any) -> Any:
    return xp.where(x > 0, xp.log(xp.maximum(x, 1e-300)), NEVER)


def _binomial(xp: Any, places: Places) -> Float[Either, "*lanes 3 slots"]:
    return xp.stack([*(log_of(xp, x) for x in places), xp.ones_like(places.p)], axis=-2)


def _log_ways(total: Any, count: Any) -> np.ndarray:
    return -np.log1p(total) - special.betaln(count + 1, total - count + 1)


def _totals(observed: Observations) -> np.ndarray:
    totals = observed.sample_sizes if observed.reads is None else observed.reads
    assert totals is not None
    return totals


def are_whole(observed: Observations) -> Bool[np.ndarray, "times *loci"]:
    """Whether each count and its total are whole numbers, or missing."""
    totals = _totals(observed)
    counts = observed.frequency * totals
    off = np.maximum(abs(counts - counts.round()), abs(totals - totals.round())) > _WHOLE
    return ~off | (observed.genotype_likelihoods is not None)


def why_not_counts(observed: Observations, *, whole: bool = True) -> str:
    """Why these are not the counts of one population, or else ""."""
    if list(observed.quantities) != ["frequency"] or observed.sample_sizes is None:
        return "the observations are not `frequency` alone, with its `sample_sizes`"
    if observed.standard_errors:
        return "the observations have `standard_errors`"
    if observed.replicates != 1:
        return "the observations are averages over `replicates`, and not a line for each"
    for place in map(tuple, np.argwhere(~are_whole(observed))[:1] if whole else ()):
        locus, total = f" of locus {place[1]}" if place[1:] else "", _totals(observed)[place]
        assert observed.frequency is not None
        return (
            f"row {place[0]}{locus}, at generation {observed.times[place[0]]:g}, counts "
            f"{observed.frequency[place] * total:.6g} of {total:.6g}, which are not both whole"
        )
    return ""


class Samples(Lean):
    """A row for each sample in order of time, and a column for each locus.

    Empty rows are left out. The last column and the rows after `count` are padding, with no data.

    Attributes:
        counts, totals: Of alleles or of reads. Under genotype likelihoods, the dosage and ploidy.
        copies: The size of a plain sample that is about as precise.
        ways: The logarithm of the binomial coefficient.
        pools: For pools, the gene copies in each, and the log of the ways to take any number.
        genotypes: For genotype likelihoods, the coefficients of q², pq and p².
    """

    times: Float[np.ndarray, " rows"]
    counts: Tallies
    totals: Tallies
    copies: Tallies
    ways: Tallies
    pools: tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows most+1"]] | None
    genotypes: Float[np.ndarray, "rows columns 3"] | None

    @classmethod
    def of(cls, observed: Observations, *, keeps_empty: bool = False) -> "Samples":
        assert observed.frequency is not None
        seen = ~np.isnan(observed.frequency.reshape(observed.times.size, -1))
        order = np.argsort(observed.times, kind="stable")
        order = order[seen[order].any(axis=1) | keeps_empty]
        spare = padded_size(order.size, _LEAST_ROWS) - order.size

        def packed(values: Any, missing: float = 0.0) -> Tallies:
            values = np.where(seen, np.reshape(values, seen.shape), missing)[order]
            return np.pad(values, ((0, spare), (0, 1)), constant_values=missing)

        totals = packed(_totals(observed)).round()
        counts, copies = packed(observed.frequency) * totals, packed(observed.sample_sizes)
        pools = genotypes = None
        if observed.pool_size is not None:
            sizes = np.nan_to_num(2 * observed.pool_size[order]).round().clip(1)
            sizes = np.pad(sizes, (0, spare), mode="edge")
            taken = np.arange(padded_size(int(sizes.max()), 64) + 1)
            ways = _log_ways(sizes[:, None], np.minimum(taken, sizes[:, None]))
            pools = sizes, np.where(taken <= sizes[:, None], ways, NEVER)
        if observed.genotype_likelihoods is not None:
            none, one, two = np.moveaxis(observed.genotype_likelihoods, -1, 0)
            haploid = np.isnan(two)
            parts = none, np.where(haploid, none + one, 2 * one), np.where(haploid, one, two)
            genotypes = np.stack([*map(packed, parts, (1.0, 2.0, 1.0))], axis=-1)
            low, high = genotypes[..., 0], genotypes[..., 2]
            copies *= 1 - np.minimum(low, high) / np.maximum(genotypes.max(axis=-1), 1e-300)
        times = np.pad(observed.times[order], (0, spare), constant_values=np.nan)
        blank = cls(times, counts, totals, copies, 0 * totals, pools, genotypes)
        return blank if genotypes is not None else blank.counting(counts.round())

    def counting(self, counts: Tallies) -> Self:
        """The same samples, with other counts."""
        return dataclasses.replace(self, counts=counts, ways=_log_ways(self.totals, counts))

    def of_columns(self, columns: Int[np.ndarray, " some"]) -> Self:
        """The samples of these loci, and the empty column."""
        chosen = np.r_[columns, -1]
        return eqx.tree_at(
            lambda s: (s.counts, s.totals, s.copies, s.ways, s.genotypes),
            self,
            replace_fn=lambda x: None if x is None else x[:, chosen],
            is_leaf=lambda x: x is None,
        )

    @property
    def count(self) -> int:
        return int(np.isfinite(self.times).sum())

    def pool_draws(self, xp: Any, row: Any, places: Places) -> Float[Either, "lanes taken slots"]:
        """The chance of each number of copies in a row's pool."""
        assert self.pools is not None
        size, ways = (x[row] for x in self.pools)
        taken = np.arange(ways.size)[:, None]
        log_p, log_q = (log_of(xp, x)[:, None] for x in places)
        logs = ways[:, None] + taken * log_p + xp.maximum(size - taken, 0) * log_q
        return exp_of(xp, logs)

    def pool_shares(self, xp: Any, row: Any) -> Float[Either, " taken"]:
        assert self.pools is not None
        return xp.minimum(np.arange(self.pools[1].shape[1]) / self.pools[0][row], 1)

    @property
    def are_plain(self) -> bool:
        """Whether these are counts of alleles, for which `features` @ `basis` is a logarithm."""
        return self.pools is None and self.genotypes is None

    def features(self, xp: Any, row: Any) -> Float[Either, "columns features"]:
        """What a row holds, in the form that `basis` turns into its chance."""
        if self.genotypes is not None:
            return self.genotypes[row]
        count, total = self.counts[row], self.totals[row]
        plain = xp.stack([count, total - count, self.ways[row]], axis=-1)
        if self.pools is None:
            return plain
        shares = self.pool_shares(xp, row)
        logs = plain @ _binomial(xp, Places(shares, 1 - shares))
        return exp_of(xp, logs)

    def basis(self, xp: Any, row: Any, places: Places) -> Float[Either, "lanes features slots"]:
        if self.genotypes is not None:
            return xp.stack([places.q**2, places.p * places.q, places.p**2], axis=1)
        return _binomial(xp, places) if self.pools is None else self.pool_draws(xp, row, places)

    def log_chances(
        self, xp: Any, row: Any, columns: Int[Either, "lanes sites"], places: Places
    ) -> Float[Either, "lanes sites slots"]:
        """Of what one row holds in these columns, at each lane's frequencies."""
        product = self.features(xp, row)[columns] @ self.basis(xp, row, places)
        return product if self.are_plain else log_of(xp, product)

    def drawn(self, p: Tallies, rng: np.random.Generator) -> Self:
        """Samples of the same sizes, from populations with these frequencies."""
        if self.genotypes is not None:
            return self._regenotyped(rng.binomial(self.totals.astype(int), p), rng)
        if self.pools is not None:
            sizes = self.pools[0].astype(int)[:, None]
            p = rng.binomial(sizes, p) / sizes
        return self.counting(rng.binomial(self.totals.astype(int), p).astype(float))

    def _regenotyped(self, true: Int[np.ndarray, "rows columns"], rng: np.random.Generator) -> Self:
        """Each individual takes the likelihoods of an observed one that may have its genotype."""
        assert self.genotypes is not None
        source = np.arange(self.totals.size).reshape(self.totals.shape)
        flat, ideal = self.genotypes.reshape(-1, 3), self.genotypes.copy()
        certain = np.zeros(source.shape, bool)
        for ploidy in (1, 2):
            (alike,) = np.nonzero(self.totals.ravel() == ploidy)
            chances = flat[alike][:, [0, 2]] if ploidy == 1 else flat[alike] / [1, 2, 1]
            if not alike.size:
                continue
            posterior = np.ones_like(chances)
            for _ in range(20):  # The shares of genotypes, by EM.
                posterior = chances * (posterior.mean(axis=0) + 1e-12)
                posterior /= posterior.sum(axis=1, keepdims=True)
            for genotype, weights in enumerate(posterior.T):
                wanted = (self.totals == ploidy) & (true == genotype)
                if weights.sum() > 0.5:
                    source[wanted] = rng.choice(alike, wanted.sum(), p=weights / weights.sum())
                else:  # None was seen, so it is taken to be called without error.
                    certain |= wanted
                    ideal[wanted] = _CALLED[ploidy][genotype]
        genotypes = np.where(certain[..., None], ideal, flat[source])
        counts = np.where(certain, true, self.counts.ravel()[source])
        return dataclasses.replace(self, counts=counts, genotypes=genotypes)


_CALLED = {1: [(1, 1, 0), (0, 1, 1)], 2: [(1, 0, 0), (0, 2, 0), (0, 0, 1)]}
