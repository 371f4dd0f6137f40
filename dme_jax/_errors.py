"""The package's own errors and warnings. Bad input raises a plain `ValueError`."""

import difflib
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
