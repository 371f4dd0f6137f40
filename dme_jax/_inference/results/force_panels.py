"""The panels of the forces, beneath a fit's data. A force that lines share is drawn once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._model.forces import IDLE, PAIRED
from ..._model.genetics.traits import dotted_key, split_key, trait_key
from ..._model.random_forces import RANDOM_PARTS
from ..._model.unknowns.paths import path_of_key
from ..._model.unknowns.template import parameters_of
from ..._plots.curves import Curve, Panel
from ..._plots.stack import PanelRow
from ..optimise.coordinates import Mask, Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .forecast import force_band, force_label, force_paths
from .line_panels import MOST_TOGETHER, LineSpan, arrange_panels, group_name
from .uncertainty import NORMAL_QUANTILE

_POINTS = 401
_PATH_POINTS = 128  # Of a random force, beside the observed times.
_COLUMNS = ("estimate", "lower", "upper")
_NOT_DRAWN = ("measured", "overlapping", *RANDOM_PARTS)

Heights = Float[np.ndarray, "3 times"]  # The estimate, and the ends of its band.


class _History(NamedTuple):
    """One history of a force, and the lines that have it."""

    heights: Heights
    parameters: frozenset[int]
    spans: list[LineSpan]
    is_random: bool = False


def _random_paths(
    state: tuple[Objective, Vector, Matrix], spans: Sequence[LineSpan], times: np.ndarray
) -> dict[tuple[str, str], Heights]:
    """Each observed line's random forces given the data, by line and key."""
    objective, wanted = state[0], {}
    for line, first, last, *_ in spans:
        observed = objective.spec.observations.get(line)
        if observed is not None and objective.unknowns.models[line].forces.keys_with("variance"):
            wanted[line] = np.union1d(np.linspace(first, last, _PATH_POINTS), observed.times)
    tables = force_paths(*state, wanted, NORMAL_QUANTILE) if wanted else {}
    return {
        key: np.array([np.interp(times, table["time"], table[column]) for column in _COLUMNS])
        for key, table in tables.items()
    }


def _histories(
    state: tuple[Objective, Vector, Matrix],
    spans: Sequence[LineSpan],
    name: str,
    times: np.ndarray,
    paths: Mapping[tuple[str, str], Heights],
) -> list[_History]:
    forces, histories = [], []
    for span in spans:
        own = state[0].unknowns.models[span.name].forces
        force, kind = own.on_trait(name), split_key(name)[0]
        if force is None and own.on_individuals and kind in IDLE:  # It has another kind.
            force = np.asarray(IDLE[kind])
        if force is None:
            continue
        if (span.name, name) in paths:
            forces.append(None)
            histories.append(_History(paths[span.name, name], parameters_of(force), [span], True))
            continue
        known = (i for i, other in enumerate(forces) if eqx.tree_equal(force, other))
        if (i := next(known, None)) is not None:
            histories[i].spans.append(span)
            continue
        if callable(force) or parameters_of(force):
            with np.errstate(all="ignore"):
                table = force_band(*state, span.name, name, times, NORMAL_QUANTILE)
            heights = np.array([table[column] for column in _COLUMNS])
        else:
            heights = np.full((3, times.size), float(getattr(force, "fixed", force)))
        if kind in ("selection.width", "selection.scored"):
            heights[:, heights[0] == IDLE[kind]] = np.nan  # Their idle values stand for none.
        forces.append(force)
        histories.append(_History(heights, parameters_of(force), [span]))
    return histories


def _in_spans(spans: Sequence[LineSpan], times: np.ndarray) -> Mask:
    """Which times lie within any of these lines. A line's last time is left out."""
    return np.any([(times >= one.first) & (times < one.last) for one in spans], axis=0)


def _merge_equal(histories: list[_History], times: np.ndarray) -> list[_History]:
    """Merge the histories that are equal while their lines last, however they were written."""
    merged: list[_History] = []
    for history in histories:
        for other in merged:
            own = _in_spans(history.spans + other.spans, times)
            ours, theirs = history.heights[:, own], other.heights[:, own]
            # The path of a shared force is found for each line, to within rounding.
            slack = 1e-3 * np.nanmax(abs(ours), initial=0) * history.is_random
            if np.allclose(ours, theirs, 1e-9, slack, equal_nan=True):
                other.spans.extend(history.spans)
                break
        else:
            merged.append(history)
    return merged


def _visible_values(history: _History, times: np.ndarray) -> np.ndarray:
    estimates = history.heights[0, _in_spans(history.spans, times)]
    return estimates[~np.isnan(estimates)]


def _is_informative(histories: list[_History], times: np.ndarray) -> bool:
    """Whether a force is fitted, changes, or differs between lines."""
    values = np.concatenate([_visible_values(history, times) for history in histories])
    fitted = any(history.parameters for history in histories)
    return bool(np.isfinite(values).any() and (fitted or np.unique(values).size > 1))


def _curve(history: _History, times: np.ndarray, colour: int | None) -> Curve:
    during = _in_spans(history.spans, times)
    estimate, lower, upper = np.where(
        during & np.isfinite(history.heights[0]), history.heights, np.nan
    )
    has_band = history.parameters or history.is_random
    return Curve(times, estimate, band=(lower, upper) if has_band else None, colour=colour)


def _row(
    key: str, histories: list[_History], times: np.ndarray, lines: int, undetermined: Mask
) -> PanelRow:
    names = [group_name([span.name for span in one.spans]) for one in histories]
    if len(set(names)) < len(names):
        names = [group_name([x.name for x in one.spans], by_stem=False) for one in histories]
    captions = []
    if any(undetermined[list(history.parameters)].any() for history in histories):
        captions.append("not fully determined by the data")
    if any(np.isinf(_visible_values(history, times)).any() for history in histories):
        captions.append("infinite where it is not drawn")
    warning, name = "; ".join(captions), dotted_key(key)
    row = PanelRow(force_label(key), [], minor=True, ratio=True, warning=warning, name=name)

    colours = [{span.colour for span in one.spans} - {None} for one in histories]
    curves = [
        _curve(history, times, min(own) if len(own) == 1 else None)  # pyright: ignore[reportArgumentType]
        for history, own in zip(histories, colours, strict=True)
    ]
    many = len(histories) > MOST_TOGETHER
    constant = all(np.unique(_visible_values(history, times)).size == 1 for history in histories)
    # The bands of several constants would hide one another, so those stand side by side.
    together = len({span.first for history in histories for span in history.spans}) == 1
    fitted = sum(bool(history.parameters) for history in histories)
    if constant and (many or (together and fitted > 1)):
        points = []
        for i, (history, curve) in enumerate(zip(histories, curves, strict=True)):
            estimate, lower, upper = history.heights[:, _in_spans(history.spans, times)][:, :1]
            points.append(Curve([i], estimate, None, "points", (lower, upper), curve.colour))
        return row._replace(panels=[Panel("", points)], names=names)
    if not many and len({curve.colour for curve in curves}) < len(curves):
        unused = max(max(own, default=0) for own in colours) + 1  # pyright: ignore
        curves = [curve._replace(colour=unused + i) for i, curve in enumerate(curves)]
    if len(histories) == 1 and lines > 1:
        whose = "all lines" if len(histories[0].spans) == lines else names[0]
        return row._replace(panels=[Panel("", [curves[0]._replace(label=whose)])])
    by_name = {own: [curve] for own, curve in zip(names, curves, strict=True)}
    return row._replace(panels=arrange_panels(by_name, apart=many))


def _where_optimum_acts(
    histories: dict[str, list[_History]], key: str, place: int, times: np.ndarray
) -> list[_History]:
    """Each line's optimum, masked at the times when no selection acts towards it."""
    acts, kinds = {}, ("stabilizing", "selection.width")
    own = (trait_key(kind, split_key(key)[1]) for kind in kinds)
    for name in (*kinds, *own, trait_key(PAIRED, f"{place},{place}")):
        for history in histories.get(name, []):
            for span in history.spans:
                acts[span] = acts.get(span, False) | (history.heights[0] > 0)
    return [
        history._replace(heights=np.where(acts[span], history.heights, np.nan), spans=[span])
        for history in histories.get(key, [])
        for span in history.spans
        if (acts[span] & _in_spans([span], times)).any()
    ]


def force_rows(
    state: tuple[Objective, Vector, Matrix], spans: Sequence[LineSpan], undetermined: Mask
) -> tuple[list[PanelRow], list[LineSpan]]:
    """A row of panels for each force that is fitted, changes or differs between lines.

    Args:
        state: The objective, the estimates' coordinates and their covariance.
        spans: The lines.
        undetermined: Which parameters the data do not determine.

    Returns:
        The rows, and the lines. If those are too many for a colour each, the ones under the same
        forces have one colour.
    """
    times = np.linspace(0, max(span.last for span in spans) * (1 - 1e-9), _POINTS)
    models = state[0].unknowns.models
    names = dict.fromkeys(name for one in spans for name in models[one.name].forces.named)
    if all(model.forces.back_mutation is None for model in state[0].spec.models.values()):
        del names["back_mutation"]
    names = [name for name in names if {*path_of_key(name).within}.isdisjoint(_NOT_DRAWN)]
    places = {trait: i for i, trait in enumerate(state[0].spec.traits)}
    names.sort(key=lambda name: places.get(split_key(name)[1], -1))
    paths = _random_paths(state, spans, times)
    found = {name: _histories(state, spans, name, times, paths) for name in names}
    for place, key in enumerate(trait_key("optimum", trait) for trait in state[0].spec.traits):
        found[key] = _where_optimum_acts(found, key, place, times)
    found = {name: _merge_equal(own, times) for name, own in found.items() if own}
    found = {name: own for name, own in found.items() if _is_informative(own, times)}

    if sum(span.colour is not None for span in spans) > MOST_TOGETHER:
        few = [c for own in found.values() if len(own) <= MOST_TOGETHER for c in own]
        kinds = {one: tuple(one in history.spans for history in few) for one in spans}
        distinct = list(dict.fromkeys(kinds.values()))
        spans = [one._replace(colour=distinct.index(kinds[one])) for one in spans]
        coloured = {span.name: span for span in spans}
        for history in (history for own in found.values() for history in own):
            history.spans[:] = [coloured[span.name] for span in history.spans]
    rows = [_row(key, own, times, len(spans), undetermined) for key, own in found.items()]
    return sorted(rows, key=lambda row: bool(row.names)), list(spans)
