"""A folder that keeps a scan's finished blocks, so that it can resume."""

import contextlib
import json
import os
import secrets
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._batches.runner import Outcomes
from ..._batches.storing import exclusive_lock, is_full, write_failure
from ..._errors import require_version

FORMAT_VERSION = 1
_KIND, _HEADER, _LOCK = "dme-jax scan", "scan.json", ".lock"
_TEXTS = ("note", "doubt")


def _refusal(folder: Path, what: str) -> ValueError:
    return ValueError(f"The store {folder} holds {what}. Give another folder, or remove that one.")


def _replace(path: Path, write: Callable[[Any], Any]) -> None:
    """Write a file atomically, so that a killed process leaves it whole or absent."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("wb") as file:
            write(file)
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise write_failure(path.parent, "scan", error) from error


def _unusable(folder: Path, error: OSError) -> ValueError:
    if is_full(error):
        return write_failure(folder, "scan", error)
    return ValueError(f"The store {folder} cannot be used ({error}). Name a folder.")


@contextlib.contextmanager
def open_store(
    store: str | os.PathLike, fingerprint: str, seed: int | None
) -> Iterator[tuple[Path, int]]:
    """Lock the folder, and give it with its seed. `fingerprint` digests the models and options."""
    folder = Path(store).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unusable(folder, error) from error
    with exclusive_lock(folder, folder / _LOCK, "scan"):
        yield folder, _own_seed(folder, fingerprint, seed)


def has_fingerprint(store: str | os.PathLike, fingerprint: str) -> bool:
    """Whether the folder holds a scan of these models and options."""
    try:
        header = json.loads((Path(store).expanduser() / _HEADER).read_bytes())
    except (OSError, ValueError):  # Opening the store names any fault.
        return False
    return isinstance(header, dict) and header.get("question") == fingerprint


def _own_seed(folder: Path, fingerprint: str, seed: int | None) -> int:
    """The seed in the store's header. A new store gets a header, and an old one's must match."""
    try:
        names = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
        header = json.loads((folder / _HEADER).read_bytes()) if _HEADER in names else None
    except OSError as error:
        raise _unusable(folder, error) from error
    except (UnicodeDecodeError, json.JSONDecodeError) as error:
        raise _refusal(folder, f"a {_HEADER} that is damaged ({error})") from error
    if not names:
        seed = int(np.random.default_rng().integers(10**9)) if seed is None else seed
        header = {"format": _KIND, "format_version": FORMAT_VERSION, "question": fingerprint}
        header |= {"seed": seed}
        _replace(folder / _HEADER, lambda file: file.write(json.dumps(header).encode()))
    if not isinstance(header, dict) or header.get("format") != _KIND:
        raise _refusal(folder, "files that are not a scan's")
    require_version(header.get("format_version"), FORMAT_VERSION)
    if header.get("question") != fingerprint or seed not in (None, header.get("seed")):
        raise _refusal(folder, "a scan with another model, null model, option, seed or length")
    return int(header["seed"])


class BlockStore(dict[str, Outcomes]):
    """Outcomes by the name of their block, in memory and in any folder.

    `digest` gives the digest of a block's data from its name. A stored block must match it.
    """

    def __init__(self, folder: Path | None, digest: Callable[[str], str]) -> None:
        super().__init__()
        self._folder, self._digest = folder, digest

    def has(self, key: str) -> bool:
        if self._folder is None:
            return False
        try:
            # NumPy would leave a damaged file open, and Windows replaces no open file.
            with (self._folder / f"{key}.npz").open("rb") as file:
                found = dict(np.load(file))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # It is computed again.
            return False
        if found.pop("digest") != self._digest(key):
            raise _refusal(self._folder, "a scan of other data")
        for name in _TEXTS:
            found[name] = found.pop(f"{name}_texts").astype(object)[found[name]]
        self[key] = found | {"fallback": np.full(len(found["note"]), "", dtype=object)}
        return True

    def write(self, key: str, outcomes: Outcomes) -> None:
        self[key] = outcomes
        if self._folder is None:
            return
        arrays: dict[str, Any] = outcomes | {"digest": self._digest(key)}
        del arrays["fallback"]  # It tells only why this run was slow.
        for name in _TEXTS:
            texts, arrays[name] = np.unique(outcomes[name], return_inverse=True)
            arrays[f"{name}_texts"] = texts.astype(str)
        _replace(self._folder / f"{key}.npz", lambda file: np.savez(file, **arrays))
