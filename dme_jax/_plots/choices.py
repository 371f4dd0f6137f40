"""What a user may choose for a figure: its panels, the axes to draw in, and the trait's scale."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import unknown_name, wrong

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .curves import Curve

Names = str | Sequence[str] | None
_BASES = {"e": math.e, "2": 2.0, "10": 10.0}


def choose(kind: str, names: Sequence[str], wanted: Any, separator: str = ".") -> list[int]:
    """The places of the `wanted` names, in that order, or all places if it is None.

    A name that is not itself listed stands for all that continue it after the `separator`.
    """
    if wanted is None:
        return list(range(len(names)))
    listed = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else [*wanted]
    if not listed:
        raise wrong(f"{kind}s", wanted, f"at least one of: {', '.join(dict.fromkeys(names))}")
    places = []
    for one in map(str, listed):
        found = [i for i, name in enumerate(names) if name == one]
        found = found or [i for i, name in enumerate(names) if name.startswith(one + separator)]
        if not found:
            raise unknown_name(kind, one, dict.fromkeys(names))
        places += found
    return list(dict.fromkeys(places))


def choose_lines(names: Sequence[str], wanted: Names) -> list[str]:
    """The `wanted` lines. The name of a treatment stands for its replicates, such as big/0."""
    if wanted is not None and not any(names):
        raise ValueError("`lines` chooses among several, but there is one series. Leave it out.")
    return [names[i] for i in choose("line", names, wanted, "/")]


class Canvas(NamedTuple):
    """Where to draw. Nothing outside the axes is touched, unless the figure `is_new`."""

    figure: "Figure"
    axes: list["Axes"]
    is_new: bool

    @classmethod
    def given(cls, ax: Any, names: Sequence[str]) -> "Canvas":
        """The user's axes, of which there must be one for each of the panels in `names`."""
        from matplotlib.axes import Axes

        axes = list(np.asarray(ax, dtype=object).flat)
        if not all(isinstance(one, Axes) for one in axes):
            raise wrong("ax", ax, "matplotlib's Axes or a list of them, as from plt.subplots()")
        if len(axes) != len(names):
            counts = {name: names.count(name) for name in names}
            listed = ", ".join(name + f" ({n} of them)" * (n > 1) for name, n in counts.items())
            advice = ", or choose what to draw" * (len(names) > 1)
            raise ValueError(
                f"ax holds {len(axes)} axes, but the panels are: {listed}. Give "
                f"{len(names)}{advice}."
            )
        return cls(axes[0].figure.figure, axes, False)

    @classmethod
    def of(
        cls, ax: Any, names: Sequence[str], size: tuple[float, float], **layout: Any
    ) -> "Canvas":
        """Those `given`, or else the panels side by side in a new figure."""
        import matplotlib.pyplot as plt

        if ax is not None:
            return cls.given(ax, names)
        figure, axes = plt.subplots(
            1, len(names), squeeze=False, figsize=size, layout="constrained", **layout
        )
        return cls(figure, list(axes.flat), True)

    @classmethod
    def grid(
        cls, ax: Any, names: Sequence[str], most_columns: int, size: tuple[float, float]
    ) -> "Canvas":
        """Those `given`, or else a new figure with rows of panels, each of this `size`."""
        import matplotlib.pyplot as plt

        if ax is not None:
            return cls.given(ax, names)
        columns = min(most_columns, len(names))
        rows = math.ceil(len(names) / columns)
        inches = max(size[0] * columns, 6), max(size[1] * rows, 3.4)
        figure = plt.figure(figsize=inches, layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
        return cls(figure, axes, True)

    def legend(self, handles: Sequence[Any], labels: Sequence[str]) -> None:
        """Above a new figure, or else inside the first axes."""
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if self.is_new:
            self.figure.legend(handles, labels, loc="outside upper center", ncols=3, **style)
        elif handles:
            self.axes[0].legend(handles, labels, **style)

    def caption(self, text: str) -> None:
        """Beneath a new figure, or else as the title on the right of the first axes."""
        if text and self.is_new:
            width = int(15 * self.figure.get_figwidth())
            self.figure.supxlabel(textwrap.fill(text, width), fontsize="small")
        elif text:
            self.axes[0].set_title(textwrap.fill(text, 48), loc="right", style="italic", size=7)


class OriginalScale(NamedTuple):
    """The scale that a trait had before its logarithm was taken. With no `base`, the model's."""

    base: str = ""

    @classmethod
    def of(cls, given: Any, known: Iterable[str] = ()) -> "OriginalScale":
        """From the argument `original_scale`, and the bases with which the data were read."""
        bases = set(known) or {""}
        if given is None or (isinstance(given, bool | np.bool_) and not given):
            return cls()
        if len(bases) > 1:
            raise ValueError("The lines were read with different values of `log`. Give them one.")
        read = bases.pop()
        if isinstance(given, bool | np.bool_):
            if not read:
                raise ValueError(
                    "original_scale is True, but no reader is known to have taken a logarithm. If "
                    'the trait is one, give its base: original_scale="e", 2 or 10.'
                )
            return cls(read)
        base = next((k for k, x in _BASES.items() if str(given) in (k, str(x))), None)
        if base is None:
            raise wrong("original_scale", given, 'True, or the base of the logarithm: "e", 2 or 10')
        if read and read != base:
            raise wrong("original_scale", given, f"True, since the data were read with log={read}")
        return cls(base)

    def values(self, values: Any) -> Any:
        if not self.base:
            return values
        return np.exp((np.asarray(values) * math.log(_BASES[self.base])).clip(-690, 690))

    def curve(self, curve: "Curve") -> "Curve":
        band = None if curve.band is None else tuple(self.values(end) for end in curve.band)
        return curve._replace(y=self.values(curve.y), band=band)

    def label(self, label: str) -> str:
        """Such as "oil" for a reader's "log10 oil", and otherwise "10^(trait mean)"."""
        prefix = f"log{self.base.removeprefix('e')} "
        if not self.base or label.startswith(prefix):
            return label.removeprefix(prefix) if self.base else label
        return f"exp({label})" if self.base == "e" else f"{self.base}^({label})"
