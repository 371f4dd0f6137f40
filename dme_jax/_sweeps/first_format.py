"""Recognising a sweep in a store of format 1.

That format's fingerprint misses the kind of a schedule and the formula of a function, so the stored
model, or some of the results, are compared as well.
"""

import hashlib
import json
from typing import Any

import equinox as eqx
import numpy as np

from .._batches.runner import Outcomes, gather
from .._methods.survey import sample
from .._model.model import Model
from .._model.unknowns.parameters import leaves_of
from .jobs import SweepJob
from .store import Schema, Store

_TOLERANCE = 1e-4  # Of a series' range, which is a few times the solvers' own.


def _fingerprint(model: Model, schema: Schema) -> str:
    """The fingerprint exactly as format 1 computes it."""
    members, variables = schema.members, [*schema.series, *schema.scalars]
    described = (schema.attributes["method"], variables, members.is_grid, members.shape)
    digest = hashlib.sha256(repr(described).encode())
    arrays = [(str(x.path), x.value) for x in leaves_of(model) if eqx.is_array_like(x.value)]
    arrays += [("times", schema.times), *members.columns.items()]
    curves = {name: f(np.linspace(0, 1, 65)) for name, f in model.selected.items()}
    curves |= sample(model.forces, float(schema.times.max()), in_jax=True)[1]
    arrays += [(name, np.float32(heights)) for name, heights in curves.items()]
    for name, values in arrays:
        digest.update(name.encode() + np.asarray(values, dtype="<f8").tobytes())
    return digest.hexdigest()


def _document(attributes: dict[str, Any]) -> dict[str, Any] | None:
    """The model, in a form that does not depend on the version of the model format."""
    if "model" not in attributes:
        return None
    return {"loci": {"effects": [1.0]}} | json.loads(attributes["model"]) | {"format_version": None}


def _agree(stored: Outcomes, fresh: Outcomes, names: tuple[str, ...]) -> bool:
    for name in names:
        finite = stored[name][np.isfinite(stored[name])]
        margin = _TOLERANCE * np.ptp(finite) if finite.size else 0.0
        if not np.allclose(stored[name], fresh[name], rtol=1e-8, atol=margin, equal_nan=True):
            return False
    return bool((stored["ok"] == fresh["ok"]).all())


def is_same_sweep(store: Store, model: Model, job: SweepJob, client: Any) -> bool:
    """Whether the store holds this sweep.

    If it has no stored model, its first and last finished blocks are solved again and compared.
    """
    schema, document = store.schema, _document(store.attributes)
    if store.attributes.get("fingerprint") != _fingerprint(model, schema):
        return False
    if document != _document(schema.attributes):
        return False
    if document is not None:
        return True
    finished = list(filter(store.has, schema.members.regions(schema.times.size)))
    for region in finished[:1] + finished[1:][-1:]:
        values: Any = schema.members.values(region)
        fresh = gather(job, values, len(values), fetch=np.asarray, client=client)  # pyright: ignore[reportArgumentType]
        if not _agree(store.read(region), fresh, schema.series):
            return False
    return True
