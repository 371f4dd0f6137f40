"""The data in a saved fit, as strict JSON and back. A model may be fitted to them again."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import require_version
from .._model.data.observations import Labels, Observations, labels_of, with_labels
from .._model.data.spectrum import Spectrum
from .._model.genetics.traits import by_name
from .text import MEGABYTE, FilePath, first_bytes, read_text

_MAX_BYTES = 256 * MEGABYTE
FORMAT_VERSION = 3
KIND = "dme-jax fit"
_OPTIONAL = (
    "sample_sizes",
    "reads",
    "pool_size",
    "genotype_likelihoods",
    "differentials",
    "variance_changes",
    "source_frequency",
    "source_sample_size",
)


def to_plain(values: Any) -> Any:
    """Numbers as nested lists. JSON has no NaN or infinity, so those are text."""
    if isinstance(values, dict):
        return {name: to_plain(x) for name, x in values.items()}
    if np.ndim(values) and np.isfinite(values).all():
        return np.asarray(values, dtype=float).tolist()
    if np.ndim(values):
        return [to_plain(x) for x in np.asarray(values)]
    return float(values) if math.isfinite(values) else str(float(values))


def from_plain(values: Any) -> Any:
    if isinstance(values, dict):
        return {name: from_plain(x) for name, x in values.items()}
    return np.array(values, dtype=object).astype(float)


def _observations_to_dict(one: Observations) -> dict[str, Any]:
    arrays = {"times": one.times, **by_name(one.quantities), "replicates": one.replicates}
    arrays |= {name: x for name in _OPTIONAL if (x := getattr(one, name)) is not None}
    # `Observations` works these out again, and refuses them beside what they follow from.
    if one.genotype_likelihoods is not None:
        del arrays["frequency"], arrays["sample_sizes"]
    elif one.reads is not None:
        del arrays["sample_sizes"]
    errors = {name: to_plain(x) for name, x in one.standard_errors.items()}
    tables: dict[str, Any] = {"standard_errors": errors, "labels": labels_of(one)._asdict()}
    tables |= {"independent_copies": True} if one.independent_copies else {}
    if one.error_correlations:
        tables["error_correlations"] = [
            [*pair, to_plain(x)] for pair, x in one.error_correlations.items()
        ]
    return {name: to_plain(x) for name, x in arrays.items()} | tables


def _observations_from_dict(node: dict[str, Any]) -> Observations:
    tables, labels = (
        ("standard_errors", "labels", "error_correlations", "independent_copies"),
        Labels(**node.get("labels", {})),
    )
    labels = labels._replace(quantities=tuple((a, b) for a, b in labels.quantities))
    arrays: Any = {name: from_plain(x) for name, x in node.items() if name not in tables}
    errors = {name: from_plain(x) for name, x in node["standard_errors"].items()}
    arrays["independent_copies"] = node.get("independent_copies", False)
    if "error_correlations" in node:
        arrays["error_correlations"] = {
            (a, b): from_plain(x) for a, b, x in node["error_correlations"]
        }
    return with_labels(Observations(**arrays, standard_errors=errors), labels)


def _spectrum_to_dict(one: Spectrum) -> dict[str, Any]:
    return vars(one) | {"counts": to_plain(one.counts)}


def _spectrum_from_dict(node: dict[str, Any]) -> Spectrum:
    return Spectrum(**node | {"counts": from_plain(node["counts"])})


def data_to_dict(
    series: Mapping[str, Observations], spectra: Mapping[str, Sequence[Spectrum]]
) -> dict[str, Any]:
    return {
        "observations": {name: _observations_to_dict(x) for name, x in series.items()},
        "spectra": {name: list(map(_spectrum_to_dict, x)) for name, x in spectra.items()},
    }


def data_from_dict(node: dict[str, Any]) -> Any:
    """The data as `fit` takes them. A single series was saved with no name."""
    lines: dict[str, Any] = {k: _observations_from_dict(x) for k, x in node["observations"].items()}
    lines |= {k: list(map(_spectrum_from_dict, x)) for k, x in node.get("spectra", {}).items()}
    return lines.get("", lines)


def first_text(path: FilePath) -> bytes:
    """The start of a file, after any byte-order mark and white space."""
    return first_bytes(path).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")


def is_saved_fit(source: Any) -> bool:
    """Whether a reader's source, which may be a DataFrame, is the path of a saved fit."""
    if not isinstance(source, str | os.PathLike):
        return False
    start = first_text(source).replace(b"\0", b"")
    return start.startswith(b"{") and f'"{KIND}"'.encode() in start


def read_json(path: FilePath) -> Any:
    try:
        return json.loads(read_text(path, _MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"This is not whole JSON ({error}). Use an unedited copy.") from None


@contextlib.contextmanager
def opening(node: Any) -> Iterator[None]:
    """Check a saved fit's kind and version, and report any damage that reading it then meets."""
    if not isinstance(node, dict) or node.get("format") != KIND:
        raise ValueError(
            "This is not a saved fit. Give a file that save() or dme fit --save wrote."
        )
    require_version(node.get("format_version"), FORMAT_VERSION)
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"The saved fit is damaged ({type(error).__name__}: {error}). Use an unedited copy."
        ) from error


def read_saved_data(path: FilePath) -> Any:
    with opening(node := read_json(path)):
        return data_from_dict(node)
