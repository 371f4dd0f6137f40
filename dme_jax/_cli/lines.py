"""The results of several lines, as one table and one picture."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._files.differentials import FROM_PARENTS
from .._model.data.observations import Observations
from .._model.data.spectrum import Spectrum
from .._model.genetics.traits import UNNAMED

if TYPE_CHECKING:
    import pandas as pd


def stack_lines(result: Any, table: Callable[[Any], "pd.DataFrame"]) -> "pd.DataFrame":
    """The `table` of a result. A dictionary of lines gives one table, with a column `line`."""
    import pandas as pd

    if not isinstance(result, dict):
        return table(result)
    tables = pd.concat({name: table(line) for name, line in result.items()}, names=["line"])
    return tables.reset_index("line")


def with_differentials(observations: Observations) -> "pd.DataFrame":
    """The table of a simulation, with a row for each generation in which selection was applied."""
    import pandas as pd

    table = observations.to_dataframe()
    applied = {
        name: values
        for name, field in FROM_PARENTS.items()
        if (values := getattr(observations, field)) is not None
    }
    if not applied:
        return table
    by_trait = {
        trait: pd.DataFrame({k: x[trait] if trait else x for k, x in applied.items()})
        for trait in observations.traits or UNNAMED
    }
    selection = (
        pd.concat(by_trait, names=["trait_name", "time"]).reset_index().astype({"time": float})
    )
    if not observations.traits:
        return table.merge(selection.drop(columns="trait_name"), "outer")
    # A merge sorts its rows, and the traits' order is that of a model's matrices.
    ordered = {"trait_name": pd.CategoricalDtype(observations.traits, ordered=True)}
    merged = table.astype(ordered).merge(selection.astype(ordered), "outer")
    return merged.sort_values(["time", "trait_name"], kind="stable")


def with_times(spectra: Spectrum | list[Spectrum]) -> "pd.DataFrame":
    """The table of a line's simulated spectra."""
    import pandas as pd

    listed = spectra if isinstance(spectra, list) else [spectra]
    tables = pd.concat([x.to_dataframe() for x in listed], keys=[x.time for x in listed])
    return tables.rename_axis(["time", None]).reset_index("time")
