"""demes models, as a history of population size."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..._errors import unknown_name
from ..._model.schedules import Ramp, Steps
from ..plain import as_number, as_typed
from ..text import MEGABYTE, FilePath, error_context, read_text

MAX_BYTES = MEGABYTE
MAX_NODES = 200_000
MAX_DEPTH = 50

# A Ramp cannot jump, so it makes a sudden change within this many generations.
_JUMP = 1e-6
# Knots this far apart in log size follow a straight line to 0.02² / 8 = 5e-5 of its height.
_LOG_SPACING = 0.02


class Demography(NamedTuple):
    """The sizes of one population, with time running forwards in generations.

    Attributes:
        population_size: The size from time 0 on, for `Forces`.
        ancestral_size: The size before time 0, for the `Equilibrium` start.
        present: The generation that is the model's present.
    """

    population_size: float | Steps | Ramp
    ancestral_size: float
    present: float


class _Epoch(NamedTuple):
    """An epoch between two ages, in generations before the present."""

    oldest: float
    youngest: float
    first_size: float
    last_size: float
    is_linear: bool


def read_demes(
    source: FilePath | Any,
    *,
    deme: str | None = None,
    generations_ago: float | None = None,
    ignore_migration: bool = False,
) -> Demography:
    """The history of one population in a demes model, followed back through its ancestors.

    Args:
        source: The path of a YAML or JSON file, or a `demes.Graph`.
        deme: The population's name. It is needed if the model has several.
        generations_ago: When time 0 is. The default, and the latest that is allowed, is the end
            of the oldest, endless epoch.
        ignore_migration: Take the sizes although migrants enter the population. Any inflow can
            then be given as a `Migration`.
    """
    import demes

    as_typed("ignore_migration", ignore_migration, bool, "true or false")
    is_graph = isinstance(source, demes.Graph)
    with error_context("" if is_graph else source):
        graph = (source if is_graph else _load(read_text(source, MAX_BYTES))).in_generations()
        lineage = _lineage(graph, deme)
        epochs = [epoch for member in reversed(lineage) for epoch in _epochs(*member)]
        history = _history(epochs, generations_ago)
        for member, youngest in () if ignore_migration else lineage:
            _require_closed(graph, member.name, youngest, history.present)
        return history


def _load(text: str) -> Any:
    import demes

    try:
        _require_small(text)
        return demes.loads(text)
    except Exception as error:  # demes and its YAML parser raise errors of many types.
        reason = " ".join(str(error).split())[:300]
        raise ValueError(
            f"This is not a valid demes model ({reason}). Correct it so that demes.load reads it."
        ) from None


def _require_small(text: str) -> None:
    """Refuse YAML whose aliases expand to something huge, without expanding them."""
    from ruamel.yaml import YAML, events

    total, sizes, opened = 0, {}, []
    for event in YAML(typ="safe").parse(text):
        is_alias = isinstance(event, events.AliasEvent)
        total += sizes.get(event.anchor, 1) if is_alias else 1
        if isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, total))
            sizes[event.anchor] = math.inf  # An alias inside its own anchor never ends.
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = total - before
        if total > MAX_NODES or len(opened) > MAX_DEPTH:
            raise ValueError(f"it unfolds to over {MAX_NODES:,} values or {MAX_DEPTH} levels")


def _lineage(graph: Any, name: str | None) -> list[tuple[Any, float]]:
    """The deme and its ancestors, each with the age at which the lineage leaves it."""
    names = [deme.name for deme in graph.demes]
    if name is None and len(names) > 1:
        raise ValueError(f"The model has the demes {', '.join(names)}. Choose one with `deme`.")
    if name is not None and name not in names:
        raise unknown_name("deme", name, names)
    deme = graph[name or names[0]]
    lineage = [(deme, deme.end_time)]
    while deme.ancestors:
        if len(deme.ancestors) > 1:
            raise ValueError(
                f"Deme {deme.name} is a mixture of {' and '.join(deme.ancestors)}, so it has no "
                "one history of size. Choose a deme with a single line of ancestors."
            )
        deme, youngest = graph[deme.ancestors[0]], deme.start_time
        lineage.append((deme, youngest))
    return lineage


def _require_closed(graph: Any, name: str, youngest: float, start: float) -> None:
    """Raise if migrants enter the deme before the age `youngest`."""
    sources = _sources(graph, name, youngest)
    if not sources:
        return
    sizes_alone = "Set ignore_migration to take the sizes alone"
    if sources[1:]:
        raise ValueError(
            f"Migrants enter {name} from {' and '.join(sources)}, and several sources are not "
            f"supported. {sizes_alone}."
        )
    if name in _sources(graph, sources[0], youngest):
        raise ValueError(
            f"Migrants enter {name} from {sources[0]}, and leave for it too. Exchange in both "
            f"directions is not supported. {sizes_alone}."
        )
    raise ValueError(
        f"Migrants enter {name} from {sources[0]}, but a demes model does not hold that source's "
        f"allele frequencies. {sizes_alone}, and give Forces migration=Migration("
        f"{_inflow_arguments(graph, name, youngest, start)}, frequency=...), or a model file the "
        "same under [forces.migration]."
    )


def _inflows(graph: Any, name: str, youngest: float) -> tuple[list[Any], list[Any]]:
    """The migrations and the pulses into a deme before the age `youngest`."""
    steady = [x for x in graph.migrations if x.rate > 0 and x.start_time > youngest]
    pulses = [x for x in graph.pulses if x.time >= youngest]
    return [x for x in steady if x.dest == name], [x for x in pulses if x.dest == name]


def _sources(graph: Any, name: str, youngest: float) -> list[str]:
    steady, pulses = _inflows(graph, name, youngest)
    return sorted({*(x.source for x in steady), *(one for x in pulses for one in x.sources)})


def _inflow_arguments(graph: Any, name: str, youngest: float, start: float) -> str:
    """The inflow as arguments of `Migration`, on the clock whose time 0 is at the age `start`."""
    steady, pulses = _inflows(graph, name, youngest)
    edges = {start - age for x in steady for age in (x.start_time, x.end_time)}
    at = sorted(time for time in edges if 0 < time < start)
    ages = [start - (first + last) / 2 for first, last in itertools.pairwise((0, *at, start))]
    rates = [sum(x.rate for x in steady if x.start_time > age >= x.end_time) for age in ages]

    def listed(numbers: list[Any]) -> str:
        return ", ".join(f"{x:g}" for x in numbers)

    rate = f"Steps([{listed(rates)}], at=[{listed(at)}])" if at else f"{rates[0]:g}"
    shares = [f"{start - x.time:g}: {x.proportions[0]:g}" for x in pulses if x.time <= start]
    return rate + f", pulses={{{', '.join(shares)}}}" * bool(shares)


def _epochs(deme: Any, youngest: float) -> list[_Epoch]:
    epochs = []
    for epoch in deme.epochs:
        if epoch.start_time <= youngest:
            break
        if epoch.selfing_rate or epoch.cloning_rate:
            raise ValueError(
                f"Deme {deme.name} has selfing or cloning. Remove those rates, and give effective "
                "sizes. For selfing at the rate σ, divide each size by 1 + F, and give the model "
                "inbreeding=F, where F = σ/(2 − σ). Clones are not supported."
            )
        end, is_linear = max(epoch.end_time, youngest), epoch.size_function == "linear"
        epochs.append(_Epoch(epoch.start_time, end, epoch.start_size, deme.size_at(end), is_linear))
    return epochs


def _history(epochs: list[_Epoch], generations_ago: float | None) -> Demography:
    ancestral, *later = epochs
    start = ancestral.youngest
    if generations_ago is not None:
        start = as_number("generations_ago", generations_ago)
        if not ancestral.youngest <= start < math.inf:
            raise ValueError(
                f"generations_ago is {start:g}, but the oldest epoch ends {ancestral.youngest:g} "
                "generations ago, and only that one is at equilibrium. Give that number or more."
            )
    if start > ancestral.youngest or not later:
        later.insert(0, ancestral._replace(oldest=start))
    return Demography(_schedule(later, start), float(ancestral.first_size), float(start))


def _schedule(epochs: list[_Epoch], start: float) -> float | Steps | Ramp:
    changing = [epoch for epoch in epochs if epoch.first_size != epoch.last_size]
    if not changing:
        sizes = [float(epoch.first_size) for epoch in epochs]
        return Steps(sizes, [start - e.oldest for e in epochs[1:]]) if sizes[1:] else sizes[0]
    log = not all(epoch.is_linear for epoch in changing)
    knots = [(start - epochs[0].oldest, epochs[0].first_size), *_knots(epochs[0], start, log)]
    for before, epoch in itertools.pairwise(epochs):
        following = _knots(epoch, start, log)
        if epoch.first_size != before.last_size:
            time = start - epoch.oldest
            gap = max(min(_JUMP, (following[0][0] - time) / 1000), math.ulp(time))
            knots.append((time + gap, epoch.first_size))
        knots += following
    times, sizes = zip(*knots, strict=True)
    return Ramp(sizes, times, log=log)


def _knots(epoch: _Epoch, start: float, log: bool) -> list[tuple[float, float]]:
    """The (time, size) pairs after the epoch's beginning, up to its end."""
    first, last = epoch.first_size, epoch.last_size
    inner = []
    if log and epoch.is_linear:
        count = math.ceil(abs(math.log(last / first)) / _LOG_SPACING)
        sizes = np.geomspace(first, last, count + 1)[1:-1]
        ages = epoch.oldest + (sizes - first) / (last - first) * (epoch.youngest - epoch.oldest)
        inner = list(zip((start - ages).tolist(), sizes.tolist(), strict=True))
    return [*inner, (start - epoch.youngest, last)]
