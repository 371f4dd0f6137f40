"""A lazy mapping from the names of many sites to their series."""

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._model.data.genome import parse_position
from ..._model.data.many_sites import ManySites, Populations
from .layout import Cells, Layout, unpack
from .names import NameBytes, Names, decode_names
from .spool import Spool
from .substitutions import SUBSTITUTIONS, Substitutions

if TYPE_CHECKING:
    import pandas as pd


class SiteLabels(NamedTuple):
    """What is held in memory for each site."""

    names: NameBytes
    ids: NameBytes
    substitutions: Substitutions


class SiteSeries(ManySites):
    """Each site's series by its name. Only the names are held in memory.

    Attributes:
        times: The generations, which all sites share.
        replicates: The number of populations that each frequency averages.
        populations: The replicates' labels, if each site is a dictionary of them.
    """

    def __init__(
        self, labels: SiteLabels, spool: Spool, source: Spool | None, layout: Layout
    ) -> None:
        self._names, self._ids, self._substitutions = Names(labels.names), *labels[1:]
        self._spool, self._source, self._layout = spool, source, layout
        self.times = np.unique(layout.samples.times)
        self.replicates = layout.replicates_per_mean * layout.populations
        self.populations = tuple(layout.groups)

    def __getitem__(self, name: str) -> Populations:
        row = self._names.row(name)
        if row is None:
            raise KeyError(name)
        return self._series([row], 0)

    def __contains__(self, name: object) -> bool:
        return self._names.row(name) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<SiteSeries: {len(self):,} series at {self.times.size} times>"

    def stacked(self, rows: Sequence[int]) -> Populations:
        """The sites at the positions `rows`, as one series with a column for each."""
        return self._series(rows, slice(None))

    def substitutions(self) -> Shaped[np.ndarray, " sites"]:
        """For each site "transition" or "transversion", or "" if it is not known to be a SNP."""
        return np.array(SUBSTITUTIONS, dtype=object)[self._substitutions]

    def places(self) -> "pd.DataFrame":
        """Each site's `chromosome`, `position` and `id`, which are missing where not known."""
        import pandas as pd

        codes: dict[str | None, int] = {None: -1}
        numbers = np.empty((len(self), 2), dtype=np.int64)
        for row, (chromosome, position) in enumerate(map(parse_position, self)):
            numbers[row] = codes.setdefault(chromosome, len(codes) - 1), position or 0
        columns = {
            "chromosome": pd.Categorical.from_codes(numbers[:, 0], pd.Index([*codes][1:])),
            "position": pd.arrays.IntegerArray(numbers[:, 1].copy(), numbers[:, 0] < 0),
            "id": [text or None for text in decode_names(self._ids)],
        }
        return pd.DataFrame(columns, index=pd.Index(list(self), name="site"))

    @property
    def frequency(self) -> Float[np.ndarray, "sites times"]:
        """Every site's frequencies, with NaN where missing. This loads them all."""
        return self._all_sites[0]

    @property
    def sample_sizes(self) -> Float[np.ndarray, "sites times"]:
        """The effective gene copies behind each frequency, in each population."""
        return self._all_sites[1]

    @functools.cached_property
    def _all_sites(
        self,
    ) -> tuple[Float[np.ndarray, "sites times"], Float[np.ndarray, "sites times"]]:
        if self.populations or self._layout.plan.source == "likelihoods":
            raise ValueError(
                "These sites have several values at one time, of replicates or of individuals. "
                "Look up a site by its name, or take several with `stacked`."
            )
        return self._layout.by_time(self._cells(range(len(self))))

    def _series(self, rows: Sequence[int], part: int | slice) -> Populations:
        cells = self._cells(rows)[part]
        if self._source is None:
            return self._layout.series(cells, None)
        return self._layout.series(cells, self._source.take(np.asarray(rows), np.asarray)[part])

    def _cells(self, rows: Sequence[int]) -> Cells:
        chosen = np.asarray(rows)
        is_list = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
        if not (is_list and chosen.min() >= 0 and chosen.max() < len(self)):
            raise IndexError(f"rows must be one or more whole numbers from 0 to {len(self) - 1}.")
        return self._spool.take(chosen, unpack)
