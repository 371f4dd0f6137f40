"""The lines of a fit as a figure shows them: their spans, colours, panels and names."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._model.data.observations import Observations
from ..._model.lines import split_time
from ..._model.model import Model
from ..._model.starts import Branch
from ..._plots.curves import Curve, Panel

MOST_TOGETHER = 5  # More lines than this get small panels of their own.
_MOST_PANELS = 30


class LineSpan(NamedTuple):
    """A line, with its first and last generation. An unobserved ancestor has no colour."""

    name: str
    first: float
    last: float
    colour: int | None


def spans_of(
    models: Mapping[str, Model], observations: Mapping[str, Observations]
) -> list[LineSpan]:
    """Each observed line from its split to its last value or branch, then the other ancestors."""
    ends = {name: float(one.times.max()) for name, one in observations.items()}
    for model in models.values():
        if isinstance(model.start, Branch):
            parent = model.start.line
            ends[parent] = max(ends.get(parent, 0.0), float(split_time(model)))
    spans = []
    for i, (name, last) in enumerate(ends.items()):
        first = float(split_time(models[name]))
        if name in observations:
            spans.append(LineSpan(name, first, max(first, last), i))
        elif last > first:
            spans.append(LineSpan(name, first, last, None))
    return spans


def group_name(names: Sequence[str], *, by_stem: bool = True) -> str:
    """A short name for several lines, such as "big (10 lines)" for big/0 to big/9."""
    if len(names) == 1 or len(", ".join(names)) <= 24:
        return ", ".join(names)
    columns = itertools.takewhile(lambda x: len(set(x)) == 1, zip(*names, strict=False))
    stem = "".join(x[0] for x in columns).rstrip("0123456789").rstrip("/_-.#: ")
    listed = f"{names[0]} and {len(names) - 1} more"
    return f"{stem} ({len(names)} lines)" if by_stem and len(stem) > 1 else listed


def arrange_panels(curves: Mapping[str, Sequence[Curve]], *, apart: bool) -> list[Panel]:
    """The curves of each name: in one panel with a legend, or `apart` in small titled ones."""
    names = list(curves)
    if not apart and len(names) == 1:
        return [Panel("", curves[names[0]])]
    if not apart or len(names) == 1:
        return [Panel("", [c._replace(label=name) for name in names for c in curves[name]])]
    each = math.ceil(len(names) / _MOST_PANELS)
    panels = []
    for some in (names[i : i + each] for i in range(0, len(names), each)):
        own = [
            curve._replace(colour=i) if each > 1 else curve
            for i, name in enumerate(some)
            for curve in curves[name]
        ]
        panels.append(Panel(f"{some[0]} to {some[-1]}" if len(some) > 2 else ", ".join(some), own))
    return panels
