"""`plot_sweep`: a sweep as curves or as a heat map."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import unknown_name
from .._model.genetics.traits import axis_label, trait_key
from .diagnostics import CHECKS, diagnostics
from .kernel import trait_axis_count
from .store import LINE, TRAIT_AXES

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot_sweep(
    dataset: "xr.Dataset",
    quantity: str = "trait_mean",
    *,
    time: float | None = None,
    ax: Any = None,
) -> "Figure":
    """Curves if one number was swept, and a heat map if two were.

    Members that the sweep warned of are dotted or crossed, and the legend says why.

    Args:
        dataset: The result of `sweep`. Pick a line, a trait or any further value with `sel`.
        quantity: One of its series, or `error`.
        time: The nearest kept time is shown. By default curves run over all times, and a heat map
            shows the last.
        ax: Matplotlib's axes to draw in. By default, those of a new figure.
    """
    from .._plots.sweeps import UnreliableMembers, plot_family, plot_heat_map

    known = [str(name) for name in dataset.data_vars if name != "cause"]
    if quantity not in known:
        raise unknown_name("quantity", quantity, known)
    values, label = dataset[quantity], quantity.replace("_", " ")
    if found := diagnostics(dataset):  # As a coordinate, the marks follow every choice of members.
        members = next(dataset[name].dims for name in CHECKS if name in dataset)
        marks = np.any([one.members for one in found], axis=0)
        values = values.assign_coords(_unreliable=(members, marks))
    for axis in (axis for axis in (LINE, *TRAIT_AXES) if axis in values.dims):
        if len(names := values[axis].to_numpy().tolist()) > 1:
            raise ValueError(
                f"The sweep has the {axis.removeprefix('other_')}s {', '.join(names)}, but a plot "
                f"shows one. Pick it first, as with dataset.sel({axis}={names[0]!r})."
            )
        values = values.squeeze(axis)
    if traits := dict.fromkeys(str(values[x].item()) for x in TRAIT_AXES if x in values.coords):
        label = (
            axis_label(trait_key(quantity, " and ".join(traits)))
            if trait_axis_count(quantity)
            else label
        )
    swept = [name for name in values.dims if name != "time"]
    if len(swept) > 2:
        values = values.squeeze([name for name in swept if values.sizes[name] == 1])
        swept = [name for name in swept if name in values.dims]
    if not 1 <= len(swept) <= 2:
        raise ValueError(
            f"The sweep has the dimensions {swept}, but a plot shows one or two. Pick a value of "
            "each other one first, with dataset.sel or dataset.isel."
        )
    if "time" in values.dims and (time is not None or len(swept) == 2 or values.sizes["time"] == 1):
        times = values["time"].to_numpy()
        i = int(times.argmax() if time is None else abs(times - time).argmin())
        values, label = values.isel(time=i), f"{label} at generation {times[i]:g}"
    for name in values.dims:  # A member whose own value is NaN has no place on an axis.
        axis = values[name].to_numpy()
        values = values.isel({name: np.argsort(axis)[: np.isfinite(axis).sum()]})
    axes = [(str(name), values[name].to_numpy()) for name in values.dims]
    draw = plot_heat_map if len(swept) == 2 else plot_family
    unreliable = None
    if found:
        reason = " or ".join(one.reason for one in found).capitalize()
        unreliable = UnreliableMembers(values["_unreliable"].transpose(*swept).to_numpy(), reason)
    return draw(axes, values.to_numpy().astype(float), label, unreliable, ax)
