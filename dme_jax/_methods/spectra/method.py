"""The diffusion from a start of `InfiniteSites`."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.quantities import locus_statistics
from ..._numerics.compiled import batch_max
from ..._numerics.sizes import first_size
from ..diffusion.stretches import cut
from ..interface import Method, Plan, Status, Trajectory, flag, trait_offset, worst
from ..stationary import equilibrium_rates
from ..survey import survey, survey_start
from ..timeline import Timeline, has_functions
from .density import Coefficients, Grid, State, strength
from .sampling import binomial, logit_rule

NODES = (32, 48, 64, 96, 128, 192, 256)
STEPS = (16, 32, 64, 128, 256, 512)
_CHECKED_COPIES = 8  # The sample that is compared if no spectrum is wanted.
_THINNEST = 1e-6  # A thinner layer at frequency 0 holds too little to matter.
_DEGREE, _CHECK_DEGREE = 16, 13  # Of the elements.
_FORGOTTEN = 60.0  # The ∫ |s| dt that purges every older allele, however common.
_STRONGEST = 1e11  # The 4N|s| that `logit_rule` reaches.
# How far a spectrum may be from that on a coarser grid, as a share of its sum.
_TOLERANCE = 5e-5
# A step of the commutator-free Magnus method of order 4 is two halves, with these mixtures of the
# forces at the two Gauss points.
_GAUSS = 1 / 2 + np.array([-1, 1]) / np.sqrt(12)
_MIXTURES = 1 / 2 + np.array([[1, -1], [-1, 1]]) / np.sqrt(3)


class _Course(NamedTuple):
    """Cells that end at each output and each break, in parts of constant forces."""

    duration: Float[Array, "cells parts"]
    forces: Coefficients
    outputs: Int[Array, " times"]  # The cell that ends at each time asked for.

    @property
    def ends(self) -> Int[Array, " times"]:
        """The number of parts up to each of those times."""
        return (self.outputs + 1) * self.duration.shape[1]


def _course(model: Model, times: Float[Array, " times"], steps: int) -> _Course:
    timeline = Timeline.of(model)
    cells = cut(timeline, times)
    if not steps:
        forces = Coefficients.of(cells.rates.drift, cells.rates.felt(model.loci))
        forces = jax.tree.map(lambda x: x[:, None], forces)
        return _Course(cells.duration[:, None], forces, cells.outputs)
    # Rare alleles remember only the recent past, so the steps shorten towards a cell's end.
    left = np.linspace(1, 0, steps + 1) ** 3
    shares = -np.diff(left)
    before_end = left[:-1, None] - shares[:, None] * _GAUSS
    rates = timeline(cells.ends[:, None, None] - cells.duration[:, None, None] * before_end)
    forces = jax.tree.map(
        lambda x: jnp.einsum("hg,csg...->csh...", _MIXTURES, x).reshape(len(x), -1, *x.shape[3:]),
        Coefficients.of(rates.drift, rates.felt(model.loci)),
    )
    return _Course(cells.duration[:, None] * np.repeat(shares / 2, 2), forces, cells.outputs)


def _sharpness(course: _Course, every: Coefficients, acts: Array) -> Float[Array, ""]:
    """The inverse width of the thinnest layer that a change in 4Nμ leaves at an output time.

    That width is the ∫ dt/2N since the change. `every` has the start, and then each part.
    """
    clock = jnp.append(0, course.duration.ravel() * every.drift[1:, 0, 0]).cumsum()
    latest = jax.lax.cummax(acts * np.arange(acts.size))
    level, last = every.at_zero[latest, 0, 0], course.ends
    width, now = jnp.maximum(clock[last, None] - clock, 0), level[last, None]
    change = abs(now - level) / (now + level + 1e-300)
    return (change * width / (width**2 + _THINNEST**2)).max()


class _Solution(NamedTuple):
    spectra: Float[Array, "times classes copies+1"]
    means: Float[Array, "times classes statistics"]  # Of `locus_statistics`.
    initial_contrast: Float[Array, " classes"]
    strongest: Float[Array, ""]


def _march(model: Model, times: Array, plan: Plan, degree: int) -> _Solution:
    """One solve. The points at which the spectrum is integrated also rise with `degree`."""
    course, rates = _course(model, times, plan.steps), equilibrium_rates(model, model.start)  # pyright: ignore[reportArgumentType]
    before = Coefficients.of(rates.drift, rates.felt(model.loci))
    every = jax.tree.map(
        lambda x, y: jnp.concatenate([x[None], y.reshape(-1, *x.shape)]), before, course.forces
    )
    durations, acts = jnp.append(0, course.duration), jnp.append(True, course.duration > 0)
    sharpness, acts = _sharpness(course, every, acts), acts[:, None, None]
    if plan.copies:  # A spectrum, unlike the mean frequency, holds nothing of what is purged.
        advantage = (every.directional + abs(every.quadratic)) * durations[:, None, None]
        purged = -advantage.cumsum(axis=0)
        first = course.ends.min()
        acts &= (purged[first] - purged < _FORGOTTEN) | (np.arange(len(acts)) >= first)[
            :, None, None
        ]
    grid = Grid.suiting(every, acts, sharpness, (plan.nodes // _DEGREE, degree))

    def advance(state: State, part: tuple[Array, Coefficients]) -> tuple[State, None]:
        return grid.advance(state, part[1], part[0], plan.squarings), None

    def cross(state: State, cell: tuple[Array, Coefficients]) -> tuple[State, State]:
        duration, first = cell[0].sum(), jax.tree.map(lambda x: x[0], cell[1])
        state = jax.lax.cond(
            batch_max(duration > 0),
            lambda: jax.lax.scan(advance, state, cell)[0],
            # A cell of no length still has a derivative in its length.
            lambda: state + duration * grid.change(state, first),
        )
        return state, state

    start, copies = grid.steady(before), plan.copies or _CHECKED_COPIES
    states = jnp.concatenate(
        [start[None], jax.lax.scan(cross, start, course[:2])[1][course.outputs]]
    )
    p, q, weights = logit_rule(copies, degree / _DEGREE)
    masses = grid.interpolate(states, p, q) * weights
    chances = binomial(p, copies)
    chances[:, [0, -1]] = 0
    # A statistic is linear in p, and so known from the mean frequency, but for a part that is 0
    # at both ends, to which only polymorphic sites add.
    lost, fixed = locus_statistics(np.array([0.0, 1.0]))
    curved = locus_statistics(p) - np.outer(q, lost) - np.outer(p, fixed)
    frequency = (masses[0] @ p + states[..., -1])[..., None]
    means = lost + frequency * (fixed - lost) + masses @ curved
    strongest = jnp.where(acts, strength(every), 0).max()
    return _Solution(masses[1:] @ chances, means[1:], means[0, :, 0], strongest)


def _differ(first: _Solution, second: _Solution, tolerance: float) -> Array:
    gap, size = abs(first.spectra - second.spectra).sum(axis=-1), first.spectra.sum(axis=-1)
    return ~(gap <= tolerance * size)


class SitesDiffusion(Method):
    """The diffusion of infinitely many sites. Each solve is checked against a coarser one."""

    name: ClassVar[str] = "infinite-sites"
    exact: ClassVar[bool] = True

    def plan(self, model: Model, times: Numbers) -> Plan:
        during, before = survey(model, times), survey_start(model)
        if during is None or before is None:  # A failed solve could not be tried again.
            nodes, steps = 96, 64
        else:
            drift, selection = (
                np.append(*pair)
                for pair in zip(*((x.drift, x.directional) for x in (before, during)), strict=True)
            )
            nodes = 32 + 16 * (drift.max() > 4 * drift.min())
            nodes += 48 * (selection.max() > 4 * selection.min())
            steps = 64 if has_functions(model.forces.schedules) else 16
        nodes = first_size(NODES, nodes)
        plan = Plan(nodes, squarings=6 + NODES.index(nodes))
        # The steps of a smooth schedule are short already.
        return (
            plan
            if model.forces.is_stepwise
            else plan._replace(steps=steps, squarings=plan.squarings - 3)
        )

    def with_spectra(self, plan: Plan, copies: int) -> Plan:
        return plan._replace(copies=copies)

    def refine(self, plan: Plan, status: Status) -> Plan:
        if status == Status.TOO_MANY_STEPS:
            return plan._replace(steps=first_size(STEPS, plan.steps + 1))
        if status == Status.UNRESOLVED and plan.nodes < NODES[-1]:
            nodes = first_size(NODES, plan.nodes + 1)
            return plan._replace(nodes=nodes, squarings=plan.squarings + 1)
        return plan

    def remedy(self, status: Status) -> str:
        if status == Status.TOO_MANY_STEPS:
            return "List any times at which a schedule of your own jumps, as its `breaks`."
        return (
            "Check that the forces are per generation. Overdominance that keeps alleles "
            "polymorphic for ever has no steady flow, and needs a start of Equilibrium(forces)."
        )

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        found, held = _march(model, times, plan, _DEGREE), jax.lax.stop_gradient((model, times))
        coarser = plan._replace(squarings=plan.squarings - 1)
        check = _march(*held, coarser, _CHECK_DEGREE)
        status = flag(_differ(found, check, _TOLERANCE), Status.UNRESOLVED)
        if plan.steps:
            hasty = _march(*held, coarser._replace(steps=plan.steps // 2), _CHECK_DEGREE)
            status = jnp.where(
                _differ(check, hasty, _TOLERANCE).any(), Status.TOO_MANY_STEPS, status
            )
        status = worst(status, flag(found.strongest > _STRONGEST, Status.UNRESOLVED))
        path = Trajectory.of(model, found.means, status)
        path = path._replace(spectra=found.spectra if plan.copies else None)
        return path.with_offset(trait_offset(model, found.initial_contrast))
