"""`History`: a population's estimated size and gene flow, and a scan that holds them."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import wrong
from ..._model.data.genome import by_chromosome, take_sites
from ..._model.model import Model, with_fields
from ..._model.numbers import replace_fields
from ..._plots.notebook import as_html
from .chromosomes import join_scans
from .scan import fit_each

if TYPE_CHECKING:
    import pandas as pd

HISTORY = ("population_size", "migration")  # The forces that make it up.
_REST = "The other sites"


def with_history(model: Model, other: Model) -> Model:
    """The model with the size and the migration of another."""
    history = {name: getattr(other.forces, name) for name in HISTORY}
    return with_fields(model, forces=replace_fields(model.forces, **history))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class History:
    """The result of `fit_history`.

    Attributes:
        parameters: Each free value's `estimate` and `standard_error`, and the `lower` and `upper`
            ends of its 95% interval.
        model: The model with the estimates in its `population_size` and `migration`.
        sites: The number that were used.
        notes: What else bears on the result.
        chromosomes: With `per_chromosome`, the `History` of each that has enough sites.
    """

    parameters: "pd.DataFrame"
    model: Model
    sites: int
    notes: tuple[str, ...]
    chromosomes: Mapping[str, "History"] = dataclasses.field(default_factory=dict)

    def hold(self, model: Model) -> Model:
        """Another model, with this `population_size` and `migration` in place of its own.

        Args:
            model: The model whose other forces, start and loci are kept.
        """
        if not isinstance(model, Model):
            raise wrong("model", model, "a Model")
        return with_history(model, self.model)

    def scan(
        self,
        model: Model,
        series: Any,
        *,
        null: Model | None = None,
        store: str | os.PathLike | None = None,
        **options: Any,
    ) -> "pd.DataFrame":
        """`fit_each`, with this history held in the model and in any null model.

        Each of the `chromosomes` is scanned with its own history, simulations and genomic control,
        and the other sites with the genome's history. The q-values are of all the sites together.
        `attrs["inflation"]` is then the geometric mean of `attrs["inflation_by_chromosome"]`.

        Args:
            model: As in `fit_each`, like `series`, `null` and `store`.
            **options: The other arguments of `fit_each`.
        """

        def scan_with(history: History, sites: Any, folder: Any) -> "pd.DataFrame":
            held = None if null is None else history.hold(null)
            return fit_each(history.hold(model), sites, null=held, store=folder, **options)

        if not self.chromosomes:
            return scan_with(self, series, store)
        if not isinstance(series, Mapping) or not series:
            raise ValueError('A history for each chromosome needs sites with names like "2L:1043".')
        keys, parts, scans = list(series), {}, {}
        for chromosome, rows in by_chromosome(keys).items():
            parts.setdefault(chromosome if chromosome in self.chromosomes else _REST, []).append(
                rows
            )
        order = {name: np.concatenate(rows) for name, rows in parts.items()}
        for i, (name, rows) in enumerate(order.items()):
            folder = None if store is None else Path(store) / f"chromosome-{i}"
            history, sites = self.chromosomes.get(name, self), take_sites(series, keys, rows)
            scans[name] = functools.partial(scan_with, history, sites, folder)
        return join_scans(scans).iloc[np.argsort(np.concatenate([*order.values()]))]

    def _parts(self) -> list["str | pd.DataFrame"]:
        import pandas as pd

        heading = (
            f"The history of {self.sites:,} sites, which are taken as neutral. The 95% intervals "
            "are from blocks of neighbouring sites."
        )
        tables = {name: one.parameters for name, one in self.chromosomes.items()}
        each = ["Each chromosome's own:", pd.concat(tables, names=["chromosome"])] if tables else []
        return [heading, self.parameters, *each, *self.notes]

    def __repr__(self) -> str:
        return "\n".join(
            x
            if isinstance(x, str)
            else x.to_string(float_format="{:.5g}".format, index_names=False)
            for x in self._parts()
        )

    def _repr_html_(self) -> str:
        return as_html(*self._parts())
