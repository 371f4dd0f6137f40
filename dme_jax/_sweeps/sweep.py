"""`sweep`: one model over many values of its numbers."""

import contextlib
import itertools
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from .._batches.runner import run
from .._batches.workers import hardware_of
from .._errors import ApproximationWarning, is_refusal, unknown_name
from .._methods.interface import Method
from .._methods.maxent.closure import Closure
from .._methods.registry import as_method, common_method, describe_method
from .._model.genetics.reduction import reduction_warnings
from .._model.model import Model, explicit
from .._model.numbers import Numbers, as_times, as_whole, require_float64
from .._model.quantities import LOGARITHMS, STANDARD, additional_readouts
from .._model.unknowns.parameters import complete_lines, require_complete
from .._model.unknowns.template import fill
from .._model.written.document import model_to_dict
from .._prediction.class_error import distribution_error
from .._prediction.result import MEANS
from .._progress import Progress, show_progress
from .chunks import Chunks
from .diagnostics import warning_of
from .fingerprint import fingerprint, joint_fingerprint
from .first_format import is_same_sweep
from .jobs import LinesJob, SweepJob
from .kernel import EFFECTIVE, trait_axes
from .members import Members
from .store import FORMAT_VERSION, KIND, Memory, Schema, Store, lock_store
from .template import Template
from .validity import require_valid

if TYPE_CHECKING:
    import xarray as xr

_PRECISIONS = ("double", "single")
_SAMPLED = 100
_MOST_ROUNDING = 1e-3
_BLOCK_IN_MEMORY = 512  # Smaller than a store's, so that the cores finish together.


def sweep(
    model: Model | Mapping[str, Model],
    times: Any,
    grid: Any,
    *,
    method: str | Method = "general",
    check: bool = True,
    keep: str | Sequence[str] | None = None,
    store: str | os.PathLike | None = None,
    client: Any = None,
    progress: Progress | None = None,
    precision: str = "double",
    chunk_size: int | None = None,
) -> "xr.Dataset":
    """Predict for every member of a grid, or of a list of points.

    Args:
        model: The model that the members vary, or a dictionary of lines.
        times: The generations to keep.
        grid: A list of values for each name, to try every combination. Or a list of dictionaries,
            or a DataFrame, for single points. Names are as in `Fit.parameters`, such as
            `selection`, `selection.at[0]` or `start.mutation`, or else `epsilon`, or those of
            `Forces.scaled`. A name applies to every line that has it, and `LINE.name` to one.
            Several traits have names such as `selection.gland` and `start.additive[0,1]`.
        method: As in `predict`.
        check: Measure each member's error against the exact diffusion, and warn once if any is
            above 5%.
        keep: The quantities to keep. The default is `trait_mean`, `genetic_variance`, `frequency`
            and `heterozygosity`, or the first two for infinitely many loci. A method may also offer
            `U`, `V` and `effective_selection` and the like.
        store: A Zarr folder to write to. Running the same sweep again goes on where it stopped.
        client: A `dask.distributed` client. By default every local device is used.
        progress: Called with the members done and their total.
        precision: "single" does the bulk of the arithmetic in float32, which suits most GPUs. Its
            error in a sample of the members is the attribute `rounding_error`.
        chunk_size: How many members a device solves at once. The default suits its memory. It
            changes no result beyond rounding, so a store resumes with any.

    Returns:
        A dimension for each name (or one, `point`), then `line` if there are lines, and then
        `time`. A member that failed is NaN, with `ok` false and its `cause`. The check adds `error`
        as in `Prediction`, and `variance_error` for the genetic variance. The adaptive method adds
        `order_error`. A model's `traits` add the dimension `trait`, and for G `other_trait` too.
    """
    require_float64()
    if precision not in _PRECISIONS:
        raise unknown_name("precision", precision, _PRECISIONS)
    chunk_size = None if chunk_size is None else as_whole("chunk_size", chunk_size)
    several = isinstance(model, Mapping)
    if isinstance(model, Mapping):
        lines = complete_lines(model)
    else:
        require_complete(model)
        lines = {"": model}
    method, times, members = as_method(method), as_times(times), Members.of(grid)
    templates = Template.of_lines(method, lines, list(members.columns))
    method = common_method(method, (template.model for template in templates.values()))
    kept = _series_to_keep(keep, list(templates.values()), members)
    single = precision == "single"
    width = times.size * max(len(one.model.trait_names) for one in templates.values()) ** 2
    chunks = Chunks(hardware_of(client), members.size, width, chunk_size)
    jobs = [
        SweepJob.of(one, members, times, kept, bool(check), single, chunks)
        for one in templates.values()
    ]
    job = LinesJob(tuple(jobs)) if several else jobs[0]

    variables = [*kept, *job.scalars, *["rounding_error"] * single]
    digests = {
        name: fingerprint(lines[name], method, template, times, members, variables)
        for name, template in templates.items()
    }
    attributes = _attributes(lines if several else model, method) | {
        "fingerprint": joint_fingerprint(digests) if several else digests[""],
        "reduction_error": max(_reduction_error(one, members, times) for one in templates.values()),
    }
    if single:
        attributes["rounding_error"] = max(one.rounding_error for one in jobs)
        _warn_of_rounding(attributes["rounding_error"])
    schema = Schema(members, times, kept, job.scalars, attributes, tuple(lines) if several else ())
    if traits := jobs[0].template.model.traits:
        axes = tuple(len(trait_axes(name, jobs[0].template.model)) for name in kept)
        schema = schema._replace(traits=traits, trait_axes=axes)
    blocks = members.blocks(schema.width, _BLOCK_IN_MEMORY if store is None else None)
    with lock_store(store), show_progress("Sweeping", progress) as report:
        output = Memory(schema) if store is None else _own_store(schema, store, model, job, client)
        run(job, blocks, output, client=client, progress=report, together=job.chunk_size)
    dataset = output.dataset()
    if message := warning_of(dataset, method.name):
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    return dataset


def _reduction_error(template: Template, members: Members, times: Numbers) -> float:
    """The error of a line's classes of loci. A distribution's is from a sample of the members."""
    if template.model.loci.distribution is None:
        return template.reduction_error
    error = 0.0
    for values in template.per_generation(members.sample(_SAMPLED)):
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):  # It may be out of range.
            require_valid(fill(template.ancestors, values))
            error = max(error, distribution_error(fill(template.model, values), times))
    for message in reduction_warnings(error, template.model.loci):
        warnings.warn(message, ApproximationWarning, stacklevel=4)
    return error


def _warn_of_rounding(error: float) -> None:
    if error > _MOST_ROUNDING:
        message = (
            f"Single precision moves a sample of the members by up to {error:.1%}. Use "
            'precision="double".'
        )
        warnings.warn(message, ApproximationWarning, stacklevel=3)


def _available_series(template: Template, members: Members) -> list[str]:
    if template.model.is_infinitesimal:
        return [quantity.name for quantity in STANDARD if quantity.of_trait]
    method, model = fill(template[:2], template.per_generation(members.sample(1))[0])
    offered = [*MEANS, *additional_readouts()]
    offered += [quantity.name for quantity in LOGARITHMS if method.has_observables]
    if isinstance(method, Closure) and not method.per_class:
        with np.errstate(all="ignore"):  # This member may be out of range.
            offered += EFFECTIVE * (len(method.groups(explicit(model)).shares) == 1)
    return offered


def _series_to_keep(keep: Any, templates: list[Template], members: Members) -> tuple[str, ...]:
    """The checked names in `keep`, or by default the means that every line has."""
    offers = [
        (template.method.name, _available_series(template, members)) for template in templates
    ]
    default = [name for name in MEANS if all(name in offered for _, offered in offers)]
    names = (keep,) if isinstance(keep, str) else tuple(dict.fromkeys(keep or default))
    for name, (method, offered) in itertools.product(names, offers):
        if name not in offered:
            raise unknown_name(f"quantity of the {method} method:", name, offered)
    return names


def _own_store(
    schema: Schema, path: Any, model: Any, job: SweepJob | LinesJob, client: Any
) -> Store:
    """A new store, or one that holds this very sweep."""
    store = Store(schema, path)
    if store.attributes["format_version"] == 1:
        is_own = (
            isinstance(job, SweepJob)
            and not job.solver.plan.single
            and is_same_sweep(store, model, job, client)
        )
    else:
        is_own = store.attributes.get("fingerprint") == schema.attributes["fingerprint"]
    if not is_own:
        raise ValueError(
            f"{store.path} holds a different sweep, and is left as it is. The model, times, "
            "grid and options must all be the same to resume it. Otherwise give another path."
        )
    return store


def _attributes(model: Model | Mapping[str, Model], method: Method) -> dict[str, Any]:
    """The result's metadata: the versions, the method and the model."""
    attributes = {
        "format": KIND,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "method": describe_method(method),
    }
    try:
        attributes["model"] = json.dumps(model_to_dict(model))
    except ValueError as error:  # A user's function has no stored form.
        if not is_refusal(error):
            raise
    return attributes
