"""The forces beneath a fit's data. One that several lines share is drawn once."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._model.forces import IDLE, PAIRED
from ..._model.genetics.traits import keyed, unkeyed
from ..._model.unknowns.free import Value
from ..._model.unknowns.paths import path_of_key
from ..._model.unknowns.template import is_parameter_index
from ..._plots.curves import Curve, Panel
from ..._plots.stack import Tier
from ..optimise.coordinates import Mask, Vector
from ..optimise.objective import Objective
from ..optimise.scoring import Matrix
from .forecast import force_band, force_label, is_wandering
from .strands import MOST_TOGETHER, Strand, arranged, name_together
from .uncertainty import NORMAL_QUANTILE

_POINTS = 401

Heights = Float[np.ndarray, "3 times"]  # The estimate, and the ends of its band.


class _Course(NamedTuple):
    """One history of a force, and the lines that have it."""

    heights: Heights
    parameters: frozenset[int]
    strands: list[Strand]


def _parameters(force: Value) -> frozenset[int]:
    blanks = filter(is_parameter_index, jax.tree.leaves(force, is_leaf=is_parameter_index))
    return frozenset(i for blank in blanks for i in np.ravel(blank.index).tolist() if i >= 0)


def _courses(
    state: tuple[Objective, Vector, Matrix], strands: Sequence[Strand], name: str, times: np.ndarray
) -> list[_Course]:
    forces, courses = [], []
    for strand in strands:
        own = state[0].unknowns.models[strand.name].forces
        force, kind = own.on_trait(name), unkeyed(name)[0]
        if force is None and own.on_individuals and kind in IDLE:  # It has another kind.
            force = np.asarray(IDLE[kind])
        if force is None:
            continue
        known = (i for i, other in enumerate(forces) if eqx.tree_equal(force, other))
        if (i := next(known, None)) is not None:
            courses[i].strands.append(strand)
            continue
        if callable(force) or _parameters(force):
            with np.errstate(all="ignore"):
                table = force_band(*state, strand.name, name, times, NORMAL_QUANTILE)
            heights = np.array([table[column] for column in ("estimate", "lower", "upper")])
        else:
            heights = np.full((3, times.size), float(getattr(force, "fixed", force)))
        if kind in ("selection.width", "selection.scored"):
            heights[:, heights[0] == IDLE[kind]] = np.nan  # Their idle values stand for none.
        forces.append(force)
        courses.append(_Course(heights, _parameters(force), [strand]))
    return courses


def _during(strands: Sequence[Strand], times: np.ndarray) -> Mask:
    """A value that would take over only at a line's last time never acts on it."""
    spans = [(times >= one.first) & (times < one.last) for one in strands]
    return np.any(spans, axis=0)


def _merged(courses: list[_Course], times: np.ndarray) -> list[_Course]:
    """With those made one that agree while their lines last, however they were written."""
    merged: list[_Course] = []
    for course in courses:
        for other in merged:
            own = _during(course.strands + other.strands, times)
            if np.allclose(course.heights[:, own], other.heights[:, own], 1e-9, 0, equal_nan=True):
                other.strands.extend(course.strands)
                break
        else:
            merged.append(course)
    return merged


def _shown(course: _Course, times: np.ndarray) -> np.ndarray:
    estimates = course.heights[0, _during(course.strands, times)]
    return estimates[~np.isnan(estimates)]


def _is_telling(courses: list[_Course], times: np.ndarray) -> bool:
    """Whether a force is fitted, changes, or differs between lines."""
    values = np.concatenate([_shown(course, times) for course in courses])
    fitted = any(course.parameters for course in courses)
    return bool(np.isfinite(values).any() and (fitted or np.unique(values).size > 1))


def _curve(course: _Course, times: np.ndarray, colour: int | None) -> Curve:
    during = _during(course.strands, times)
    estimate, lower, upper = np.where(
        during & np.isfinite(course.heights[0]), course.heights, np.nan
    )
    return Curve(times, estimate, band=(lower, upper) if course.parameters else None, colour=colour)


def _tier(label: str, courses: list[_Course], times: np.ndarray, lines: int, loose: Mask) -> Tier:
    names = [name_together([strand.name for strand in one.strands]) for one in courses]
    if len(set(names)) < len(names):
        names = [name_together([x.name for x in one.strands], by_stem=False) for one in courses]
    remarks = []
    if any(loose[list(course.parameters)].any() for course in courses):
        remarks.append("not fully determined by the data")
    if any(np.isinf(_shown(course, times)).any() for course in courses):
        remarks.append("infinite where it is not drawn")
    tier = Tier(label, [], minor=True, ratio=True, remark="; ".join(remarks))

    colours = [{strand.colour for strand in one.strands} - {None} for one in courses]
    curves = [
        _curve(course, times, min(own) if len(own) == 1 else None)  # pyright: ignore[reportArgumentType]
        for course, own in zip(courses, colours, strict=True)
    ]
    many = len(courses) > MOST_TOGETHER
    constant = all(np.unique(_shown(course, times)).size == 1 for course in courses)
    # The bands of several constants would hide one another, so those stand side by side.
    together = len({strand.first for course in courses for strand in course.strands}) == 1
    fitted = sum(bool(course.parameters) for course in courses)
    if constant and (many or (together and fitted > 1)):
        points = []
        for i, (course, curve) in enumerate(zip(courses, curves, strict=True)):
            estimate, lower, upper = course.heights[:, _during(course.strands, times)][:, :1]
            points.append(Curve([i], estimate, None, "points", (lower, upper), curve.colour))
        return tier._replace(panels=[Panel("", points)], names=names)
    if not many and len({curve.colour for curve in curves}) < len(curves):
        spare = max(max(own, default=0) for own in colours) + 1  # pyright: ignore
        curves = [curve._replace(colour=spare + i) for i, curve in enumerate(curves)]
    if len(courses) == 1 and lines > 1:
        whose = "all lines" if len(courses[0].strands) == lines else names[0]
        return tier._replace(panels=[Panel("", [curves[0]._replace(label=whose)])])
    by_name = {own: [curve] for own, curve in zip(names, curves, strict=True)}
    return tier._replace(panels=arranged(by_name, apart=many))


def _where_optimum_acts(
    courses: dict[str, list[_Course]], key: str, place: int, times: np.ndarray
) -> list[_Course]:
    """The optimum of each line alone, left out while nothing pulls towards it."""
    pulls, kinds = {}, ("stabilizing", "selection.width")
    own = (keyed(kind, unkeyed(key)[1]) for kind in kinds)
    for name in (*kinds, *own, keyed(PAIRED, f"{place},{place}")):
        for course in courses.get(name, []):
            for strand in course.strands:
                pulls[strand] = pulls.get(strand, False) | (course.heights[0] > 0)
    return [
        _Course(np.where(pulls[strand], course.heights, np.nan), course.parameters, [strand])
        for course in courses.get(key, [])
        for strand in course.strands
        if (pulls[strand] & _during([strand], times)).any()
    ]


def force_tiers(
    state: tuple[Objective, Vector, Matrix], strands: Sequence[Strand], loose: Mask
) -> tuple[list[Tier], list[Strand]]:
    """A tier for each force that is fitted, changes or differs between lines, with its 95% band.

    Args:
        state: The objective, the estimates' coordinates and their covariance.
        strands: The lines.
        loose: Which parameters the data do not determine.

    Returns:
        The tiers, and the lines. If those are too many for a colour each, the ones under the same
        forces have one colour.
    """
    times = np.linspace(0, max(strand.last for strand in strands) * (1 - 1e-9), _POINTS)
    models = state[0].unknowns.models
    names = dict.fromkeys(name for one in strands for name in models[one.name].forces.named)
    if all(model.forces.back_mutation is None for model in state[0].spec.models.values()):
        del names["back_mutation"]
    names = [name for name in names if path_of_key(name).within != ("measured",)]
    places = {trait: i for i, trait in enumerate(state[0].spec.traits)}
    names.sort(key=lambda name: places.get(unkeyed(name)[1], -1))
    found = {name: _courses(state, strands, name, times) for name in names}
    for place, key in enumerate(keyed("optimum", trait) for trait in state[0].spec.traits):
        found[key] = _where_optimum_acts(found, key, place, times)
    found = {name: _merged(own, times) for name, own in found.items() if own}
    found = {name: own for name, own in found.items() if _is_telling(own, times)}

    if len(state[0].spec.observations) > MOST_TOGETHER:
        few = [c for own in found.values() if len(own) <= MOST_TOGETHER for c in own]
        kinds = {one: tuple(one in course.strands for course in few) for one in strands}
        distinct = list(dict.fromkeys(kinds.values()))
        strands = [one._replace(colour=distinct.index(kinds[one])) for one in strands]
        coloured = {strand.name: strand for strand in strands}
        for course in (course for own in found.values() for course in own):
            course.strands[:] = [coloured[strand.name] for strand in course.strands]
    tiers = []
    for name, own in found.items():
        wanders = any(is_wandering(model.forces, name) for model in models.values())
        label = force_label(name) + " at the start" * wanders
        tiers.append(_tier(label, own, times, len(strands), loose))
    return sorted(tiers, key=lambda tier: bool(tier.names)), list(strands)
