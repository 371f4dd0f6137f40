"""The package's own errors and warnings. Bad input raises a plain `ValueError`."""

import difflib
import reprlib
from collections.abc import Iterable


class SolveError(RuntimeError):
    """A method could not solve a valid model. The message gives the cause and the way out."""


class ApproximationWarning(UserWarning):
    """An approximation is too far from the exact answer to be relied on."""


class FitWarning(UserWarning):
    """A fit did not converge, or the data do not support one of its estimates."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}.{guess} Choose from: {', '.join(choices)}.")


def wrong(key: str, node: object, wanted: str) -> ValueError:
    """The error for a value of the wrong kind."""
    return ValueError(f"{key} is {reprlib.repr(node)}. Give {wanted}.")


def require_version(found: object, newest: int) -> None:
    """Raise unless a stored file's `format_version` is one that this release reads."""
    if type(found) is not int or found < 1:
        raise wrong("format_version", found, f"a whole number from 1 to {newest}")
    if found > newest:
        raise ValueError(
            f"format_version is {found}, but this dme-jax reads up to {newest}. Upgrade dme-jax."
        )
