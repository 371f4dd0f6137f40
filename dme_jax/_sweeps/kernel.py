"""Solving a block of members with one compiled program, and retrying those that fail."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._batches.runner import Outcomes, in_chunks
from .._errors import SolveError, cause_of, is_refusal
from .._methods.interface import Method, Plan, Status, flag, with_trait_axes, worst
from .._methods.locus import CONJUGATE
from .._methods.trait.expression import as_measured
from .._model.model import Model, explicit
from .._model.numbers import DEFAULT_EPSILON, EPSILON, Numbers
from .._model.quantities import QUANTITIES
from .._model.unknowns.template import at_fixed, fill
from .._numerics.compiled import tuned_jit
from .._numerics.sizes import padded_size
from .._prediction.error import CHECKED, relative_errors
from .._prediction.limits import past_limits
from .._prediction.new_mutation import plan_of
from .._prediction.result import MEANS
from .._prediction.solve import evaluate
from .chunks import Chunks, working_floats
from .members import Values
from .validity import are_valid, require_valid

EFFECTIVE = tuple(f"effective_{name}" for name in CONJUGATE)
ORDER_ERROR = "order_error"
_TURNS = "turns"
_TYPICAL = 0.9  # The share of the members that the first loop of fixed length should serve.
_MORE_TURNS = 3  # How many times longer each later one is.


def trait_axis_count(name: str) -> int:
    """How many axes of traits a series has: one for a mean or a gradient, and two for G."""
    if name not in QUANTITIES:
        return int(name == EFFECTIVE[0])
    return {None: 0, "mean": 1, "variance": 2}[QUANTITIES[name].moment]


def trait_axes(name: str, model: Model) -> tuple[int, ...]:
    """The sizes of the axes that a series has after that of time."""
    return (len(model.traits),) * trait_axis_count(name) if model.traits else ()


def _effective(forces: Float[Array, "times forces"], name: str, model: Model) -> Array:
    count = len(model.trait_names)
    return (
        forces[:, :count]
        if trait_axes(name, model)
        else forces[:, count - 1 + EFFECTIVE.index(name)]
    )


def solve_members(
    method: Method, model: Model, plan: Plan, times: Array, names: tuple[str, ...], values: Values
) -> tuple[dict[str, Float[Array, "members times"]], Int[Array, " members"]]:
    """The named series and the status of each member of a template. This is pure."""

    def member(values: Array) -> tuple[dict[str, Array], Array]:
        filled = explicit(fill(model, values))
        path, _, effective, order_error = evaluate(fill(method, values), filled, plan, times)
        path = as_measured(filled, times, path)
        series = {
            name: _effective(effective, name, filled)
            if name in EFFECTIVE
            else path.quantity(name, filled.trait_names)
            for name in names
            if name not in (ORDER_ERROR, _TURNS)
        }
        status = path.status
        if _TURNS in names:
            series[_TURNS] = jnp.ones(()) if path.turns is None else path.turns
        if ORDER_ERROR in names:
            series[ORDER_ERROR] = jnp.full(times.shape, order_error)
            if plan.turns:  # The lower order may be the one that needs more.
                status = worst(status, flag(jnp.isnan(order_error), Status.TOO_MANY_STEPS))
        return series, status

    # A GPU would otherwise multiply float32 with only ten bits.
    with jax.default_matmul_precision("highest") if plan.single else contextlib.nullcontext():
        return jax.vmap(member)(jnp.asarray(values))


_solve_members = tuned_jit(solve_members)


class Means(NamedTuple):
    trait_mean: Any
    genetic_variance: Any
    frequency: Any
    heterozygosity: Any


@tuned_jit
def check_members(
    model: Model, times: Array, values: Array, own: Means, exact: Means | None
) -> Outcomes:
    def member(values: Array, own: Means, exact: Means | None) -> dict:
        filled = explicit(fill(model, values))
        errors = {} if exact is None else relative_errors(own, exact, filled.loci)
        if (link := filled.link) is not None:  # The limits are those of the hidden scale.
            means, variances = with_trait_axes(own)
            means = link.hidden(means)
            variances /= link.measured_variance(means, 1.0)
            own = own._replace(trait_mean=means, genetic_variance=variances)
        return errors | {"past_limits": past_limits(filled, times, own)}

    return jax.vmap(member)(values, own, exact)


class MemberSolver(NamedTuple):
    """A method, with the plan that suits most members."""

    method: Method
    model: Model
    ancestors: tuple[Model, ...]
    times: Numbers
    chunks: Chunks
    plan: Plan = Plan()

    def for_typical_members(self, sample: Values, corners: Values | None) -> "MemberSolver":
        """The solver with a plan from a sample. Members that need far more are retried apart."""
        # Corners that agree stand for their grid, which saves a fifth of a quick sweep.
        plans, refusals = ([], []) if corners is None else self._own_plans(corners)
        if refusals or len(set(plans)) != 1:
            plans, refusals = self._own_plans(sample)
        if not plans:
            is_same = (isinstance(x, ValueError) and str(x) == str(refusals[0]) for x in refusals)
            if all(is_same) and len(sample) > 1:  # The fault is the model's, and not a member's.
                raise refusals[0]
            return self
        typical = np.median([plan.nodes for plan in plans])
        plans = [plan for plan in plans if plan.nodes <= 2 * typical]
        solver = self._replace(plan=functools.reduce(Plan.cover, plans))
        return solver._with_fixed_loops(sample) if self.chunks.hardware.is_accelerator else solver

    def _own_plans(self, members: Values) -> tuple[list[Plan], list[Exception]]:
        """The plans of those that have one, and the refusals of the others."""
        plans, refusals = [], []
        for values in members:
            try:
                plans.append(self._own_plan(values))
            except (ValueError, SolveError) as error:
                if not is_refusal(error):
                    raise
                refusals.append(error)
        return plans, refusals

    def _with_fixed_loops(self, sample: Values) -> "MemberSolver":
        """The solver with loops of a fixed length, which suffices for most of a sample."""
        if getattr(self.method, "solver", None) is not None:  # diffrax's have loops of their own.
            return self
        needed = np.ones(1)
        if self.plan.steps:
            needed = self._solve_with(self.plan, sample, (_TURNS,))[0][_TURNS]
        if np.isnan(needed).all():
            return self
        turns = padded_size(math.ceil(np.nanquantile(needed, _TYPICAL)), 4)
        return self._replace(plan=self.plan._replace(turns=turns))

    def with_float32(self, sample: Values) -> tuple["MemberSolver", float]:
        """The solver in float32 where it can be, and the largest error that causes in a sample."""
        if self.plan == Plan() or not self.method.can_be_single(self.plan):
            return self, 0.0
        single = self._replace(plan=self.plan._replace(single=True))
        rough, fine = (Means(**x.solve(sample, MEANS, few=True)[0]) for x in (single, self))
        fine = jax.tree.map(lambda x: np.concatenate([x[:, :1], x], axis=1), fine)
        errors = check_members(self.model, self.times, sample, rough, fine)
        return single, float(np.nanmax([errors[name] for name in CHECKED], initial=0))

    def _own_plan(self, values: Float[np.ndarray, " names"]) -> Plan:
        method, model, ancestors = fill((self.method, self.model, self.ancestors), values)
        require_valid(ancestors)
        EPSILON.check("epsilon", getattr(method, "epsilon", np.asarray(DEFAULT_EPSILON)))
        return plan_of(method, explicit(model), self.times)

    def _floats(self, plan: Plan) -> int:
        classes = explicit(at_fixed(self.model)).loci.counts.size
        return working_floats(plan, classes, self.chunks.width, self.method.exact)

    @property
    def chunk_size(self) -> int:
        if self.plan == Plan():
            return self.chunks.size_for_few(1, 1)
        return self.chunks.size(self._floats(self.plan))

    def _solve_with(
        self, plan: Plan, values: Values, names: tuple, size: int | None = None
    ) -> tuple[Outcomes, np.ndarray]:
        """The series and statuses by one plan, in chunks of `size`, or else as suit a few."""
        size = size or self.chunks.size_for_few(self._floats(plan), len(values))
        solve = functools.partial(
            _solve_members, self.method.with_constants, self.model, plan, self.times, names
        )
        try:
            return in_chunks(solve, values, size)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or size == 1:
                raise
        return self._solve_with(plan, values, names, size // 2)

    def nan_series(self, count: int, names: tuple[str, ...]) -> Outcomes:
        shape = count, self.times.size
        return {name: np.full((*shape, *trait_axes(name, self.model)), np.nan) for name in names}

    def solve(
        self, values: Values, names: tuple[str, ...], *, few: bool = False
    ) -> tuple[Outcomes, np.ndarray]:
        """The series of each member, and the cause of its failure or "".

        Those that fail are solved again, each with the others that need the same plan.
        """
        size = self.chunks.size_for_few(self._floats(self.plan), len(values)) if few else None
        size = size or self.chunk_size
        causes = np.full(len(values), "", dtype=object)
        if self.plan == Plan():
            series = self.nan_series(len(values), names)
            statuses = np.full(len(values), Status.SINGULAR)
        else:
            series, statuses = self._solve_with(self.plan, values, names, size)
        invalid = ~are_valid(self.ancestors, values, size)
        statuses[invalid] = Status.BAD_VALUE
        for name in names:
            series[name][invalid] = np.nan
        waiting = dict.fromkeys(np.flatnonzero(statuses).tolist(), self.plan)
        while waiting:
            groups: dict[Plan, list[int]] = {}
            for i, plan in waiting.items():
                try:
                    larger = self._retry_plan(plan, Status(statuses[i]), values[i])
                except (ValueError, SolveError) as error:
                    causes[i] = cause_of(error)
                else:
                    groups.setdefault(larger, []).append(i)
            waiting = {}
            for plan, rows in groups.items():
                solved, statuses[rows] = self._solve_with(plan, values[rows], names)
                for name in names:
                    series[name][rows] = solved[name]
                waiting |= {i: plan for i in rows if statuses[i]}
        return series, causes

    def _retry_plan(self, plan: Plan, status: Status, values: Float[np.ndarray, " names"]) -> Plan:
        """A larger plan for a member that failed. If there is none, this raises with the cause."""
        if plan.single:
            return plan._replace(single=False)
        # Loops of fixed length grow, and in the end give way to those that run until they are done.
        turns = _MORE_TURNS * plan.turns if _MORE_TURNS * plan.turns <= plan.steps else 0
        if plan.turns and status == Status.TOO_MANY_STEPS:
            return plan._replace(turns=turns)
        larger = self.method.refine(plan, status).cover(self._own_plan(values))
        if larger == plan and not plan.turns:
            raise SolveError(self.method.explain(status))
        return larger._replace(turns=0 if larger == plan else turns)
