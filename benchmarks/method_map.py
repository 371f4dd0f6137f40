"""Each method's error against the exact diffusion, as a table and as a map.

    python benchmarks/method_map.py [table | map]

`table` prints the errors on standard scenarios. `map` draws docs/images/method_map.png, for a
reversal of selection over a grid of Nβ and 4Nμ. The default is both.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from scipy import stats

import dme_jax as dme

jax.config.update("jax_enable_x64", True)

IMAGE = Path(__file__).resolve().parent.parent / "docs" / "images" / "method_map.png"
N = 500
SELECTION = (0.25, 0.5, 1, 2, 4, 8, 16)
MUTATION = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.9, 2, 4)
BANDS = (0, 1, 5, 20, 1e9)
COLOURS = ("#4393c3", "#d1e5f0", "#fddbc7", "#d6604d")

Scaled = tuple[float, float, float]  # Nβ, Nh and 4Nμ = 4Nν.


class Scenario(NamedTuple):
    name: str
    model: dme.Model
    options: dict[str, Any] | None = None
    horizon: float = 60  # In units of 2N generations.


class Panel(NamedTuple):
    title: str
    method: Any
    size: int = N
    quantity: str | None = None  # The default is `Prediction.error`.


def scaled(forces: Scaled, size: int = N) -> dme.Forces:
    selection, overdominance, mutation = forces
    return dme.Forces.scaled(
        population_size=size,
        N_selection=selection,
        N_overdominance=overdominance,
        four_N_mutation=mutation,
    )


def switch(before: Scaled, after: Scaled, loci: dme.Loci | None = None, size: int = N) -> dme.Model:
    """A sudden change of forces, from equilibrium."""
    return dme.Model(scaled(after, size), dme.Equilibrium(scaled(before, size)), loci)


def reversal(selection: float, mutation: float, size: int = N) -> dme.Model:
    return switch((-selection, 0, mutation), (selection, 0, mutation), size=size)


def attempt(model: dme.Model, method: Any, horizon: float) -> dme.Prediction | str:
    """The checked prediction up to `horizon` × 2N generations, or why there is none."""
    times = 2 * float(model.forces.population_size) * np.r_[0, np.geomspace(1e-3, horizon, 200)]
    try:
        with warnings.catch_warnings(action="ignore", category=dme.ApproximationWarning):
            return dme.predict(model, times, method=method)
    except dme.SolveError:
        return "fails"
    except ValueError:
        return "refuses"


def scenarios() -> list[Scenario]:
    before, after = (-1, 4, 0.5), (1, 0, 0.1)
    first, rare = switch((-1, 0, 2), after), scaled((2, 0, 1e-4))
    architectures = {
        "uniform effects": dme.Loci.from_distribution(stats.uniform(0, 2), 100, classes=8),
        "exponential effects": dme.Loci.from_distribution(stats.expon(), 100, classes=8),
        "95 × 0.01 and 5 × 19.81": dme.Loci([0.01, 19.81], [95, 5]),
    }
    return [
        Scenario("Example 1: Nβ −1→1, 4Nμ 2→0.1", first),
        Scenario(
            "Example 1, following z̄, U and V only", first, {"observables": ["trait_mean", "U", "V"]}
        ),
        Scenario("Example 2: Nβ −1→1, Nh 4→0, 4Nμ 0.5→0.1", switch(before, after)),
        Scenario("Example 2 reversed", switch(after, before)),
        Scenario("Example 2 with Nβ −4→4", switch((-4, 4, 0.5), (4, 0, 0.1))),
        Scenario("Example 2 with Nβ −20→20", switch((-20, 4, 0.5), (20, 0, 0.1))),
        *(
            Scenario(f"Nβ −{s}→{s} at 4Nμ = {m}", reversal(s, m))
            for s, m in ((4, 0.25), (1, 0.1), (1, 0.01), (4, 0.01))
        ),
        Scenario("Nβ 0→10 at 4Nμ = 0.05", switch((0, 0, 0.05), (10, 0, 0.05))),
        Scenario("Nβ 0→1 and Nh 0→10 at 4Nμ = 0.1", switch((0, 0, 0.1), (1, 10, 0.1))),
        *(
            Scenario(f"Nβ = 2, 4Nμ = 1e-4, from `{name}`", dme.Model(rare, start), horizon=4)
            for name, start in {
                "Averages(0.1, 0.18 * 100 / 101)": dme.Averages(0.1, 0.18 * 100 / 101),
                "Frequency(0.1)": dme.Frequency(0.1),
            }.items()
        ),
        *(
            Scenario(f"Example 3, {name}, {how}", switch(before, after, loci), options)
            for name, loci in architectures.items()
            for how, options in (("pooled", None), ("per class", {"per_class": True}))
        ),
    ]


def percent(value: float) -> str:
    return f"{value:.1f}" if value < 9.95 else f"{value:.0f}"


def cell(result: dme.Prediction | str) -> str:
    """The errors in the trait mean and in heterozygosity, in bold if `predict` warns of one."""
    if isinstance(result, str):
        return result
    if result.errors is None:
        return "unchecked"
    errors = (100 * result.errors[name] for name in ("trait_mean", "heterozygosity"))
    return " / ".join(f"**{percent(e)}**" if e > 5 else percent(e) for e in errors)


def print_table() -> None:
    print("| Scenario | General | Smooth |\n|---|---|---|")
    for name, model, options, horizon in scenarios():
        methods = (kind(**(options or {})) for kind in (dme.GeneralMaxEnt, dme.SmoothMaxEnt))
        cells = (cell(attempt(model, method, horizon)) for method in methods)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    finer = attempt(reversal(1, 0.01), dme.GeneralMaxEnt(epsilon=1e-4), 60)
    print(f"| Nβ −1→1 at 4Nμ = 0.01, with ε = 1e-4 | {cell(finer)} | has no ε |")


def measure(panel: Panel, selection: float, mutation: float) -> float | str:
    """The percent error, followed until rare mutation has had time to act."""
    result = attempt(reversal(selection, mutation, panel.size), panel.method, max(60, 6 / mutation))
    if isinstance(result, str):
        return result
    if result.error is None or result.errors is None:
        return "unchecked"
    return 100 * (result.errors[panel.quantity] if panel.quantity else result.error)


def draw_panel(axes: Axes, panel: Panel) -> AxesImage:
    errors = np.full((len(MUTATION), len(SELECTION)), np.nan)
    for row, column in np.ndindex(errors.shape):
        error = measure(panel, SELECTION[column], MUTATION[row])
        if isinstance(error, str):
            text = {"fails": "×", "refuses": "–", "unchecked": "?"}[error]
        else:
            errors[row, column], text = error, percent(error)
        axes.text(column, row, text, ha="center", va="center", fontsize=9)
    axes.set_xticks(range(len(SELECTION)), [f"{x:g}" for x in SELECTION])
    axes.set_yticks(range(len(MUTATION)), [f"{x:g}" for x in MUTATION])
    axes.set(title=panel.title, xlabel="Nβ", ylabel="4Nμ")
    axes.label_outer()
    colours = ListedColormap(COLOURS).with_extremes(bad="0.85")
    norm = BoundaryNorm(BANDS, len(COLOURS))
    return axes.imshow(errors, cmap=colours, norm=norm, origin="lower", aspect="auto")


def draw_map() -> None:
    panels = [
        Panel("general", "general"),
        Panel("general, ε = 1e-4", dme.GeneralMaxEnt(epsilon=1e-4)),
        Panel("smooth", "smooth"),
        Panel("adaptive", "adaptive"),
        Panel("continuous", "continuous"),
        Panel("continuous, pinned", dme.ContinuousMaxEnt(pinned=True)),
        Panel("wright-fisher, N = 100", "wright-fisher", size=100),
        Panel("two-state", "two-state"),
        Panel("two-state, trait mean only", "two-state", quantity="trait_mean"),
    ]
    figure = Figure(figsize=(11, 10.5), layout="constrained")
    grid = figure.subplots(3, 3)
    images = [draw_panel(axes, panel) for axes, panel in zip(grid.flat, panels, strict=True)]
    figure.colorbar(images[0], ax=grid, ticks=BANDS[:-1], format="%g%%", shrink=0.6, pad=0.01)
    figure.suptitle(
        "Percent error against the exact diffusion, after selection reverses from −Nβ to Nβ\n"
        "×  the solve fails        –  the method refuses the model"
    )
    IMAGE.parent.mkdir(exist_ok=True)
    figure.savefig(IMAGE, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure each method against the exact diffusion.")
    parser.add_argument("part", nargs="?", choices=("table", "map"))
    part = parser.parse_args().part
    if part != "map":
        print_table()
    if part != "table":
        draw_map()
