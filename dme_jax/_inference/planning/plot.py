"""`plot_power`: the expected error or power over a grid of designs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import unknown_name, wrong

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SIMULATED = {"standard_error": "spread", "power": "simulated_power"}
_MOST_CURVES = 12
_DOUBTFUL: dict[str, Any] = {"ls": "", "marker": "x", "ms": 8, "color": "C3"}
_CHECKED: dict[str, Any] = {"ls": "", "marker": "o", "ms": 8, "mfc": "none"}


def _choose(table: Any, quantity: str | None, parameter: str | None) -> tuple[Any, str, str]:
    """The rows of one parameter, with its name and the quantity to show."""
    rows = table.reset_index(drop=not any(table.index.names)) if hasattr(table, "columns") else None
    if rows is None or not {"parameter", "standard_error", "warning"} <= set(rows):
        raise wrong("table", table, "the result of power()")
    known = [name for name in _SIMULATED if name in rows]
    is_tested = "power" in rows and parameter in (None, *rows["parameter"][rows["power"].notna()])
    if (quantity := quantity or ("power" if is_tested else "standard_error")) not in known:
        raise unknown_name("quantity", quantity, known)
    names = list(dict.fromkeys(rows["parameter"][rows[quantity].notna()]))
    if (parameter := parameter or next(iter(names), "")) not in names:
        raise unknown_name(f"parameter with a {quantity}:", parameter, names)
    return rows[rows["parameter"] == parameter], quantity, str(parameter)


def plot_power(
    table: "pd.DataFrame",
    quantity: str | None = None,
    *,
    parameter: str | None = None,
    target: float | None = None,
    ax: Any = None,
) -> "Figure":
    """Curves of the standard error or the power, against the first name of the grid.

    There is a curve for each value of the other names. Rings show any simulations, and crosses the
    designs that have a `warning`. An infinite error leaves a gap.

    Args:
        table: The result of `power` with a `grid`, or some of its rows.
        quantity: "standard_error" or "power". The default is the power, if the parameter has one.
        parameter: The one to show. By default it is the first that has the quantity.
        target: A value to mark with a line, such as a power of 0.8.
        ax: Matplotlib's axes to draw in. By default, those of a new figure.
    """
    import matplotlib.pyplot as plt

    from ..._plots.choices import Canvas
    from ..._plots.curves import escape

    rows, quantity, parameter = _choose(table, quantity, parameter)
    names = [x for x in rows.columns[: rows.columns.get_loc("parameter")] if rows[x].nunique() > 1]
    if not names:
        raise ValueError("The table has one design, but a plot compares several. Give a `grid`.")
    across, *others = names
    rows = rows.sort_values(across)
    curves = list(rows.groupby(others)) if others else [((), rows)]
    if len(curves) > _MOST_CURVES:
        raise ValueError(
            f"{' and '.join(others)} would make {len(curves)} curves, and a plot shows "
            f"{_MOST_CURVES}. Choose fewer rows, or begin the grid with its longest list."
        )
    figure, (panel,), is_new = Canvas.of(ax, [quantity], (6.4, 3.8))
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.85, len(curves)))
    for (key, own), colour in zip(curves, colours, strict=True):
        label = ", ".join(f"{x:g}" for x in key) or None
        panel.plot(own[across], own[quantity], marker=".", color=colour, label=label)
        if _SIMULATED[quantity] in own:
            panel.plot(own[across], own[_SIMULATED[quantity]], color=colour, **_CHECKED)
    if _SIMULATED[quantity] in rows:
        panel.plot([], [], color="0.3", label="simulated", **_CHECKED)
    if len(doubtful := rows[rows["warning"].fillna("") != ""]):
        panel.plot(doubtful[across], doubtful[quantity], label="doubtful", **_DOUBTFUL)
    if target is not None:
        panel.axhline(target, color="0.5", ls="--", lw=1)
    if panel.get_legend_handles_labels()[0]:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_new else {}
        panel.legend(title=escape(", ".join(others)), frameon=False, fontsize="small", **place)
    if 0 < 20 * rows[across].min() <= rows[across].max():
        panel.set_xscale("log")
    elif rows[across].dtype.kind == "i":
        panel.locator_params("x", integer=True)
    panel.set_ylim(0, 1.03 if quantity == "power" else None)
    label = "power of the test" if quantity == "power" else "standard error"
    panel.set(xlabel=escape(across), ylabel=escape(f"{label} of {parameter}"))
    panel.spines[["top", "right"]].set_visible(False)
    return figure
