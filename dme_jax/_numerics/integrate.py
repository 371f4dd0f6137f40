"""The one ODE driver: diffrax chooses and takes the steps, and derivatives retrace them.

diffrax's own adjoints give either forward or reverse derivatives, or both at a cost that grows with
the step limit. Retracing the accepted steps gives both, for the steps taken, with no host callback.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .rosenbrock import Rodas5P, interpolate, step
from .system import State, System

_CHUNK = 16  # Steps that are retraced, or skipped, together.
_PROBES = 16
_SLIVER = 2e-13  # The length of the last step before a break, as a fraction of its time.


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Error control that stops at every break, and sets out from each with short steps.

    The short steps resolve transients that only the derivatives feel: a system at its
    equilibrium would otherwise be crossed in one step.
    """

    edges: Float[Array, " epochs+1"]  # 0, both ends of each sliver, and infinity.
    first_steps: Float[Array, " epochs"]
    longest: Float[Array, ""]
    rtol: Any
    atol: Any
    norm: Any = None

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def _next(self, t: Array, wanted: Array) -> tuple[Array, Array]:
        """The end of the next step, and whether the solver is still getting anywhere."""
        epoch = jnp.sum(self.edges[1:] <= t)
        first, end = jnp.minimum(self.first_steps[epoch], self.longest), self.edges[epoch + 1]
        allowed = jnp.minimum(first + 0.8 * (t - self.edges[epoch]), self.longest)
        wanted = jnp.minimum(wanted, allowed)
        # A step is stretched a little to reach a break, rather than leave a sliver.
        following = jnp.where(t + 1.01 * wanted >= end, end, t + wanted)
        return following, wanted > 1e-10 * first + 1e-13 * t

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *_: Any) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._next(t0, jnp.asarray(jnp.inf))[0], self.first_steps[0]

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, wanted: Any
    ) -> tuple:
        size = jnp.max(abs(error) / (self.atol + self.rtol * abs(y0)))
        keep = size <= 1
        factor = jnp.clip(0.85 * size**-0.2, 0.2, 6.0)
        # A step that a break cut short says nothing against the size wanted before it.
        wanted = jnp.where(factor >= 6, jnp.maximum(wanted, 6 * (t1 - t0)), factor * (t1 - t0))
        t = jnp.where(keep, t1, t0)
        following, moving = self._next(t, wanted)
        result = diffrax.RESULTS.where(
            moving, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        return keep, t, following, False, wanted, result


def _controller(system: System, horizon: Array, tolerance: float) -> _Controller:
    stops = jnp.outer(jnp.maximum(system.breaks, 0), jnp.array([1 - _SLIVER, 1]))
    starts = jnp.sort(jnp.pad(stops.reshape(-1), (1, 0)))
    pace = system.pace(system.inputs(starts * (1 + 1e-14)))
    longest = horizon / 128 if system.opaque else horizon
    edges = jnp.append(starts, jnp.inf)
    return _Controller(
        edges=edges, first_steps=0.15 / pace, longest=longest, rtol=tolerance, atol=tolerance
    )


@eqx.filter_custom_jvp
def _as_function_of(
    inputs: tuple[System, State, Float[Array, " steps+1"]],
    coefficients: Float[Array, "steps 5 blocks size"],
    count: Int[Array, ""],
) -> Float[Array, "steps 5 blocks size"]:
    """`coefficients`, known already, with the derivatives that they have in `inputs`."""
    return coefficients


@_as_function_of.def_jvp
def _retrace(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (system, y0, mesh), _, count = primals
    d_system, d_y0, d_mesh = tangents[0]
    coefficients = _as_function_of(*primals)

    def one(dy: State, i: Array) -> tuple[State, Array]:
        i, active = jnp.minimum(i, jnp.maximum(count - 1, 0)), i < count
        d_ends = (None, None) if d_mesh is None else (d_mesh[i], d_mesh[i + 1])
        _, tangent = eqx.filter_jvp(
            lambda *inputs: step(*inputs)[0],
            (system, mesh[i], mesh[i + 1], coefficients[i, 0]),
            (d_system, *d_ends, dy),
        )
        return jnp.where(active, tangent[0] + tangent[1], dy), tangent

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def chunk(dy: State, indices: Array) -> tuple[State, Array]:
        return jax.lax.cond(
            eqxi.unvmap_any(indices[0] < count),
            lambda dy: jax.lax.scan(jax.checkpoint(one, prevent_cse=False), dy, indices),  # pyright: ignore[reportPrivateImportUsage]
            lambda dy: (dy, jnp.zeros((_CHUNK, *coefficients.shape[1:]))),
            dy,
        )

    indices = jnp.arange(coefficients.shape[0]).reshape(-1, _CHUNK)
    _, tangent = jax.lax.scan(chunk, jnp.zeros_like(y0) if d_y0 is None else d_y0, indices)
    return coefficients, tangent.reshape(coefficients.shape)


def _moving_with(breaks: Float[Array, " breaks"], mesh: Float[Array, " steps+1"]) -> Array:
    """The same mesh, as a function of the breaks: each epoch's steps move with its beginning.

    Only the sliver before a break then changes in length. A longer step would add its local error,
    divided by its length, to the derivative.
    """
    fixed = jax.lax.stop_gradient(breaks)
    moves = jnp.pad(jnp.where(fixed > 0, breaks - fixed, 0.0), (1, 0))
    return mesh + moves[jnp.searchsorted(fixed, mesh, side="right")] if breaks.size else mesh


class Solution(NamedTuple):
    """The state at any time, and at a few of the solver's own for checking."""

    mesh: Float[Array, " steps+1"]
    coefficients: Float[Array, "steps 5 blocks size"]
    last: Int[Array, ""]  # The last step that was taken.
    probe_times: Float[Array, " probes"]
    probes: Float[Array, "probes blocks size"]
    failed: Bool[Array, ""]
    out_of_steps: Bool[Array, ""]

    def at(self, times: Float[Array, "*times"]) -> Float[Array, "*times blocks size"]:
        mesh = self.mesh
        i = jnp.clip(jnp.searchsorted(mesh, times) - 1, 0, self.last)
        return interpolate(self.coefficients[i], (times - mesh[i]) / (mesh[i + 1] - mesh[i]))


def integrate(
    system: System, y0: State, horizon: Float[Array, ""], steps: int, tolerance: float
) -> Solution:
    """Solve `system` from time 0 to `horizon`, in at most `steps` steps."""
    frozen, start, horizon = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x,
        (system, y0, jnp.maximum(horizon, 1e-9)),
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),
        Rodas5P(),
        0.0,
        horizon,
        None,
        start,
        frozen,
        saveat=diffrax.SaveAt(dense=True),
        stepsize_controller=_controller(frozen, horizon, tolerance),
        adjoint=diffrax.ForwardMode(),
        max_steps=steps,
        throw=False,
    )
    dense: Any = solution.interpolation
    mesh, known, count = dense.ts, dense.infos["coefficients"], dense.ts_size - 1
    mesh = _moving_with(system.breaks, mesh)
    coefficients = _as_function_of((system, y0, mesh), known, count)
    last = jnp.maximum(count - 1, 0)
    probes = jnp.arange(_PROBES) * last // (_PROBES - 1)
    result = solution.result
    return Solution(
        mesh=mesh,
        coefficients=coefficients,
        last=last,
        probe_times=dense.ts[probes],
        probes=jnp.where(count > 0, known[probes, 0], start),
        failed=result != diffrax.RESULTS.successful,
        out_of_steps=result == diffrax.RESULTS.max_steps_reached,
    )


def _vector_field(t: Any, y: State, system: Any) -> State:
    return system.field(system.inputs(t), y)
