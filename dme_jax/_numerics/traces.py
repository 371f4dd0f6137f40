"""Traced programs, kept on disk by `jax.export`.

JAX finds a compiled program in its cache only after tracing and lowering it again, which takes a
third of a command's second run. Here a program is found from its function and arguments instead.
That holds only while no code changes within a process, so only the command line turns it on.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import io
import os
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

_PACKAGE = Path(__file__).parents[1]
# All the libraries whose code a trace may run.
_LIBRARIES = (
    "diffrax",
    "equinox",
    "jax",
    "jaxlib",
    "lineax",
    "numpy",
    "optax",
    "optimistix",
    "scipy",
)
_KNOWN = {_PACKAGE.name, *_LIBRARIES, *sys.stdlib_module_names}
_DIGEST_SIZE = hashlib.sha256().digest_size
_LIFETIME = 30 * 24 * 3600  # In seconds. No trace serves another version, so they would pile up.

_folder: Path | None = None


def keep_traces_in(folder: str | Path | None) -> None:
    """Keep the programs that are traced from now on in a folder that nobody else can write to."""
    global _folder
    _folder = None if folder is None else Path(folder)
    if _folder:
        _code_digest()  # Of the source as it is now, and not after some later edit.


@functools.cache
def _code_digest() -> bytes:
    """It changes with the package's source, and with the version of Python or of a library."""
    versions = sys.version, *map(importlib.metadata.version, _LIBRARIES)
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


class _KnownCodePickler(pickle.Pickler):
    """It refuses a user's function or class, whose name would stay the same after an edit."""

    def reducer_override(self, obj: Any) -> Any:
        named = obj if inspect.isclass(obj) or inspect.isroutine(obj) else type(obj)
        if (getattr(named, "__module__", None) or "").partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{named} is not part of the package or its libraries.")
        return NotImplemented


def _pickled(value: Any) -> bytes:
    _KnownCodePickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _path(folder: Path, function: Callable, arguments: tuple) -> Path:
    """The file for a call, named after everything that its trace can depend on."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [(repr(jax.typeof(x)),) if eqx.is_array(x) else x for x in leaves]
    settings = {name: x for name, x in os.environ.items() if name.startswith("EQX_")}
    settings |= jax.config.values | {"backend": jax.default_backend()}
    place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
    call = _pickled((place, structure, leaves, repr(sorted(settings.items()))))
    return folder / f"{hashlib.sha256(_code_digest() + call).hexdigest()}-trace"


def _trace(function: Callable, arguments: tuple) -> bytes:
    """The exported program, with its result. That has a shape in the place of each array."""
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def of_arrays(*arrays: jax.Array) -> list[jax.Array]:
        result = function(*jax.tree.unflatten(structure, _fill(leaves, eqx.is_array, arrays)))
        results.append(jax.tree.map(lambda x: _Array() if eqx.is_array(x) else x, result))
        return _arrays(result)

    program = jax.export.export(jax.jit(of_arrays))(*map(jax.typeof, _arrays(arguments)))
    return _pickled((program.serialize(), results[0]))


class _Array:
    """The place of an array in a result."""


def _arrays(tree: Any) -> list[jax.Array]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def _fill(tree: Any, is_place: Callable[[Any], bool], arrays: Any) -> Any:
    arrays = iter(arrays)
    return jax.tree.map(lambda x: next(arrays) if is_place(x) else x, tree)


def _read(path: Path) -> bytes | None:
    """What `_write` wrote, unless it is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, trace = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
    return trace if hashlib.sha256(trace).digest() == digest else None


def _write(path: Path, trace: bytes) -> None:
    with contextlib.suppress(OSError):  # A full disk only makes the next run slower.
        path.write_bytes(hashlib.sha256(trace).digest() + trace)


def _remove_old(folder: Path) -> None:
    """Delete the traces that have had their time. One still in use is then made again."""
    for path in folder.glob("[0-9a-f]" * 2 * _DIGEST_SIZE + "-trace"):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            if time.time() - path.stat().st_mtime > _LIFETIME:
                path.unlink()


def with_kept_trace(function: Callable) -> Callable:
    """`function`, to be traced by the outermost `jit`. Its result cannot be differentiated."""
    is_named = inspect.isfunction(function) and "<locals>" not in function.__qualname__
    if not is_named or function.__module__.partition(".")[0] != _PACKAGE.name:
        return function

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _folder is None:
            return function(*arguments)
        try:
            path = _path(_folder, function, arguments)
            if (trace := _read(path)) is None:
                _remove_old(_folder)
                _write(path, trace := _trace(function, arguments))
        except (pickle.PicklingError, AttributeError, TypeError, ValueError, NotImplementedError):
            # Not all can be pickled or exported. An error of the function's own is raised again.
            return function(*arguments)
        program, result = pickle.loads(trace)
        arrays = jax.export.deserialize(program).call(*_arrays(arguments))
        return _fill(result, lambda x: isinstance(x, _Array), arrays)

    return call
