"""Checking the option `solver`, and looking up diffrax's solvers by name."""

import contextlib
import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import unknown_name, wrong

Solver = diffrax.AbstractSolver

_STOCK: dict[str, Any] = {
    name: value
    for name, value in vars(diffrax).items()
    if isinstance(value, type) and issubclass(value, Solver) and not name.startswith("Abstract")
}
_INSTEAD = "Use one such as diffrax.Tsit5() or diffrax.Kvaerno5(), or leave `solver` out."
# What diffrax puts where a root finder is to take the step size controller's setting.
_UNSET = diffrax.Kvaerno5().root_finder.rtol
# A stage has converged once its correction is this small a part of the tolerance. Rounding error
# in an ill-conditioned field stops corrections from shrinking, which would pass for divergence.
_CONVERGED = 0.5


def is_implicit(solver: Solver) -> bool:
    return isinstance(solver, diffrax.AbstractImplicitSolver)


def _is_unset(leaf: Any) -> bool:
    return isinstance(leaf, type(_UNSET))


def restore_sentinel(solver: Solver) -> Solver:
    """The solver with diffrax's own `_UNSET` sentinel put back, after a copy or a pickle."""
    return jax.tree.map(lambda leaf: _UNSET if _is_unset(leaf) else leaf, solver)


def _norm(scale: Float[Array, "*shape"], correction: Float[Array, "*shape"]) -> Float[Array, ""]:
    size = jnp.max(abs(correction) / scale)
    return jnp.where(size < _CONVERGED, 0.0, size)


def with_tolerance(solver: Solver, tolerance: float, y: Float[Array, "*shape"]) -> Solver:
    """The solver with its root finder's unset tolerances and norm made to match the controller."""

    def fill(path: tuple, leaf: Any) -> Any:
        if not _is_unset(leaf):
            return leaf
        return eqx.Partial(_norm, 1 + abs(y)) if path[-1].name == "norm" else tolerance

    return jax.tree.map_with_path(fill, solver)


def _fault(solver: Solver) -> str | None:
    """Why `integrate` cannot use a solver, or None if it can."""
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        return "is for an SDE or for an equation split into terms, and this is a plain ODE"
    term = diffrax.ODETerm(lambda t, y, args: y)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver) or not solver.error_order(term):
        return "gives no estimate of its error, by which to choose the steps"
    if is_implicit(solver) and not hasattr(solver, "tableau"):
        return "is implicit but has no Butcher tableau, from which to take derivatives"
    if any(map(eqx.is_array, jax.tree.leaves(solver))):
        return "holds arrays, and its options must be plain Python values"
    return None


@functools.cache
def _usable_solvers() -> dict[str, Solver]:
    """diffrax's own solvers that `integrate` can use with their default options, by name."""
    solvers = {}
    for name, cls in sorted(_STOCK.items()):
        with contextlib.suppress(TypeError):  # Some have no defaults.
            solvers[name] = cls()
    return {name: solver for name, solver in solvers.items() if _fault(solver) is None}


def _look_up(name: str) -> Solver:
    if name not in _STOCK:
        raise unknown_name("solver", name, _usable_solvers())
    try:
        return _STOCK[name]()
    except TypeError:
        raise ValueError(
            f"solver is {name!r}, which needs arguments that a name cannot give. {_INSTEAD}"
        ) from None


def checked_solver(solver: Any) -> Solver:
    """A suitable diffrax solver, from itself or its name."""
    if isinstance(solver, str):
        solver = _look_up(solver)
    if isinstance(solver, type) and issubclass(solver, Solver):
        name = solver.__name__
        fix = f"Call it: diffrax.{name}()." if name in _usable_solvers() else _INSTEAD
        raise ValueError(f"solver is the class {name}, and not an instance. {fix}")
    if not isinstance(solver, Solver):
        raise wrong("solver", solver, 'a diffrax solver such as diffrax.Tsit5(), or "Tsit5"')
    if fault := _fault(solver):
        raise ValueError(f"solver is {type(solver).__name__}, which {fault}. {_INSTEAD}")
    return restore_sentinel(solver)


def stock_name(solver: Solver) -> str | None:
    """The name that stands for this solver, if it is diffrax's own with its default options."""
    name = type(solver).__name__
    return name if eqx.tree_equal(restore_sentinel(solver), _usable_solvers().get(name)) else None
