"""An array that grows by blocks of rows, and moves to a temporary file once it is large."""

import contextlib
import math
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Num

from ..text import MEGABYTE

IN_MEMORY = 16 * MEGABYTE


class Spool:
    """Rows of one shape. Each block of them keeps its own type, so small counts stay small."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._types = shape, list[np.dtype]()
        self._starts, self._offsets = [0], [0]  # Of each block, in rows and in bytes.
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY, prefix="dme-sites-")  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, _discard, self._file)

    def __len__(self) -> int:
        return self._starts[-1]

    def append(self, block: Num[np.ndarray, "rows *shape"]) -> None:
        if not len(block):
            return
        try:
            self._file.seek(self._offsets[-1])
            self._file.write(block.tobytes())
            self._file.flush()
        except OSError as error:
            raise ValueError(
                f"The sites cannot be kept in a temporary file ({error.strerror}). Make room, or "
                "set the environment variable TMPDIR to a folder that has some."
            ) from None
        self._types.append(block.dtype)
        self._starts.append(len(self) + len(block))
        self._offsets.append(self._offsets[-1] + block.nbytes)

    def take(
        self, rows: Int[np.ndarray, " rows"], unpack: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "rows *shape"]:
        """These rows, in this order. `unpack` is given those of one block at a time."""
        taken = np.empty((rows.size, *self._shape))
        blocks = np.searchsorted(self._starts, rows, side="right") - 1
        for block in np.unique(blocks):
            inside = blocks == block
            first, last = int(rows[inside].min()), int(rows[inside].max())
            span = self._read(block, first - self._starts[block], last - first + 1)
            taken[inside] = unpack(span[rows[inside] - first])
        return taken

    def _read(self, block: int, first: int, count: int) -> Num[np.ndarray, "rows *shape"]:
        width = math.prod(self._shape) * self._types[block].itemsize
        with self._lock:
            self._file.seek(self._offsets[block] + first * width)
            content = self._file.read(count * width)
        return np.frombuffer(content, self._types[block]).reshape(count, *self._shape)

    def __reduce__(self) -> tuple[Any, ...]:
        counts = np.diff(self._starts).tolist()
        return _from_blocks, (self._shape, [self._read(i, 0, n) for i, n in enumerate(counts)])


def _from_blocks(shape: tuple[int, ...], blocks: list[np.ndarray]) -> Spool:
    spool = Spool(shape)
    for block in blocks:
        spool.append(block)
    return spool


def _discard(file: Any) -> None:
    with contextlib.suppress(OSError):  # Closing writes what is left, which a full disk refuses.
        file.close()
