"""An observed site frequency spectrum, and the linear maps between spectra."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from ..._errors import wrong
from ..._plots.notebook import as_html
from ..numbers import POSITIVE, TIME, Domain, as_numbers, as_whole

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PerEntry = Float[np.ndarray, " entries"]


def subsample_chances(
    derived: Int[np.ndarray, " sites"], called: Int[np.ndarray, " sites"] | int, copies: int
) -> Float[np.ndarray, "sites entries"]:
    """The hypergeometric chances of 0 to `copies` derived alleles, in a subsample of each site."""

    def log_choose(n: Any, k: Any) -> Any:  # −∞ unless 0 ≤ k ≤ n, from the poles of Γ.
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    k, n, drawn = derived[:, None], np.reshape(called, (-1, 1)), np.arange(copies + 1)
    chances = np.exp(
        log_choose(k, drawn) + log_choose(n - k, copies - drawn) - log_choose(n, copies)
    )
    return chances / chances.sum(axis=1, keepdims=True)


def projection_matrix(copies: int, fewer: int) -> Float[np.ndarray, "entries fewer_entries"]:
    """A spectrum times this is that of a subsample of `fewer` gene copies."""
    return subsample_chances(np.arange(copies + 1), copies, fewer)


def folding_matrix(copies: int) -> Float[np.ndarray, "entries entries"]:
    """A spectrum times this counts the minor allele, and is 0 above half of the copies."""
    k = np.arange(copies + 1)
    return (np.minimum(k, copies - k)[:, None] == k).astype(float)


def misidentify(counts: Any, share: Any) -> Any:
    """The spectrum when this share of sites has the wrong ancestral allele. It may be traced."""
    return (1 - share) * counts + share * counts[..., ::-1]


def _as_counts(values: Any, folded: bool) -> Float[np.ndarray, "*blocks entries"]:
    if np.ma.isMaskedArray(values):  # As the spectra of dadi and moments are.
        values = np.ma.filled(np.ma.masked_array(values, dtype=float, subok=False), np.nan)
    counts = np.array(as_numbers("counts", values))
    if counts.ndim not in (1, 2) or counts.shape[-1] < 3 or not counts.size:
        raise ValueError(
            f"counts has shape {counts.shape}. Give the numbers of sites with 0, 1, ... n copies, "
            "for n of 2 or more, or a row of them for each block of the genome."
        )
    copies = counts.shape[-1] - 1
    for place in np.argwhere((counts < 0) | np.isinf(counts))[:1]:
        block = f" in block {place[0]}" * (counts.ndim - 1)
        raise ValueError(
            f"The count of sites with {place[-1]} copies is {counts[tuple(place)]:g}{block}, but a "
            "count cannot be negative or infinite. To leave an entry out, give NaN."
        )
    if folded:
        upper = counts[..., copies // 2 + 1 :]
        if (upper > 0).any():
            raise ValueError(
                f"The spectrum is said to be folded, but its {copies + 1} entries have sites above "
                f"{copies // 2} of {copies} copies. Give n + 1 entries, with 0 or NaN above n/2. "
                "To fold an unfolded spectrum, use its `fold()`."
            )
        upper[...] = np.nan
    masked = np.isnan(np.atleast_2d(counts))
    for k in np.flatnonzero(masked.any(axis=0) != masked.all(axis=0))[:1]:
        raise ValueError(
            f"The count of sites with {k} copies is NaN in only some blocks. Mask it in all of "
            "them, or give 0 where a block has no such site."
        )
    counts.flags.writeable = False
    return counts


def _as_number(name: str, value: Any, domain: Domain) -> float:
    number = as_numbers(name, value)
    if number.ndim:
        raise wrong(name, value, "one number")
    domain.check(name, number)
    return float(number)


class Spectrum(eqx.Module):
    """The site frequency spectrum of one class of sites, in one sample of n gene copies.

    Args:
        counts: The numbers of sites with 0 to n copies of the derived allele, which need not be
            whole. NaN masks an entry, as does the mask of a dadi or moments spectrum. With a row
            for each block of the genome, a fit allows for linkage. Spectra that are fitted together
            then list the same blocks in the same order.
        time: The generation in which the sample was taken, from the model's start.
        folded: Whether `counts` are of the minor allele. There are still n + 1 of them, and those
            above n/2 are 0 or NaN.
        sites: The number of sites that could have varied, if it is known. It is a record, for
            `Loci.from_distribution`: a fit takes the number from the model's loci.
    """

    counts: Float[np.ndarray, "*blocks entries"]
    time: float
    folded: bool = eqx.field(static=True)
    sites: float | None

    def __init__(
        self, counts: Any, time: float = 0, *, folded: bool = False, sites: float | None = None
    ) -> None:
        if not isinstance(folded, bool | np.bool_):
            raise wrong("folded", folded, "True or False")
        self.folded = bool(folded)
        self.counts = _as_counts(counts, self.folded)
        self.time = _as_number("time", time, TIME)
        self.sites = None if sites is None else _as_number("sites", sites, POSITIVE)
        if self.sites is not None and self.sites < self.variable_sites:
            raise ValueError(
                f"sites is {self.sites:g}, but {self.variable_sites:g} sites vary. Give the number "
                "that could have varied, whether they did or not."
            )

    @property
    def copies(self) -> int:
        """The number n of gene copies in the sample."""
        return self.counts.shape[-1] - 1

    @property
    def blocks(self) -> int | None:
        """The number of blocks of the genome, if `counts` has a row for each."""
        return len(self.counts) if self.counts.ndim == 2 else None

    @property
    def total(self) -> PerEntry:
        """The counts summed over any blocks, with NaN where they are masked."""
        return np.atleast_2d(self.counts).sum(axis=0)

    @property
    def masked(self) -> Bool[np.ndarray, " entries"]:
        """Which entries are left out. They include those above n/2 of a folded spectrum."""
        return np.isnan(np.atleast_2d(self.counts)[0])

    @property
    def variable_sites(self) -> float:
        """The number of sites with 1 to n − 1 copies, masked entries apart."""
        return float(np.nansum(self.total[1:-1]))

    def project(self, copies: int) -> "Spectrum":
        """The spectrum expected in a subsample of this many gene `copies`, without replacement.

        An entry is masked if a masked one would have added to it.
        """
        copies = as_whole("copies", copies, 2)
        if copies > self.copies:
            raise ValueError(
                f"copies is {copies}, but the spectrum has only {self.copies}. A projection can "
                "only make the sample smaller."
            )
        matrix = projection_matrix(self.copies, copies)
        return self._transform(
            matrix @ folding_matrix(copies) if self.folded else matrix, self.folded
        )

    def fold(self) -> "Spectrum":
        """The spectrum of the minor allele, for when the ancestral one is not known."""
        return self._transform(folding_matrix(self.copies), folded=True)

    def mask(self, *entries: int) -> "Spectrum":
        """The spectrum without these `entries`, which count copies, as 1 for singletons."""
        counts = self.counts.copy()
        for entry in entries:
            if as_whole("An entry to mask", entry, 0) > self.copies:
                raise wrong(
                    "An entry to mask", entry, f"a number of copies from 0 to {self.copies}"
                )
            counts[..., int(entry)] = np.nan
        return Spectrum(counts, self.time, folded=self.folded, sites=self.sites)

    def at(self, time: float) -> "Spectrum":
        """The same counts, as a sample taken in the generation `time`."""
        return Spectrum(self.counts, time, folded=self.folded, sites=self.sites)

    def _transform(self, matrix: Float[np.ndarray, "entries new"], folded: bool) -> "Spectrum":
        possible = np.arange(self.copies + 1) <= self.copies // (1 + self.folded)
        counts = np.nan_to_num(self.counts) @ matrix
        counts[..., matrix[self.masked & possible].any(axis=0)] = np.nan
        return Spectrum(counts, self.time, folded=folded, sites=self.sites)

    def _repr_html_(self) -> str:
        return as_html(self.to_dataframe())

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each number of copies, in each block if there are any."""
        import pandas as pd

        name = "minor_count" if self.folded else "derived_count"
        block, k = np.indices(np.atleast_2d(self.counts).shape).reshape(2, -1)
        columns = {name: k, "count": self.counts.ravel()}
        return pd.DataFrame(({"block": block} if self.blocks else {}) | columns)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot the variable sites, beside as many neutral ones in a population of constant size.

        Args:
            ax: Matplotlib's axes to draw in. By default, those of a new figure.
        """
        from ..._plots.spectra import SpectrumSeries, plot_spectrum

        require_variable_sites("The spectrum", self)
        k = np.arange(1, self.copies)
        neutral = np.r_[0, 1 / k, 0]
        neutral = neutral @ folding_matrix(self.copies) if self.folded else neutral
        k = k[~self.masked[k]]
        expected = neutral[k] * self.variable_sites / neutral[k].sum()
        entries = k, self.total[k], expected
        return plot_spectrum(SpectrumSeries("", self.copies, self.folded, *entries), ax)


def require_variable_sites(name: str, spectrum: Spectrum) -> None:
    if not spectrum.variable_sites:
        cause = "is masked" if spectrum.masked[1:-1].all() else "is 0 or masked"
        raise ValueError(
            f"{name} has no variable sites: every count from 1 to {spectrum.copies - 1} copies "
            f"{cause}. Leave it out, or add its class of sites to another."
        )
