"""A folder that keeps a scan's finished blocks, so that it can resume."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._batches.runner import Outcomes
from ..._errors import require_version

FORMAT_VERSION = 1
_KIND, _HEADER = "dme-jax scan", "scan.json"
_TEXTS = ("note", "doubt")


def _refusal(folder: Path, what: str) -> ValueError:
    return ValueError(f"The store {folder} holds {what}. Give another folder, or remove that one.")


def _replace(path: Path, write: Callable[[Any], Any]) -> None:
    """A kill leaves the file whole, or absent."""
    draft = path.with_name(f".{path.name}.part")
    with draft.open("wb") as file:
        write(file)
    draft.replace(path)


def opened(store: str | os.PathLike, question: str, seed: int | None) -> tuple[Path, int]:
    """The folder, and the seed of the scan that it holds. `question` is a digest of the rest."""
    folder = Path(store).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / _HEADER).exists():
            if any(not path.name.startswith(".") for path in folder.iterdir()):
                raise _refusal(folder, "files that are not a scan's")
            seed = int(np.random.default_rng().integers(10**9)) if seed is None else seed
            header = {"format": _KIND, "format_version": FORMAT_VERSION, "question": question}
            _replace(
                folder / _HEADER, lambda f: f.write(json.dumps(header | {"seed": seed}).encode())
            )
        header = json.loads((folder / _HEADER).read_bytes())
    except (OSError, UnicodeDecodeError, json.JSONDecodeError) as error:
        raise ValueError(f"The store {folder} cannot be used ({error}). Name a folder.") from error
    if not isinstance(header, dict) or header.get("format") != _KIND:
        raise _refusal(folder, "files that are not a scan's")
    require_version(header.get("format_version"), FORMAT_VERSION)
    if header.get("question") != question or seed not in (None, header.get("seed")):
        raise _refusal(folder, "a scan with another model, null model, option, seed or length")
    return folder, int(header["seed"])


class Kept(dict[str, Outcomes]):
    """Outcomes by the name of their block, in memory and in any folder.

    `digest` gives that of a block's data, which a stored block must match.
    """

    def __init__(self, folder: Path | None, digest: Callable[[str], str]) -> None:
        super().__init__()
        self._folder, self._digest = folder, digest

    def has(self, key: str) -> bool:
        if self._folder is None:
            return False
        try:
            with np.load(self._folder / f"{key}.npz") as file:
                found = dict(file)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # It is computed again.
            return False
        if found.pop("digest") != self._digest(key):
            raise _refusal(self._folder, "a scan of other data")
        for name in _TEXTS:
            found[name] = found.pop(f"{name}_texts").astype(object)[found[name]]
        self[key] = found
        return True

    def write(self, key: str, outcomes: Outcomes) -> None:
        self[key] = outcomes
        if self._folder is None:
            return
        arrays: dict[str, Any] = outcomes | {"digest": self._digest(key)}
        for name in _TEXTS:
            texts, arrays[name] = np.unique(outcomes[name], return_inverse=True)
            arrays[f"{name}_texts"] = texts.astype(str)
        _replace(self._folder / f"{key}.npz", lambda file: np.savez(file, **arrays))
