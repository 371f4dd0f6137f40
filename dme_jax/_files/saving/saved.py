"""`save` and `load`, for models, fits and sweeps. Nothing is pickled."""

import json
import re
from pathlib import Path
from typing import Any

from ..._inference.results.result import Fit
from ..._sweeps.store import KIND, create_whole, open_store
from ..models.model_file import read_model, write_model
from ..saved_data import first_text, read_json
from ..text import FilePath, error_context
from ..writing import atomic_write
from .saved_fit import fit_from_dict, fit_to_dict

_TOML = re.compile(rb"^[\w. ]+=", re.MULTILINE)


def save(result: Any, path: FilePath) -> None:
    """Write a `Fit` as JSON, a sweep as a new Zarr folder, or a `Model` as TOML.

    The file is written whole or not at all. A model that holds a function of your own is refused.

    Args:
        result: A `Fit`, the result of `sweep`, a `Model` or a dictionary of lines.
        path: The file, or for a sweep the folder.
    """
    if isinstance(result, Fit):
        text = json.dumps(fit_to_dict(result), indent=1, allow_nan=False)
        with atomic_write(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8", newline="\n")
    elif getattr(result, "attrs", {}).get("format") == KIND:
        _save_sweep(result, Path(path).expanduser())
    else:
        write_model(result, path)


def _save_sweep(dataset: Any, path: Path) -> None:
    if path.exists():
        raise ValueError(f"{path} exists, and is left as it is. Give a new name.")
    # It may have been cut or changed since it was computed, so no sweep may resume from it.
    attributes = {name: x for name, x in dataset.attrs.items() if name != "fingerprint"}
    plain = dataset.drop_encoding().drop_attrs(deep=False).assign_attrs(attributes)
    create_whole(path, lambda draft: plain.to_zarr(draft, mode="w", consolidated=False))


def load(path: FilePath) -> Any:
    """Read back a `Fit`, a sweep or a `Model`, whichever the file holds.

    Args:
        path: The file or the folder that `save` or `sweep` wrote, in any released format.
    """
    if Path(path).expanduser().is_dir():
        return open_store(Path(path).expanduser())
    with error_context(path):
        if (start := first_text(path)).startswith(b"{"):
            return fit_from_dict(read_json(path))
        # `save` writes a model as TOML, whatever the file is called.
        if start and Path(path).suffix.lower() == ".json" and not _TOML.search(start):
            raise ValueError("This is not a saved fit. Give a file that save() or dme fit wrote.")
    return read_model(path)
