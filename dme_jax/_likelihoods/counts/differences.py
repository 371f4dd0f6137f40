"""A small family's log-likelihood and its derivatives by finite differences, with no compiling."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .evaluation import Evaluation, information
from .status import CountsStatus

# A step begins as this share of a value, or as the second at 0. A value's size need not be its
# scale, so the step then grows until a result has changed by far more than its rounding error.
_SHARE, _AT_ZERO = 1e-6, 1e-10
_GROWTH = 100.0 ** np.arange(5)
_LEAST_CHANGES = 1e-5, 1e-8  # In a log-likelihood, or in a moment.


class Filtered(NamedTuple):
    """What the forward algorithm gives for a family, as in `Evaluation`."""

    log_likelihoods: Float[np.ndarray, "parts columns"]
    moments: list[Float[np.ndarray, "rows 2 columns"]]  # For each line, the predicted E[p], E[p²].
    status: int

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.log_likelihoods, np.concatenate(self.moments)]


def _derivatives(
    at: Callable[[np.ndarray], Filtered], values: np.ndarray, here: list[np.ndarray], i: int
) -> list[np.ndarray]:
    """Those of the arrays in one parameter. A step that leaves its range is taken the other way."""
    found, unit = [0 * x for x in here], np.arange(values.size) == i
    for size in _GROWTH * (_SHARE * abs(values[i]) or _AT_ZERO):
        steps = ((step, at(values + step * unit)) for step in (size, -size))
        valid = (one for one in steps if one[1].status != CountsStatus.OUT_OF_RANGE)
        if (first := next(valid, None)) is None:
            break
        changes = [there - x for there, x in zip(first[1].arrays, here, strict=True)]
        found = [x / first[0] for x in changes]
        if any(abs(x).max() > least for x, least in zip(changes, _LEAST_CHANGES, strict=True)):
            break
    return found


def by_differences(
    run: Callable[[np.ndarray, dict], Filtered],
    values: Float[np.ndarray, " parameters"],
    copies: Sequence[Float[np.ndarray, "rows columns"]],
) -> Evaluation:
    """The evaluation at `values`. `run` also takes a cache of the matrices that a step leaves."""
    matrices, size = {}, values.size
    logs, _, status = here = run(values, matrices)
    if status or not size:
        return Evaluation(logs, np.zeros((*logs.shape, size)), np.zeros((size, size)), status)
    each = [_derivatives(lambda x: run(x, matrices), values, here.arrays, i) for i in range(size)]
    gradients, jacobian = (np.stack(x, axis=-1) for x in zip(*each, strict=True))
    by_line = (x[None] for x in (here.arrays[1], jacobian, np.concatenate(copies)))
    return Evaluation(logs, gradients, information(np, *by_line), status)
