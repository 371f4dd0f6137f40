"""A wrapper of any diffrax solver, whose steps can be differentiated and interpolated later."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .rosenbrock import Rodas5P
from .runge_kutta import implicit_step, stability_limit
from .solvers import Solver, is_implicit, with_tolerance
from .system import State, Step, System

Dense = dict[str, PyTree[Array]]  # A step's dense output: the data of its interpolant.


def interpolate(solver: Solver, dense: Dense, fraction: Float[Array, ""]) -> State:
    """The solution at a fraction of the way through a step."""
    return solver.interpolation_cls(t0=jnp.zeros(()), t1=jnp.ones(()), **dense).evaluate(fraction)


def _with_scan_kind(solver: Solver, kind: str) -> Solver:
    """The solver with this `scan_kind`: "lax" is the fastest, and "bounded" allows reverse mode."""

    def has_loop(node: Any) -> bool:
        return issubclass(type(node), diffrax.AbstractRungeKutta)

    def replace(node: Any) -> Any:
        if not has_loop(node):
            return node
        return eqx.tree_at(lambda s: s.scan_kind, node, kind, is_leaf=lambda x: x is None)

    return jax.tree.map(replace, solver, is_leaf=has_loop)


def _fresh_step(solver: Solver, term: diffrax.AbstractTerm, y0: State, step: Step) -> tuple:
    """One step from a fresh solver state. The last step's state would be stale after a jump."""
    arguments = (term, jnp.zeros(()), jnp.ones(()), y0, step)
    return solver.step(*arguments, solver.init(*arguments), False)


def _perturb(direction: State) -> State:
    """A unit vector near `direction`, with a little of every mode for power iteration to find."""
    direction = direction + 1e-3 * np.cos(np.arange(direction.size)).reshape(direction.shape)
    return direction / jnp.linalg.norm(direction)


class Stepper(diffrax.AbstractAdaptiveSolver):
    """A wrapper that gives `solver` one `Step` at a time. `args` is the `System`.

    Its error estimate also covers an explicit solver's instability, and an implicit solver's
    interpolation error. `ends` holds the end of each interval between breaks.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    solver: Solver
    ends: Float[Array, " epochs"]
    tolerance: float

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    @property
    def _is_explicit(self) -> bool:
        return not (isinstance(self.solver, Rodas5P) or is_implicit(self.solver))

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: System) -> State | None:
        """For an explicit solver, a first guess at the direction of the fastest mode."""
        return _perturb(jnp.zeros_like(y0)) if self._is_explicit else None

    def func(self, terms: Any, t0: Any, y0: State, args: System) -> State:
        return terms.vf(t0, y0, args)

    def step_of(self, system: System, t0: Array, t1: Array) -> Step:
        return Step(system, t0, t1, jnp.min(jnp.where(self.ends > t0, self.ends, jnp.inf)))

    @eqx.filter_jit  # diffrax traces a step several times over.
    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, fastest: Any, made_jump: Any
    ) -> tuple[State, State, Dense, State | None, diffrax.RESULTS]:
        step = self.step_of(args, t0, t1)
        solver = _with_scan_kind(with_tolerance(self.solver, self.tolerance, y0), "lax")
        y1, error, dense, _, result = _fresh_step(solver, terms, y0, step)
        if self._is_explicit:
            excess, fastest = self._instability(terms, y0, step, fastest)
            error = jnp.maximum(abs(error), excess * self.tolerance * (1 + abs(y0)))
        elif is_implicit(self.solver):
            error = jnp.maximum(abs(error), abs(self._interpolation_error(terms, dense, step)))
        return y1, error, dense, fastest, result

    def _instability(
        self, term: Any, y0: State, step: Step, fastest: State
    ) -> tuple[Float[Array, ""], State]:
        """A number above 1 if the step is unstable, from one round of power iteration.

        A mode that is at rest shows no error however long the step, but its derivatives explode.
        """
        _, image = jax.jvp(lambda y: term.vf(jnp.zeros(()), y, step), (y0,), (fastest,))
        rate, tableau = jnp.linalg.norm(image), getattr(self.solver, "tableau", None)
        limit = 2.0 if tableau is None else stability_limit(tableau)  # Euler's is 2.
        return (rate / limit) ** self.error_order(term), _perturb(image / (rate + 1e-300))

    def _interpolation_error(self, term: Any, dense: Dense, step: Step) -> State:
        """The interpolant's error, from its defect in the ODE.

        An implicit step can be too long for its cubic interpolant, whose error peaks at a third of
        the defect at the quarter point. The resolvent keeps the estimate true for stiff modes.
        """
        quarter = jnp.full((), 0.25, dtype=float)
        y, derivative = jax.jvp(
            lambda s: interpolate(self.solver, dense, s), (quarter,), (jnp.ones_like(quarter),)
        )
        return step.resolvent(step.inputs(quarter), y, 3.0)(derivative - term.vf(quarter, y, step))

    def replay(
        self, term: Any, system: System, t0: Array, t1: Array, y0: State, known: Dense
    ) -> tuple[State, Dense]:
        """Repeat an accepted step, in a form that forward and reverse mode can differentiate."""
        step, solver = self.step_of(system, t0, t1), self.solver
        if is_implicit(solver):
            return implicit_step(solver.tableau, term, y0, step, known["k"])  # pyright: ignore[reportAttributeAccessIssue]
        y1, _, dense, _, _ = _fresh_step(_with_scan_kind(solver, "bounded"), term, y0, step)
        return y1, dense
