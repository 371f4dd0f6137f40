"""The base class of the MaxEnt methods, which builds and solves the ODE for the effective forces.

The density keeps its stationary form, with effective forces θ* = 2Nα* that obey
C dθ*/dt = B (α − α*). Each moment closure supplies only the `Integrands` of ⟨A⟩, B and C.
"""

import abc
import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._errors import SolveError, unknown_name
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.population import heterozygosity as heterozygosity_at
from ..._model.quantities import LOGARITHMS, MEAN_HETEROZYGOSITY, TRAIT_MEAN
from ..._model.starts import Averages, Equilibrium, Frequency
from ..._numerics.linear import newton
from ..._numerics.ode import Solution, Solver, integrate, restore_solver
from ..._numerics.sizes import first_size
from ..dynamics import more_steps, plan_steps
from ..interface import (
    CAUSES,
    Method,
    Plan,
    Status,
    Trajectory,
    flag,
    trait_offset,
    worst,
)
from ..locus import MUTATIONS
from ..stationary import beta_theta, stationary_theta
from ..survey import Survey, concrete, largest, survey, survey_start
from ..timeline import Timeline
from ..trait.generations import follow, plan_generations
from ..wright_density import Chebyshev, OwnFunctions, to_state
from .effective import EffectiveForces, Groups
from .integrands import Integrands
from .reduced_drift import ReducedDrift

OBSERVABLES = tuple(x.name for x in (TRAIT_MEAN, MEAN_HETEROZYGOSITY, *LOGARITHMS))
NODES = (40, 96, 256, 512, 1024)
_MAX_SELECTION = 1e7  # The largest 2Nβγ that is worth trying.
_TOLERANCE = 3e-5
_QUADRATURE_ERROR = 5e-6
# No MaxEnt density is a point mass. A Beta(a, b) density with this a + b approximates one, and has
# 0.5% less heterozygosity. A narrower one leaves C too ill-conditioned to invert.
_CONCENTRATION = 200.0
# a + b grows with the order, so that the difference between two orders includes this error.
_CONCENTRATION_BY_ORDER, _MAX_CONCENTRATION = 50.0, 900.0
# Added to C's diagonal for the Chebyshev observables, whose forces are otherwise not determined
# where the density has no mass. It slows those forces, and does not change any equilibrium.
_DAMPING = 1e-5
# A solver of low order, or an explicit one, gets this many times the steps of the default.
_OTHER_SOLVER_STEPS = 4
_DEFAULT_PLAN = Plan()


def observable_names(observables: Sequence[str] | None) -> tuple[str, ...] | None:
    """The option `observables` as a tuple."""
    if observables is None:
        return None
    names = (observables,) if isinstance(observables, str) else tuple(observables)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"observables is {names}. List one or more, each once, of {OBSERVABLES}.")
    return names


def _point_mass_drift(order: int) -> float:
    """The ∫ dt/2N that would spread a point mass as wide as the Beta density that replaces it."""
    concentration = max(_CONCENTRATION, _CONCENTRATION_BY_ORDER * order)
    return 1 / (1 + min(concentration, _MAX_CONCENTRATION))


def _match_beta(
    table: Integrands, model: Model, plan: Plan
) -> tuple[Float[Array, "classes n"], Int[Array, ""]]:
    """The neutral θ under which the closure's density has the start's averages, and a status."""
    start = model.start
    if isinstance(start, Averages):
        p, heterozygosity = start.frequency, start.heterozygosity
    else:
        assert isinstance(start, Frequency)
        p = start.p
        heterozygosity = heterozygosity_at(p) * (1 - _point_mass_drift(plan.order))
    theta = beta_theta(model, p, heterozygosity)
    if table.lumped:  # The density is then a Beta density exactly.
        return theta, flag(~(theta[:, MUTATIONS] > 0), Status.START_UNMATCHED)

    def match(theta: Array, p: Array, heterozygosity: Array) -> tuple[Array, Array]:
        @jax.jit
        def residual(logs: Array) -> Array:
            means, _ = table.averages(theta.at[MUTATIONS].set(logs))
            return jnp.stack([(1 + means[0]) / 2 - p, means[1] - heterozygosity])

        guess, fixed = jnp.log(theta[MUTATIONS]), plan.turns > 0
        logs, found = newton(residual, guess, largest_step=0.5, tolerance=1e-7, fixed_length=fixed)
        return theta.at[MUTATIONS].set(jnp.exp(logs)), found

    targets = (jnp.broadcast_to(x, theta.shape[:1]) for x in (p, heterozygosity))
    theta, found = jax.vmap(match)(theta, *targets)
    return theta, flag(~found, Status.START_UNMATCHED)


def _nodes_needed(forces: Survey) -> float:
    """An estimate of the quadrature nodes needed. The solve checks it against a finer rule."""
    curvature = largest((forces.quadratic / 4 + forces.mutation) / forces.drift)
    selection = largest(forces.directional / forces.drift)
    return max(25 * abs(curvature) ** 0.5, 22 + 10 * math.log2(1 + abs(selection)))


def _require_independent(model: Model, followed: tuple[int, ...]) -> None:
    """Refuse a user's observable that depends linearly on the others, as C would be singular."""
    functions = concrete(model.selected)
    p = np.linspace(0, 1, 41)
    known = [np.ones_like(p), *([p] * (0 in followed)), *([p * (1 - p)] * (1 in followed))]
    for i, (name, function) in enumerate((functions or {}).items(), start=len(OBSERVABLES)):
        if i in followed:
            with jax.ensure_compile_time_eval():
                known.append(np.asarray(function(p)))
            if np.isfinite(known).all() and np.linalg.matrix_rank(known, rtol=1e-10) < len(known):
                raise ValueError(
                    f"selected[{name!r}] is a sum of the other observables, so it has no effective "
                    "force of its own. Express it through selection and overdominance, or leave "
                    "it out of the method's `observables`."
                )


class Closure(Method):
    """A MaxEnt method: a moment closure of the diffusion. A subclass supplies `table`."""

    has_observables: ClassVar[bool] = True
    observables: eqx.AbstractVar[tuple[str, ...] | None]
    per_class: eqx.AbstractVar[bool]
    nodes: eqx.AbstractVar[int | None]
    solver: eqx.AbstractVar[Solver | None]

    def __check_init__(self) -> None:
        if self.nodes is not None and not (
            isinstance(self.nodes, numbers.Integral) and 8 <= self.nodes <= 4096
        ):
            raise ValueError(f"nodes is {self.nodes!r}. Give a whole number from 8 to 4096.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle the solver so that the copy equals the original, and shares compiled code."""
        vars(self).update(state, solver=restore_solver(state.get("solver")))

    @abc.abstractmethod
    def table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        """The integrands of ⟨A⟩, B and C on a rule with this many nodes."""

    def pulse_table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        """`table`, with a B whose columns for mutation move every allele, as a pulse does."""
        return self.table(nodes, selected)

    @property
    def layer(self) -> Any:
        """The width ε of the boundary layers, in which the density is flat."""
        return 0.0

    @property
    def _step_factor(self) -> int:
        """What the limit on steps is multiplied by for this solver."""
        return 1 if self.solver is None else _OTHER_SOLVER_STEPS

    def observable_indices(self, model: Model) -> tuple[int, ...]:
        """The positions in A of the observables that the method follows."""
        known = [*OBSERVABLES, *model.selected]
        for name in self.observables or ():
            if name not in known:
                raise unknown_name("observable", name, known)
        asked = self.observables or known
        return tuple(i for i, name in enumerate(known) if model.follows(name, asked))

    def functions(self, model: Model, plan: Plan) -> list[Any]:
        """The observables after U and V: the user's own, and then any Chebyshev polynomials."""
        return [*model.selected.values(), *map(Chebyshev, range(3, plan.order + 1))]

    def groups(self, model: Model, plan: Plan = _DEFAULT_PLAN) -> Groups:
        """Which classes of loci share effective forces.

        Shared forces cannot describe a start or a source with several frequencies, or stabilising
        selection on unequal effects, so each class then has its own.
        """
        several = isinstance(model.start, Frequency) and model.start.p.size > 1
        several |= any(np.size(source) > 1 for source in model.source_frequencies)
        per_class = self.per_class or several or model.is_stabilizing or model.forces.on_individuals
        count = len(OBSERVABLES) + len(self.functions(model, plan))
        return Groups(model.loci, count, per_class=per_class or self.is_adaptive)

    def plan(self, model: Model, times: Numbers) -> Plan:
        if model.selected or self.observables:
            _require_independent(model, self.observable_indices(model))
        during, before = survey(model, times), survey_start(model)
        if (
            during is not None
            and _MAX_SELECTION < largest(during.directional / during.drift) < np.inf
        ):
            raise SolveError(self.explain(Status.UNRESOLVED))
        if isinstance(model.start, Frequency) or model.forces.has_pulses:
            needed = 256
        elif during is None or before is None:
            needed = 96
        else:
            needed = max(_nodes_needed(during), _nodes_needed(before))
        steps = plan_steps(model, generous=during is None or before is None or needed > NODES[0])
        return Plan(
            nodes=self.nodes or first_size(NODES, min(needed, 256)),
            steps=self._step_factor * steps,
            generations=plan_generations(model, times),
        )

    def can_be_single(self, plan: Plan) -> bool:
        return not plan.order

    def with_headroom(self, plan: Plan) -> Plan:
        return plan.cover(Plan(nodes=self.nodes or NODES[1], steps=self._step_factor * 1024))

    def with_spectra(self, plan: Plan, copies: int) -> Plan:
        return plan._replace(copies=copies)

    def refine(self, plan: Plan, status: Status) -> Plan:
        if status == Status.UNRESOLVED and self.nodes is None:
            return plan._replace(nodes=first_size(NODES, 2 * plan.nodes))
        return more_steps(plan) if status == Status.TOO_MANY_STEPS else plan

    def explain(self, status: Status) -> str:
        if self.solver is None or status not in (Status.SINGULAR, Status.TOO_MANY_STEPS):
            return super().explain(status)
        return (
            f"The {self.name} method failed with the solver {type(self.solver).__name__}: "
            f"{CAUSES[status]}. Leave `solver` out for the default, which is made for stiff "
            f"equations. If that fails too: {self.remedy(status)}"
        )

    def initial_theta(
        self, table: Integrands, model: Model, plan: Plan
    ) -> tuple[Array, Int[Array, ""]]:
        """θ* on each class at time 0."""
        if isinstance(model.start, Equilibrium):
            return stationary_theta(model, plan.turns > 0)
        return _match_beta(table, model, plan)

    def system(self, model: Model, plan: Plan) -> tuple[EffectiveForces, Int[Array, ""]]:
        """The ODE for the effective forces, and a status for matching its initial state."""
        table = self.table(plan.nodes, self.functions(model, plan))
        groups = self.groups(model, plan)
        theta, status = self.initial_theta(table, model, plan)
        table = table.as_float32() if plan.single else table
        chebyshev = range(theta.shape[-1], groups.size)  # Their forces start at 0.
        state = to_state(jnp.pad(theta, ((0, 0), (0, len(chebyshev)))) if chebyshev else theta)
        timeline: Any = Timeline.of(model)
        followed = self.observable_indices(model)
        functions, has_pulses = self.functions(model, plan), model.forces.has_pulses
        is_point_mass = isinstance(model.start, Frequency)
        if (has_pulses or (chebyshev and is_point_mass)) and not timeline.on_individuals:
            timeline = ReducedDrift(timeline, _point_mass_drift(plan.order), is_point_mass)
        system = EffectiveForces(
            timeline=timeline,
            loci=model.loci,
            table=table,
            groups=groups,
            initial=groups.gather(state),
            offset=trait_offset(model, table.averages(state)[0][:, 0]),
            damping=np.full(len(chebyshev), _DAMPING),
            followed=(*followed, *chebyshev, *(groups.other_traits if 0 in followed else ())),
            pulse_table=self.pulse_table(plan.nodes, functions) if has_pulses else None,
            turns=plan.turns,
        )
        return system, status

    def integrate(self, system: EffectiveForces, horizon: Float[Array, ""], plan: Plan) -> Solution:
        """The ODE's solution up to `horizon`, by the method's solver and to its tolerance."""
        start = system.keep(system.initial)
        return integrate(system, start, horizon, plan.steps, _TOLERANCE, self.solver)

    def _solve(self, model: Model, times: Float[Array, " times"], plan: Plan) -> Trajectory:
        system, start_status = self.system(model, plan)
        start = system.keep(system.initial)
        course = follow(system, model, start, times, plan, _TOLERANCE, self.solver)
        states = course.states

        # Check the quadrature against a finer rule, at a few states along the solution.
        finer = self.table(plan.nodes * 3 // 2, self.functions(model, plan))
        probes = system.classes(course.probes)
        error = abs(finer.averages(probes)[0] - system.table.averages(probes)[0])[..., :2]
        quadrature_status = flag(error > _QUADRATURE_ERROR, Status.UNRESOLVED)

        def means_at(y: Array) -> Array:
            """⟨A⟩, which begins with the first two `locus_statistics`, and then the others."""
            theta = system.classes(y)
            others = system.table.statistics(theta)[..., 2:]
            return jnp.concatenate([system.table.averages(theta)[0], others], axis=-1)

        means, count = course.read(means_at), system.groups.size
        means, others = jnp.split(means.reshape(times.size, -1, means.shape[-1]), [count], axis=-1)
        status = worst(start_status, course.status, quadrature_status)
        heterozygosity = means[..., 1]
        if isinstance(system.timeline, ReducedDrift):
            heterozygosity /= 1 - system.timeline.excess_drift(times)[:, None]
        result = Trajectory.of(model, jnp.dstack([means[..., 0], heterozygosity, others]), status)
        means = means[..., : count - system.damping.size]
        result = course.finish(result).with_offset(system.offset)
        result = result.with_observables(means, model.loci)
        if plan.copies:  # In logit(p) the narrowest binomial chance has a width of 2/√n.
            fine = self.table(
                plan.nodes + 24 * math.isqrt(plan.copies), self.functions(model, plan)
            )
            spectra = course.read(lambda y: fine.spectra(system.classes(y), plan.copies))
            result = result._replace(spectra=spectra.reshape(times.size, -1, plan.copies + 1))
        return result._replace(state=system.complete(states))
