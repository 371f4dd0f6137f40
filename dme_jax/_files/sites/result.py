"""What reading a file of sites gives."""

import dataclasses
from typing import TYPE_CHECKING

from ..._model.genetics.loci import Loci
from ..._plots.notebook import as_html
from ..replicates import ByLine
from .series import SiteSeries

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Sites:
    """What was read from a file of sites. Printing it gives a summary.

    Attributes:
        observations: The means over sites; or with `joint`, a column for each site; or the series
            of the one site named. Replicates that are not averaged give a dictionary of these.
            With `per_site` it is a mapping from each site's name to its series.
        kept: The number of sites used.
        dropped: The number of sites left out, for each reason.
        notes: What else was chosen or left out.
        names: With `joint`, the site of each column.
        loci: With `effects`, the effect of each column's counted allele, and its block.
        matches: With `effects`, a row for each of that table's, with its `outcome`.
        inbreeding: For diploid calls, the estimate of F from their lack of heterozygotes.
    """

    observations: ByLine | SiteSeries
    kept: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    names: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    loci: Loci | None = dataclasses.field(default=None, repr=False)
    matches: "pd.DataFrame | None" = dataclasses.field(default=None, repr=False, compare=False)
    inbreeding: float | None = dataclasses.field(default=None, repr=False)

    def __str__(self) -> str:
        reasons = [f"Dropped {count:,}: {why}." for why, count in self.dropped.items()]
        return "\n".join([self._headline, *reasons, *self.notes])

    def _repr_html_(self) -> str:
        import pandas as pd

        tables = [pd.Series(self.dropped).to_frame("dropped")] if self.dropped else []
        return as_html(self._headline, *tables, *self.notes)

    @property
    def _headline(self) -> str:
        return f"Kept {self.kept:,} of {self.kept + sum(self.dropped.values()):,} sites."
