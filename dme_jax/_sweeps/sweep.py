"""`sweep`: one model over many values of its numbers."""

import contextlib
import hashlib
import json
import math
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .. import __version__
from .._batches.runner import Progress
from .._batches.workers import on_workers
from .._errors import ApproximationWarning, unknown_name
from .._methods.interface import Method
from .._methods.maxent.closure import Closure
from .._methods.registry import as_method, method_to_dict
from .._methods.survey import sample
from .._model.document import model_to_dict
from .._model.model import Model
from .._model.numbers import Numbers, as_times, require_float64
from .._model.parameters import require_complete, slots
from .._model.template import fill
from .._prediction.error import TOLERATED
from .._prediction.result import MEANS
from .kernel import EFFECTIVE, Job
from .members import Members
from .store import FORMAT_VERSION, KIND, Memory, Schema, Store
from .template import Template

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    model: Model,
    times: Any,
    grid: Any,
    *,
    method: str | Method = "general",
    check: bool = True,
    keep: str | Sequence[str] | None = None,
    store: str | os.PathLike | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> "xr.Dataset":
    """Predict for every member of a grid, or of a list of points.

    Args:
        model: The model that the members vary.
        times: The generations to keep.
        grid: A list of values for each name, to try every combination. Or a list of dictionaries,
            or a DataFrame, for single points. Names are as in `Fit.parameters`, such as
            `selection`, `selection.at[0]` or `start.mutation`, or else `epsilon`, or those of
            `Forces.scaled`.
        method: As in `predict`.
        check: Measure each member's error against the exact diffusion, and warn once if any is
            above 5%.
        keep: The quantities to keep. The default is `trait_mean`, `genetic_variance`, `frequency`
            and `heterozygosity`. A method may also offer `U`, `V` and `effective_selection` and
            the like.
        store: A Zarr folder to write to. Running the same sweep again goes on where it stopped.
        client: A `dask.distributed` client. By default every local device is used.
        progress: Called with the members done and their total.

    Returns:
        A dimension for each name (or one, `point`), and then `time`. A member that failed is NaN,
        with `ok` false and its `cause`. The check adds `error` as in `Prediction`, and
        `variance_error` for the genetic variance.
    """
    require_float64()
    require_complete(model)
    method, times, members = as_method(method), as_times(times), Members.of(grid)
    template = Template.of(method, model, list(members.columns))
    kept = _kept(keep, template, members)
    job = Job.of(template, members, times, kept, bool(check))

    singles: dict[str, Any] = {"ok": False, "cause": ""}
    if check:
        singles |= {"error": np.nan, "variance_error": np.nan}
        singles |= {"past_limits": False} if template.model.is_stabilizing else {}
    attributes = _attributes(model, method, times, members, [*kept, *singles])
    attributes["reduction_error"] = template.reduction_error
    schema = Schema(members, times, kept, singles, attributes)
    output = Memory(schema) if store is None else Store(schema, store)

    wanted = [block for block in members.blocks(times.size) if not output.has(block)]
    done = members.size - sum(math.prod(s.stop - s.start for s in block) for block in wanted)
    for block, columns in on_workers(
        job, ((block, members.values(block)) for block in wanted), client
    ):
        output.write(block, columns)
        done += columns["ok"].size
        if progress is not None:
            progress(done, members.size)
    dataset = output.dataset()
    message = _doubts(dataset, method) if check else ""
    if message:
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    return dataset


def _kept(keep: Any, template: Template, members: Members) -> tuple[str, ...]:
    method, model = fill(template[:2], members.sample(1)[0])
    offered = [*MEANS, *["U", "V"] * method.has_observables]
    if (
        isinstance(method, Closure)
        and not method.per_class
        and len(method.groups(model).scales) == 1
    ):
        offered += EFFECTIVE
    names = (keep,) if isinstance(keep, str) else tuple(dict.fromkeys(keep or MEANS))
    for name in names:
        if name not in offered:
            raise unknown_name(f"quantity of the {method.name} method:", name, offered)
    return names


def _attributes(
    model: Model, method: Method, times: Numbers, members: Members, variables: list[str]
) -> dict[str, Any]:
    """What the result says of itself. Sweeps that compute the same have one fingerprint."""
    described = json.dumps(method_to_dict(method))
    digest = hashlib.sha256(repr((described, variables, members.is_grid, members.shape)).encode())
    arrays = [(slot.name, slot.value) for slot in slots(model) if eqx.is_array_like(slot.value)]
    arrays += [("times", times), *members.columns.items()]
    # The numbers alone do not tell a ramp from a spline, or one function from another.
    curves = {name: f(np.linspace(0, 1, 65)) for name, f in model.selected.items()}
    curves |= sample(model.forces, float(times.max()))[1]
    arrays += [(name, np.float32(heights)) for name, heights in curves.items()]
    for name, values in arrays:
        digest.update(name.encode() + np.asarray(values, dtype="<f8").tobytes())
    attributes = {
        "format": KIND,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "method": described,
        "fingerprint": digest.hexdigest(),
    }
    with contextlib.suppress(ValueError):  # A user's function has no stored form.
        attributes["model"] = json.dumps(model_to_dict(model))
    return attributes


def _doubts(dataset: "xr.Dataset", method: Method) -> str:
    ok, doubts = dataset["ok"].to_numpy(), []
    errors = np.maximum(dataset["error"].to_numpy(), dataset["variance_error"].to_numpy())
    large, unknown = errors > TOLERATED, ok & np.isnan(errors)
    if large.any() and not method.exact:
        doubts.append(
            f"In {large.sum()} of {ok.size} members the {method.name} method is off from the exact "
            f"diffusion by more than {TOLERATED:.0%}, and at worst by {np.nanmax(errors):.0%}. See "
            '`error` and `variance_error`, or use method="diffusion".'
        )
    if unknown.any() and not method.exact:
        doubts.append(
            f"The error of {unknown.sum()} members is unknown: the exact diffusion failed."
        )
    if "past_limits" in dataset and (past := int(dataset["past_limits"].sum())):
        doubts.append(
            f"{past} of {ok.size} members are past the limits of the closure for stabilising "
            "selection. See `past_limits`, and use simulate() for those."
        )
    return " ".join(doubts)
