"""The package's own errors and warnings. Bad input raises a plain `ValueError`."""

import contextlib
import difflib
import dis
import reprlib
import warnings
from collections.abc import Iterable, Iterator


class SolveError(RuntimeError):
    """A method could not solve a valid model. The message gives the cause and the way out."""


class StoreError(OSError, ValueError):
    """The store of a scan or a sweep could not be written. What it has finished is kept."""


class ApproximationWarning(UserWarning):
    """An approximation is too far from the exact answer to be relied on."""


class FitWarning(UserWarning):
    """A fit did not converge, or the data do not support one of its estimates."""


@contextlib.contextmanager
def recording(
    messages: list[str], categories: tuple[type[Warning], ...] = (FitWarning, ApproximationWarning)
) -> Iterator[None]:
    """Add these kinds of warning to `messages`, even if they are filtered. Then issue them all."""
    caught = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            for category in categories:
                warnings.simplefilter("always", category)
            yield
    finally:
        messages += [str(one.message) for one in caught if issubclass(one.category, categories)]
        for one in caught:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def is_refusal(error: BaseException) -> bool:
    """Whether this package raised `error` on purpose, for invalid input or a failed solve.

    NumPy, JAX and Python raise `ValueError` too, for a mistake in the code. None of those comes
    from a `raise` statement of this package. Compiled code such as NumPy's has no frame of its own,
    so the last frame must be ours, and must also have stopped at a `raise` instruction.
    """
    if not isinstance(error, ValueError):
        return isinstance(error, SolveError)
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or not last.tb_frame.f_globals.get("__name__", "").startswith("dme_jax."):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def cause_of(error: Exception) -> str:
    """The message of an error that `is_refusal`. Any other is a bug, and is raised again."""
    if not is_refusal(error):
        raise error
    return str(error)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}.{guess} Choose from: {', '.join(choices)}.")


def wrong(key: str, node: object, wanted: str) -> ValueError:
    """The error for a `key` whose value `node` is not of the kind that `wanted` describes."""
    return ValueError(f"{key} is {reprlib.repr(node)}. Give {wanted}.")


def require_version(found: object, newest: int) -> None:
    """Raise unless a stored file's `format_version` is one that this release reads."""
    if type(found) is not int or found < 1:
        raise wrong("format_version", found, f"a whole number from 1 to {newest}")
    if found > newest:
        raise ValueError(
            f"format_version is {found}, but this dme-jax reads up to {newest}. Upgrade dme-jax."
        )
