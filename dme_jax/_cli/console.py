"""What every command shares: JAX's settings, progress, warnings and plain errors."""

import contextlib
import functools
import io
import os
import re
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from .. import _progress
from .._errors import SolveError

BAD_INPUT, FAILED = 2, 1
_REPORT_EVERY = 15.0  # Seconds between lines of progress, where there is no terminal for a bar.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # All but tabs and line feeds.

owns_process = False  # Whether the command is all that this process runs.


def say(message: object) -> None:
    """Write to standard error, so that standard output holds the table alone.

    A message may quote a file, so any character that a terminal would act on is escaped.
    """
    print(
        _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(message)), file=sys.stderr, flush=True
    )


def use_utf8() -> None:
    """Make redirected output the same on every system. Windows would use its code page.

    A terminal keeps its own encoding, and shows an escape for a letter that it lacks.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not stream.isatty():
                stream.reconfigure(encoding="utf-8", newline="\n")
            stream.reconfigure(errors="backslashreplace")


def command_line(*words: str | Path) -> str:
    """A `dme` command that is safe to paste into a shell, whatever its paths hold."""

    def quote(word: str | Path) -> str:
        text = f"./{word}" if isinstance(word, Path) and str(word).startswith("-") else str(word)
        if sys.platform == "win32":  # Its command prompt knows only double quotes.
            return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'
        if text.isprintable():
            return shlex.quote(text)
        return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(text)) + "'"

    return " ".join(map(quote, ["dme", *words]))


def _configure_jax() -> None:
    import jax

    from .cache import choose_cache, keep_traces

    jax.config.update("jax_enable_x64", True)
    os.environ.setdefault("MPLBACKEND", "agg")
    for note in choose_cache():
        say(note)
    if owns_process:
        keep_traces()


@contextlib.contextmanager
def command_context() -> Iterator[None]:
    """The context of a command: set JAX up, print warnings plainly, and exit on an error."""
    from .cache import UNREADABLE, discard_unreadable

    _configure_jax()
    with warnings.catch_warnings():
        say_once = functools.cache(say)  # A command may read its data several times.

        def show(message: object, *_: Any, **__: Any) -> None:
            if not discard_unreadable(message):
                say_once(f"Warning: {message}")

        warnings.showwarning = show
        warnings.filterwarnings("always", UNREADABLE)
        try:
            yield
        except (ValueError, SolveError) as error:
            say(f"Error: {error}")
            raise typer.Exit(
                FAILED if isinstance(error, SolveError | OSError) else BAD_INPUT
            ) from None
        except MemoryError:
            say("Error: There is not enough memory. Ask for fewer times, loci or members.")
            raise typer.Exit(FAILED) from None


@contextlib.contextmanager
def progress(label: str) -> Iterator[_progress.Progress]:
    """A bar on a terminal, and otherwise a line now and then. It spins until told a total."""
    if not sys.stderr.isatty():
        say(f"{label}...")
        last = time.monotonic()

        def report(done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last > _REPORT_EVERY:
                say(f"{label}: {done:,} of {total:,}")
                last = time.monotonic()

        yield report
        return
    with _progress.show_progress(label, delay=0) as on_bar:
        yield on_bar


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at this address, or None."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask. Install dme-jax with its `cluster` extra."
        ) from None
    try:
        client = Client(address, timeout=10)
    except OSError:
        raise ValueError(
            f"No Dask scheduler answers at {address}. Check that it is running."
        ) from None
    with client:
        yield client
