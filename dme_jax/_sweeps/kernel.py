"""Solving a block of members with one compiled program, and trying the hard ones again."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._batches.runner import Outcomes, in_chunks
from .._errors import SolveError, cause_of, is_refusal
from .._methods.interface import Method, Plan, Status
from .._methods.locus import CONJUGATE
from .._methods.registry import METHODS
from .._model.genetics.variances import Variances
from .._model.model import Model, explicit
from .._model.numbers import DEFAULT_EPSILON, EPSILON, Numbers
from .._model.unknowns.template import fill
from .._numerics.compiled import compiled
from .._prediction.error import CHECKED, relative_errors, with_start
from .._prediction.limits import past_limits
from .._prediction.new_mutation import plan_of
from .._prediction.result import MEANS
from .._prediction.solve import evaluate
from .members import Members, Values
from .template import Template
from .validity import allowed, require_allowed

EFFECTIVE = tuple(f"effective_{name}" for name in CONJUGATE)
ORDER_ERROR = "order_error"
_CHUNK, _SMALL_CHUNK = 128, 8
_CHUNK_FLOATS = 2**22  # Of working memory.


def trait_axes(name: str, model: Model) -> tuple[int, ...]:
    """The sizes of the axes that a series has after that of time."""
    count = {"trait_mean": 1, "genetic_variance": 2, EFFECTIVE[0]: 1}.get(name, 0)
    return (len(model.traits),) * count if model.traits else ()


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


_solve_members = compiled(solve_members)


class _Means(NamedTuple):
    trait_mean: Any
    genetic_variance: Any
    frequency: Any
    heterozygosity: Any


@compiled
def _judge(
    model: Model, times: Array, values: Array, own: _Means, exact: _Means | None
) -> Outcomes:
    def member(values: Array, own: _Means, exact: _Means | None) -> dict:
        filled = explicit(fill(model, values))
        errors = {} if exact is None else relative_errors(own, exact, filled.loci)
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
    def for_most(
        cls, method: Method, template: Template, times: Numbers, sample: Values
    ) -> "MemberSolver":
        """Members that need far more than the typical one are left to `_again`."""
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
            if (
                all(
                    isinstance(error, ValueError) and str(error) == str(refusals[0])
                    for error in refusals
                )
                and len(sample) > 1
            ):
                raise refusals[0]
            return solver
        typical = np.median([plan.nodes for plan in plans])
        plans = [plan for plan in plans if plan.nodes <= 2 * typical]
        return solver._replace(plan=Plan(*map(max, zip(*plans, strict=True))))

    def in_single(self, sample: Values) -> tuple["MemberSolver", float]:
        """The solver in float32 where it can be, and the largest error that causes in a sample."""
        if self.plan == Plan() or not self.method.can_be_single(self.plan):
            return self, 0.0
        single = self._replace(plan=self.plan._replace(single=True))
        rough, fine = (_Means(**x.solve(sample, MEANS, _SMALL_CHUNK)[0]) for x in (single, self))
        fine = jax.tree.map(lambda x: np.concatenate([x[:, :1], x], axis=1), fine)
        errors = _judge(self.model, self.times, sample, rough, fine)
        return single, float(np.nanmax([errors[name] for name in CHECKED], initial=0))

    def _own_plan(self, values: Float[np.ndarray, " names"]) -> Plan:
        method, model, ancestors = fill((self.method, self.model, self.ancestors), values)
        require_allowed(ancestors)
        EPSILON.check("epsilon", getattr(method, "epsilon", np.asarray(DEFAULT_EPSILON)))
        return plan_of(method, explicit(model), self.times)

    def _attempt(
        self, plan: Plan, values: Values, names: tuple, most: int
    ) -> tuple[Outcomes, np.ndarray]:
        """In chunks of as many members as fit in the working memory, up to `most`."""
        classes = fill(self.model.loci, values[0]).counts.size * (
            len(self.model.trait_names) if isinstance(self.model.start, Variances) else 1
        )
        floats = classes * (plan.nodes * self.times.size + (40 + 10 * plan.order) * plan.steps)
        if self.method.exact:
            floats += classes * plan.nodes * (5 * plan.steps + plan.nodes * (4 + plan.propagators))
        size = int(np.clip(2 ** int(np.log2(_CHUNK_FLOATS / floats + 1)), 1, most))
        solve = functools.partial(
            _solve_members, self.method.folded, self.model, plan, self.times, names
        )
        return in_chunks(solve, values, size)

    def blank(self, count: int, names: tuple[str, ...]) -> Outcomes:
        shape = count, self.times.size
        return {name: np.full((*shape, *trait_axes(name, self.model)), np.nan) for name in names}

    def solve(
        self, values: Values, names: tuple[str, ...], most: int
    ) -> tuple[Outcomes, np.ndarray]:
        """The series of each member, and the cause of its failure or ""."""
        causes = np.full(len(values), "", dtype=object)
        if self.plan == Plan():
            series = self.blank(len(values), names)
            statuses = np.full(len(values), Status.SINGULAR)
        else:
            series, statuses = self._attempt(self.plan, values, names, most)
        faulty = ~allowed(self.ancestors, values, most)
        statuses[faulty] = Status.BAD_VALUE
        for name in names:
            series[name][faulty] = np.nan
        waiting = dict.fromkeys(np.flatnonzero(statuses).tolist(), self.plan)
        while waiting:
            groups: dict[Plan, list[int]] = {}
            for i, plan in waiting.items():
                try:
                    groups.setdefault(self._again(plan, Status(statuses[i]), values[i]), []).append(
                        i
                    )
                except (ValueError, SolveError) as error:
                    causes[i] = cause_of(error)
            waiting = {}
            for plan, rows in groups.items():
                solved, statuses[rows] = self._attempt(plan, values[rows], names, _SMALL_CHUNK)
                for name in names:
                    series[name][rows] = solved[name]
                waiting |= {i: plan for i in rows if statuses[i]}
        return series, causes

    def _again(self, plan: Plan, status: Status, values: Float[np.ndarray, " names"]) -> Plan:
        """A larger plan for a member that failed. If there is none, this raises with the cause."""
        if plan.single:
            return plan._replace(single=False)
        larger = self.method.refine(plan, status).covering(self._own_plan(values))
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
        solver, exact = MemberSolver.for_most(template.method, template, times, sample), None
        if check and template.method.name != "diffusion" and not template.model.is_infinitesimal:
            exact = MemberSolver.for_most(METHODS["diffusion"], template, with_start(times), sample)
        chunk = _CHUNK if members.size > 8 * _SMALL_CHUNK else _SMALL_CHUNK
        solver, rounding_error = solver.in_single(sample) if single else (solver, 0.0)
        return cls(template, solver, exact, keep, check, chunk, rounding_error)

    @property
    def _has_limits(self) -> bool:
        return self.template.model.is_stabilizing or self.template.model.forces.on_individuals

    @property
    def singles(self) -> dict[str, Any]:
        """The outcomes that are not series, as they are for a member with no result."""
        singles: dict[str, Any] = {"ok": False, "cause": ""}
        singles |= {ORDER_ERROR: np.nan} if self.solver.method.is_adaptive else {}
        if self.check:
            singles |= {"error": np.nan, "variance_error": np.nan}
            singles |= {"past_limits": False} if self._has_limits else {}
        return singles

    def failure(self, cause: str) -> Outcomes:
        series = self.solver.blank(1, self.keep)
        singles = {name: np.array([blank]) for name, blank in self.singles.items()}
        return series | singles | {"cause": np.array([cause], dtype=object)}

    def compute(self, members: Values) -> Outcomes:
        values = self.template.per_generation(members)
        names = tuple(dict.fromkeys([*MEANS, *self.keep])) if self.check else self.keep
        estimates = (ORDER_ERROR,) * self.solver.method.is_adaptive
        series, causes = self.solver.solve(values, (*names, *estimates), self.chunk)
        columns = {name: series[name] for name in self.keep} | {"ok": causes == "", "cause": causes}
        columns |= {name: series[name][:, 0] for name in estimates}
        if self.check:
            columns |= self._verdicts(values, series, columns["ok"])
        return columns

    def _verdicts(self, values: Values, series: Outcomes, ok: np.ndarray) -> Outcomes:
        exact = self.exact and _Means(**self.exact.solve(values, MEANS, self.chunk)[0])
        arguments = values, _Means(*(series[name] for name in MEANS)), exact
        judge = functools.partial(_judge, self.template.model, self.solver.times)
        judged = in_chunks(lambda chunk: judge(*chunk), arguments, self.chunk)
        least = np.where(ok, self.rounding_error, np.nan)
        verdicts = {
            "error": np.maximum(
                judged.get("trait_mean", least), judged.get("heterozygosity", least)
            ),
            "variance_error": judged.get("genetic_variance", least),
        }
        return verdicts | ({"past_limits": judged["past_limits"]} if self._has_limits else {})


class LinesJob(NamedTuple):
    """A job for each line. Their outcomes lie along a second axis."""

    jobs: tuple[SweepJob, ...]

    @property
    def singles(self) -> dict[str, Any]:
        return {name: blank for job in self.jobs for name, blank in job.singles.items()}

    def _stacked(self, parts: list[Outcomes]) -> Outcomes:
        blanks = {name: np.full(len(parts[0]["ok"]), x) for name, x in self.singles.items()}
        parts = [blanks | part for part in parts]
        return {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}

    def failure(self, cause: str) -> Outcomes:
        return self._stacked([job.failure(cause) for job in self.jobs])

    def compute(self, members: Values) -> Outcomes:
        return self._stacked([job.compute(members) for job in self.jobs])
