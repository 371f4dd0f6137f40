"""What the methods use of `integrate.py` and `solvers.py`, which load only once they are needed.

Importing diffrax takes a tenth of a command. Many models need no ODE, and a kept trace needs none.
"""

from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:
    from .integrate import Solution, integrate
    from .solvers import Solver
else:
    Solution = Solver = Any

    def integrate(*arguments: Any, **options: Any) -> Solution:
        with jax.ensure_compile_time_eval():  # No library's constant may become a tracer.
            from .integrate import integrate

        return integrate(*arguments, **options)


def as_solver(solver: Any) -> Solver | None:
    """The option `solver`: a suitable diffrax solver, the name of one, or None for the default."""
    if solver is None:
        return None
    from .solvers import checked_solver

    return checked_solver(solver)


def restore_solver(solver: Solver | None) -> Solver | None:
    """The option `solver`, after a copy or a pickle."""
    if solver is None:
        return None
    from .solvers import restore_sentinel

    return restore_sentinel(solver)
