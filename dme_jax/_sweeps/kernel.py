"""Solving a block of members with one compiled program, and retrying those that fail."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._batches.runner import Outcomes, in_chunks
from .._errors import SolveError, cause_of, is_refusal
from .._methods.interface import Method, Plan, Status, with_trait_axes
from .._methods.locus import CONJUGATE
from .._methods.registry import METHODS, needs_check
from .._methods.trait.expression import as_measured
from .._model.model import Model, explicit
from .._model.numbers import DEFAULT_EPSILON, EPSILON, Numbers
from .._model.quantities import QUANTITIES
from .._model.unknowns.template import at_fixed, fill
from .._numerics.compiled import tuned_jit
from .._prediction.error import CHECKED, relative_errors, with_start
from .._prediction.limits import has_limits, past_limits
from .._prediction.new_mutation import plan_of
from .._prediction.result import MEANS
from .._prediction.solve import evaluate
from .members import Members, Values
from .template import Template
from .validity import are_valid, require_valid

EFFECTIVE = tuple(f"effective_{name}" for name in CONJUGATE)
ORDER_ERROR = "order_error"
_CHUNK, _SMALL_CHUNK = 128, 8
_CHUNK_FLOATS = 2**22  # Of working memory.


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
            if name != ORDER_ERROR
        }
        if ORDER_ERROR in names:
            series[ORDER_ERROR] = jnp.full(times.shape, order_error)
        return series, path.status

    # A GPU would otherwise multiply float32 with only ten bits.
    with jax.default_matmul_precision("highest") if plan.single else contextlib.nullcontext():
        return jax.vmap(member)(jnp.asarray(values))


_solve_members = tuned_jit(solve_members)


class _Means(NamedTuple):
    trait_mean: Any
    genetic_variance: Any
    frequency: Any
    heterozygosity: Any


@tuned_jit
def _check_members(
    model: Model, times: Array, values: Array, own: _Means, exact: _Means | None
) -> Outcomes:
    def member(values: Array, own: _Means, exact: _Means | None) -> dict:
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
    plan: Plan

    @classmethod
    def with_typical_plan(
        cls, method: Method, template: Template, times: Numbers, sample: Values
    ) -> "MemberSolver":
        """A solver planned from a sample. Members that need far more are retried apart."""
        solver = cls(method, template.model, template.ancestors, times, Plan())
        plans, refusals = [], []
        for values in sample:
            try:
                plans.append(solver._own_plan(values))
            except (ValueError, SolveError) as error:
                if not is_refusal(error):
                    raise
                refusals.append(error)
        if not plans:
            is_same = (isinstance(x, ValueError) and str(x) == str(refusals[0]) for x in refusals)
            if all(is_same) and len(sample) > 1:  # The fault is the model's, and not a member's.
                raise refusals[0]
            return solver
        typical = np.median([plan.nodes for plan in plans])
        plans = [plan for plan in plans if plan.nodes <= 2 * typical]
        return solver._replace(plan=Plan(*map(max, zip(*plans, strict=True))))

    def with_float32(self, sample: Values) -> tuple["MemberSolver", float]:
        """The solver in float32 where it can be, and the largest error that causes in a sample."""
        if self.plan == Plan() or not self.method.can_be_single(self.plan):
            return self, 0.0
        single = self._replace(plan=self.plan._replace(single=True))
        rough, fine = (_Means(**x.solve(sample, MEANS, _SMALL_CHUNK)[0]) for x in (single, self))
        fine = jax.tree.map(lambda x: np.concatenate([x[:, :1], x], axis=1), fine)
        errors = _check_members(self.model, self.times, sample, rough, fine)
        return single, float(np.nanmax([errors[name] for name in CHECKED], initial=0))

    def _own_plan(self, values: Float[np.ndarray, " names"]) -> Plan:
        method, model, ancestors = fill((self.method, self.model, self.ancestors), values)
        require_valid(ancestors)
        EPSILON.check("epsilon", getattr(method, "epsilon", np.asarray(DEFAULT_EPSILON)))
        return plan_of(method, explicit(model), self.times)

    def _solve_with(
        self, plan: Plan, values: Values, names: tuple, most: int
    ) -> tuple[Outcomes, np.ndarray]:
        """The series and statuses by one plan, in chunks of up to `most` that fit in memory."""
        classes = explicit(at_fixed(self.model)).loci.counts.size
        floats = classes * (plan.nodes * self.times.size + (40 + 10 * plan.order) * plan.steps)
        if self.method.exact:
            floats += classes * plan.nodes * (5 * plan.steps + plan.nodes * (4 + plan.propagators))
        size = int(np.clip(2 ** int(np.log2(_CHUNK_FLOATS / floats + 1)), 1, most))
        solve = functools.partial(
            _solve_members, self.method.with_constants, self.model, plan, self.times, names
        )
        return in_chunks(solve, values, size)

    def nan_series(self, count: int, names: tuple[str, ...]) -> Outcomes:
        shape = count, self.times.size
        return {name: np.full((*shape, *trait_axes(name, self.model)), np.nan) for name in names}

    def solve(
        self, values: Values, names: tuple[str, ...], most: int
    ) -> tuple[Outcomes, np.ndarray]:
        """The series of each member, and the cause of its failure or ""."""
        causes = np.full(len(values), "", dtype=object)
        if self.plan == Plan():
            series = self.nan_series(len(values), names)
            statuses = np.full(len(values), Status.SINGULAR)
        else:
            series, statuses = self._solve_with(self.plan, values, names, most)
        invalid = ~are_valid(self.ancestors, values, most)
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
                solved, statuses[rows] = self._solve_with(plan, values[rows], names, _SMALL_CHUNK)
                for name in names:
                    series[name][rows] = solved[name]
                waiting |= {i: plan for i in rows if statuses[i]}
        return series, causes

    def _retry_plan(self, plan: Plan, status: Status, values: Float[np.ndarray, " names"]) -> Plan:
        """A larger plan for a member that failed. If there is none, this raises with the cause."""
        if plan.single:
            return plan._replace(single=False)
        larger = self.method.refine(plan, status).cover(self._own_plan(values))
        if larger == plan:
            raise SolveError(self.method.explain(status))
        return larger


class SweepJob(NamedTuple):
    """All that a worker needs to solve any block."""

    template: Template
    solver: MemberSolver
    exact: MemberSolver | None
    keep: tuple[str, ...]
    check: bool
    chunk: int
    rounding_error: float = 0.0

    @classmethod
    def of(
        cls,
        template: Template,
        members: Members,
        times: Numbers,
        keep: tuple[str, ...],
        check: bool,
        single: bool = False,
    ) -> "SweepJob":
        sample = template.per_generation(members.sample(32))
        solver, exact = (
            MemberSolver.with_typical_plan(template.method, template, times, sample),
            None,
        )
        if check and needs_check(template.method, template.model):
            exact = MemberSolver.with_typical_plan(
                METHODS["diffusion"], template, with_start(times), sample
            )
        chunk = _CHUNK if members.size > 8 * _SMALL_CHUNK else _SMALL_CHUNK
        solver, rounding_error = solver.with_float32(sample) if single else (solver, 0.0)
        return cls(template, solver, exact, keep, check, chunk, rounding_error)

    @property
    def _has_limits(self) -> bool:
        return self.template.model.is_stabilizing or has_limits(self.template.model)

    @property
    def scalars(self) -> dict[str, Any]:
        """The outcomes that are not series, each with its fill value."""
        scalars: dict[str, Any] = {"ok": False, "cause": ""}
        scalars |= {ORDER_ERROR: np.nan} if self.solver.method.is_adaptive else {}
        if self.check:
            scalars |= {"error": np.nan, "variance_error": np.nan}
            scalars |= {"past_limits": False} if self._has_limits else {}
        return scalars

    def failure(self, cause: str) -> Outcomes:
        series = self.solver.nan_series(1, self.keep)
        scalars = {name: np.array([fill_value]) for name, fill_value in self.scalars.items()}
        return series | scalars | {"cause": np.array([cause], dtype=object)}

    def compute(self, members: Values) -> Outcomes:
        values = self.template.per_generation(members)
        names = tuple(dict.fromkeys([*MEANS, *self.keep])) if self.check else self.keep
        estimates = (ORDER_ERROR,) * self.solver.method.is_adaptive
        series, causes = self.solver.solve(values, (*names, *estimates), self.chunk)
        columns = {name: series[name] for name in self.keep} | {"ok": causes == "", "cause": causes}
        columns |= {name: series[name][:, 0] for name in estimates}
        if self.check:
            columns |= self._checks(values, series, columns["ok"])
        return columns

    def _checks(self, values: Values, series: Outcomes, ok: np.ndarray) -> Outcomes:
        exact = self.exact and _Means(**self.exact.solve(values, MEANS, self.chunk)[0])
        arguments = values, _Means(*(series[name] for name in MEANS)), exact
        check = functools.partial(_check_members, self.template.model, self.solver.times)
        found = in_chunks(lambda chunk: check(*chunk), arguments, self.chunk)
        least = np.where(ok, self.rounding_error, np.nan)
        errors = {
            "error": np.maximum(found.get("trait_mean", least), found.get("heterozygosity", least)),
            "variance_error": found.get("genetic_variance", least),
        }
        return errors | ({"past_limits": found["past_limits"]} if self._has_limits else {})


class LinesJob(NamedTuple):
    """A job for each line. Their outcomes lie along a second axis."""

    jobs: tuple[SweepJob, ...]

    @property
    def scalars(self) -> dict[str, Any]:
        return {name: fill_value for job in self.jobs for name, fill_value in job.scalars.items()}

    def _stack(self, parts: list[Outcomes]) -> Outcomes:
        fill_values = {name: np.full(len(parts[0]["ok"]), x) for name, x in self.scalars.items()}
        parts = [fill_values | part for part in parts]
        return {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}

    def failure(self, cause: str) -> Outcomes:
        return self._stack([job.failure(cause) for job in self.jobs])

    def compute(self, members: Values) -> Outcomes:
        return self._stack([job.compute(members) for job in self.jobs])
