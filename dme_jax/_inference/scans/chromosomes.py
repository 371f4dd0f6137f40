"""One table from the scans of chromosomes that each have their own history."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from ..._errors import FitWarning

if TYPE_CHECKING:
    import pandas as pd


def _joint_inflation(tables: Mapping[str, "pd.DataFrame"]) -> dict[str, object]:
    """The mean of log λ over the sites, whose errors are independent between chromosomes."""
    own = {name: table.attrs["inflation"] for name, table in tables.items()}
    rows = [[len(x), x.attrs["inflation"], *x.attrs["inflation_interval"]] for x in tables.values()]
    with np.errstate(all="ignore"):
        logs = np.log(rows)
        logs = logs[np.isfinite(logs).all(axis=1)]
    centre = below = above = np.nan
    if len(logs):
        shares = np.exp(logs[:, 0]) / np.exp(logs[:, 0]).sum()
        centre = shares @ logs[:, 1]
        below, above = np.linalg.norm(shares * (logs[:, 2:].T - logs[:, 1]), axis=1)
    return {
        "inflation": float(np.exp(centre)),
        "inflation_interval": (float(np.exp(centre - below)), float(np.exp(centre + above))),
        "inflation_by_chromosome": own,
    }


def _warn_once(doubts: Mapping[str, list[str]]) -> None:
    """Each warning's first line under its chromosome's name, and then any advice, once."""
    found: dict[str, list[str]] = {}
    advice: dict[str, None] = {}
    for name, texts in doubts.items():
        for first, *rest in map(str.splitlines, texts):
            found.setdefault(first, []).append(name)
            advice |= dict.fromkeys(rest)
    if found:
        lines = [f"{', '.join(names)}: {text}" for text, names in found.items()]
        warnings.warn("\n".join([*lines, *advice]), FitWarning, stacklevel=4)


def join_scans(scans: Mapping[str, Callable[[], "pd.DataFrame"]]) -> "pd.DataFrame":
    """Run each scan, and join their rows. The q-values are then those of all the sites together."""
    import pandas as pd

    tables, doubts = {}, {}
    for name, scan in scans.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            tables[name] = scan()
        doubts[name] = [str(x.message) for x in caught if issubclass(x.category, FitWarning)]
        for other in (x for x in caught if not issubclass(x.category, FitWarning)):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    table = pd.concat(tables.values())
    if "p_value" in table:
        table.attrs = next(iter(tables.values())).attrs | _joint_inflation(tables)
        if (tested := np.isfinite(p := table["p_value"].to_numpy())).any():
            table.loc[tested, "q_value"] = stats.false_discovery_control(p[tested])
    _warn_once(doubts)
    return table
