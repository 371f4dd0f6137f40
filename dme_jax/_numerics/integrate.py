"""Solving an ODE with diffrax, and differentiating the solution along its accepted steps.

diffrax's own adjoints give either forward or reverse derivatives, or both at a cost that grows with
the step limit. Following the accepted steps gives both, for the steps taken, with no host callback.
Every solver goes through the same controller.

A GPU waits for the host at each turn of a loop whose length depends on the data, as diffrax's does.
So the same steps can also be taken in a loop of fixed length.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .compiled import batch_max
from .rosenbrock import Rodas5P
from .solvers import Solver
from .stepper import Dense, Stepper, interpolate
from .system import State, System, stop_gradients
from .tangents import AcceptedSteps, Sensitivities

_CHUNK = 16  # Steps that are differentiated, or skipped, together.
_PROBES = 16
_TINY_STEP = 2e-13  # The length of the tiny step that ends at a break, as a fraction of its time.


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """A step size controller that stops at every break, and restarts with short steps.

    The short steps resolve transients that only the derivatives feel: a system at its
    equilibrium would otherwise be crossed in one step.
    """

    edges: Float[Array, " epochs+1"]  # The beginning, both ends of each tiny step, and infinity.
    first_steps: Float[Array, " epochs"]
    longest: Float[Array, ""]
    rtol: Any
    atol: Any
    norm: Any = None

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _next(self, t: Array, wanted: Array) -> tuple[Array, Array]:
        """The end of the next step, and whether the step size is still above its minimum."""
        epoch = jnp.sum(self.edges[1:] <= t)
        first, end = jnp.minimum(self.first_steps[epoch], self.longest), self.edges[epoch + 1]
        allowed = jnp.minimum(first + 0.8 * (t - self.edges[epoch]), self.longest)
        wanted = jnp.minimum(wanted, allowed)
        # A step is stretched a little to reach a break, rather than leave a tiny remainder.
        following = jnp.where(t + 1.01 * wanted >= end, end, t + wanted)
        return following, wanted > 1e-10 * first + 1e-13 * t

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *_: Any) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._next(t0, jnp.asarray(jnp.inf))[0], self.first_steps[0]

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, wanted: Any
    ) -> tuple:
        size = jnp.max(abs(error) / (self.atol + self.rtol * abs(y0)))
        keep = size <= 1
        factor = jnp.clip(0.9 * size ** (-1 / order), 0.2, 6.0)
        # A step that a break cut short says nothing against the size wanted before it.
        wanted = jnp.where(factor >= 6, jnp.maximum(wanted, 6 * (t1 - t0)), factor * (t1 - t0))
        t = jnp.where(keep, t1, t0)
        following, moving = self._next(t, wanted)
        result = diffrax.RESULTS.where(
            moving, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        return keep, t, following, False, wanted, result


def _controller(system: System, begin: Any, horizon: Array, tolerance: float) -> _Controller:
    stops = jnp.maximum(jnp.outer(system.breaks, jnp.array([1 - _TINY_STEP, 1])), begin)
    starts = jnp.sort(jnp.pad(stops.reshape(-1), (1, 0), constant_values=begin))
    pace = system.pace(system.inputs(starts * (1 + 1e-14)))
    longest = horizon / 128 if system.opaque else horizon
    edges = jnp.append(starts, jnp.inf)
    return _Controller(
        edges=edges, first_steps=0.15 / pace, longest=longest, rtol=tolerance, atol=tolerance
    )


def _vector_field(t: Any, y: State, system: Any) -> State:
    return system.field(system.inputs(t), y)


class _Record(NamedTuple):
    """The accepted steps, followed by padding."""

    mesh: Float[Array, " steps+1"]  # Infinite beyond the last step.
    dense: Dense
    accepted: Int[Array, ""]
    turns: Int[Array, ""]  # Rejected steps count too.
    failed: Bool[Array, ""]
    out_of_steps: Bool[Array, ""]


class _Problem(NamedTuple):
    """An initial value problem, with its solver and controller."""

    term: diffrax.ODETerm
    stepper: Stepper
    controller: _Controller
    system: System
    start: State
    begin: Float[Array, ""]
    horizon: Float[Array, ""]

    def until_done(self, most: int) -> _Record:
        solution = diffrax.diffeqsolve(
            self.term,
            self.stepper,
            self.begin,
            self.horizon,
            None,
            self.start,
            self.system,
            saveat=diffrax.SaveAt(dense=True),
            stepsize_controller=self.controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=most,
            throw=False,
        )
        found: Any = solution.interpolation
        return _Record(
            *(found.ts, found.infos, found.ts_size - 1, solution.stats["num_steps"]),
            failed=solution.result != diffrax.RESULTS.successful,
            out_of_steps=solution.result == diffrax.RESULTS.max_steps_reached,
        )

    def in_turns(self, turns: int) -> _Record:
        """The steps of `until_done`, in exactly this many turns. Those left over change nothing."""
        term, stepper, controller, system, start, begin, horizon = self

        def turn(now: tuple, _: None) -> tuple[tuple, tuple]:
            t0, t1, y0, fastest, wanted, stuck = now
            t1 = jnp.where(t1 > horizon * (1 - 2e-14), horizon, t1)  # It leaves no sliver.
            y1, error, dense, fastest, _ = stepper.step(term, t0, t1, y0, system, fastest, False)  # pyright: ignore[reportAssignmentType]
            error, order = jnp.where(jnp.isnan(error), jnp.inf, error), stepper.error_order(term)
            keep, t, following, _, wanted, result = controller.adapt_step_size(
                t0, t1, y0, y1, system, error, order, wanted
            )
            active = (t0 < horizon) & ~stuck
            keep, stuck = keep & active, stuck | (active & (result != diffrax.RESULTS.successful))
            t, y = jnp.where(keep, t, t0), jnp.where(keep, y1, y0)
            return (t, following, y, fastest, wanted, stuck), (active, keep, t, dense)

        begin = jnp.asarray(begin, float)
        end, wanted = controller.init(term, begin, horizon, start, None)
        first = begin, end, start, stepper.init(term, begin, end, start, system), wanted, False
        (reached, *_, stuck), (active, kept, ends, dense) = jax.lax.scan(turn, first, length=turns)
        accepted, short = jnp.argsort(~kept), ~(reached >= horizon)
        mesh = jnp.append(begin, jnp.where(kept, ends, jnp.inf)[accepted])
        return _Record(
            mesh, _take(dense, accepted), kept.sum(), active.sum(), short | stuck, short & ~stuck
        )


def _take(dense: Dense, i: Int[Array, "*steps"]) -> Dense:
    return jax.tree.map(lambda x: x[i], dense)


@eqx.filter_custom_jvp
def _with_derivatives(
    inputs: tuple[System, State, Float[Array, " steps+1"]],
    dense: Dense,
    count: Int[Array, ""],
    stepper: Stepper,
    term: diffrax.ODETerm,
) -> Dense:
    """The identity on `dense`, with a custom JVP that gives its derivatives in `inputs`."""
    return dense


@_with_derivatives.def_jvp
def _tangents(primals: tuple, tangents: tuple) -> tuple[Dense, Dense]:
    (system, y0, mesh), _, count, stepper, term = primals
    d_system, d_y0, d_mesh = tangents[0]
    dense = _with_derivatives(*primals)

    def propagate(dy: State, indices: Array) -> tuple[State, Dense]:
        i = jnp.minimum(indices, jnp.maximum(count - 1, 0))
        d_ends = (None, None) if d_mesh is None else (d_mesh[i], d_mesh[i + 1])
        steps = AcceptedSteps((mesh[i], mesh[i + 1]), d_ends, _take(dense, i), indices < count)
        return Sensitivities(system, d_system, stepper, term).propagate(dy, steps)

    def skip(dy: State, _: Array) -> tuple[State, Dense]:
        return dy, jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape[1:])), dense)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def chunk(dy: State, indices: Array) -> tuple[State, Dense]:
        return jax.lax.cond(batch_max(indices[0] < count), propagate, skip, dy, indices)

    indices = jnp.arange(mesh.size - 1).reshape(-1, _CHUNK)
    _, tangent = jax.lax.scan(chunk, jnp.zeros_like(y0) if d_y0 is None else d_y0, indices)
    return dense, jax.tree.map(lambda dx, x: dx.reshape(x.shape), tangent, dense)


def _tie_to_breaks(
    breaks: Float[Array, " breaks"], begin: Any, mesh: Float[Array, " steps+1"]
) -> Array:
    """The same mesh, as a function of the breaks: each epoch's steps move with its beginning.

    Only the tiny step before a break then changes in length. A longer step would add its local
    error, divided by its length, to the derivative.
    """
    fixed, first = stop_gradients((breaks, begin))
    if not breaks.size:
        return mesh + (begin - first) if eqx.is_array(begin) else mesh
    moves = jnp.append(begin - first, jnp.where(fixed > first, breaks - fixed, begin - first))
    return mesh + moves[jnp.searchsorted(fixed, mesh, side="right", method="compare_all")]


class Solution(eqx.Module):
    """An ODE's dense solution. `probes` holds the state at a few accepted steps, for checks."""

    solver: Solver = eqx.field(static=True)
    mesh: Float[Array, " steps+1"]
    dense: Dense  # With a first axis of steps.
    last: Int[Array, ""]  # The last step that was taken.
    probe_times: Float[Array, " probes"]
    probes: Float[Array, "probes blocks size"]
    failed: Bool[Array, ""]
    out_of_steps: Bool[Array, ""]
    turns: Int[Array, ""]  # That it needed, of a loop of fixed length.

    def at(self, times: Float[Array, "*times"]) -> Float[Array, "*times blocks size"]:
        mesh, flat = self.mesh, jnp.ravel(times)
        i = jnp.clip(jnp.searchsorted(mesh, flat) - 1, 0, self.last)
        states = _interpolate_steps(
            self.solver, self.dense, i, (flat - mesh[i]) / (mesh[i + 1] - mesh[i])
        )
        return states.reshape(*jnp.shape(times), *states.shape[1:])


def _interpolate_steps(
    solver: Solver, dense: Dense, steps: Int[Array, " times"], fractions: Float[Array, " times"]
) -> Float[Array, "times blocks size"]:
    return jax.vmap(lambda *both: interpolate(solver, *both))(_take(dense, steps), fractions)


def integrate(
    system: System,
    y0: State,
    horizon: Float[Array, ""],
    steps: int,
    tolerance: float,
    solver: Solver | None = None,
    begin: Float[Array, ""] | float = 0.0,
    turns: int = 0,
) -> Solution:
    """Solve `system` from `begin` to `horizon`, in at most `steps` steps.

    `solver` is any that `as_solver` accepts, and by default `Rodas5P`. With `turns` the loop has
    exactly that length instead. Derivatives then need it to be a multiple of 16.
    """
    solver = Rodas5P() if solver is None else solver
    horizon = jnp.maximum(horizon, begin + 1e-9 * (1 + begin))
    fixed, start, first, horizon = stop_gradients((system, y0, begin, horizon))
    term, controller = diffrax.ODETerm(_vector_field), _controller(fixed, first, horizon, tolerance)
    stepper = Stepper(solver, jnp.minimum(controller.edges[1:], horizon), tolerance)
    problem = _Problem(term, stepper, controller, fixed, start, first, horizon)
    record = problem.in_turns(turns) if turns else problem.until_done(steps)
    mesh, count = _tie_to_breaks(system.breaks, begin, record.mesh), record.accepted
    last = jnp.maximum(count - 1, 0)
    probes = jnp.arange(_PROBES) * last // (_PROBES - 1)
    states = _interpolate_steps(solver, record.dense, probes, jnp.zeros(_PROBES))
    return Solution(
        solver=solver,
        mesh=mesh,
        dense=_with_derivatives((system, y0, mesh), record.dense, count, stepper, term),
        last=last,
        probe_times=record.mesh[probes],
        probes=jnp.where(count > 0, states, start),
        failed=record.failed,
        out_of_steps=record.out_of_steps,
        turns=record.turns,
    )
