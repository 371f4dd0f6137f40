"""`dme` as a process of its own, which may do what a call from Python must not."""

import atexit
import os
import sys

from . import console
from .main import main


def run() -> None:
    """Run the command that `sys.argv` gives, and end the process."""
    statuses: list[int] = []
    atexit.register(_exit, statuses)  # The handlers that libraries register later run before it.
    console.owns_process = True
    try:
        main()
    except SystemExit as stop:
        if isinstance(stop.code, int):
            statuses.append(stop.code)
        raise


def _exit(statuses: list[int]) -> None:
    """Leave the memory to the system. Freeing JAX's objects takes a seventh of a second run."""
    for status in statuses:  # After a crash there is none, and Python ends as usual.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
