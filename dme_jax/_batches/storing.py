"""File locks and write errors, for the stores of scans and sweeps."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from .._errors import StoreError


def try_lock(descriptor: int) -> bool:
    """Lock an open file, or return False if another holds it. A lock ends with its process."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Any other error is from a file system that has no locks.
        return error.errno not in (errno.EAGAIN, errno.EACCES, errno.EDEADLK)
    return True


def _is_same_file(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def exclusive_lock(store: Path, lock: Path, kind: str) -> Iterator[None]:
    """Keep other scans or sweeps out of `store`, by holding the file `lock`."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:  # A finished store can still be read, and any writing names its own fault.
            break
        with contextlib.ExitStack() as stack:
            # Windows removes only a closed file. Elsewhere it must go while it is still held.
            removal = stack.enter_context(contextlib.ExitStack())
            stack.callback(os.close, descriptor)
            if not try_lock(descriptor):
                raise ValueError(
                    f"The store {store} is in use by another {kind}. Wait for that to end, or give "
                    "another path."
                )
            if _is_same_file(descriptor, lock):  # Or else its last holder has just removed it.
                (removal if sys.platform == "win32" else stack).callback(_remove, lock)
                yield
                return
    yield


def is_full(error: OSError) -> bool:
    """Whether the disk, or the user's quota, has no more room."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write_failure(store: Path, kind: str, error: OSError) -> StoreError:
    fix = "Make room" if is_full(error) else "Put that right"
    return StoreError(
        f"The store {store} cannot be written ({error.strerror or error}). {fix}, and run the same "
        f"{kind} again: it will resume after what is finished."
    )
