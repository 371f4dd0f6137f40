"""What a worker does with a block of members: solve them, and check them."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._batches.runner import Outcomes, in_chunks
from .._methods.interface import Method
from .._methods.registry import METHODS, needs_check
from .._model.numbers import Numbers
from .._prediction.error import with_start
from .._prediction.limits import has_limits
from .._prediction.result import MEANS
from .chunks import Chunks
from .kernel import ORDER_ERROR, Means, MemberSolver, check_members
from .members import Members, Values
from .template import Template

_SAMPLE = 32


class SweepJob(NamedTuple):
    """All that a worker needs to solve any block."""

    template: Template
    solver: MemberSolver
    exact: MemberSolver | None
    keep: tuple[str, ...]
    check: bool
    rounding_error: float = 0.0

    @classmethod
    def of(
        cls,
        template: Template,
        members: Members,
        times: Numbers,
        keep: tuple[str, ...],
        check: bool,
        single: bool,
        chunks: Chunks,
    ) -> "SweepJob":
        sample = template.per_generation(members.sample(_SAMPLE))
        corners = members.corners(_SAMPLE)
        corners = None if corners is None else template.per_generation(corners)

        def planned(method: Method, times: Numbers) -> MemberSolver:
            solver = MemberSolver(method, template.model, template.ancestors, times, chunks)
            return solver.for_typical_members(sample, corners)

        solver, exact = planned(template.method, times), None
        if check and needs_check(template.method, template.model):
            exact = planned(METHODS["diffusion"], with_start(times))
        solver, rounding_error = solver.with_float32(sample) if single else (solver, 0.0)
        return cls(template, solver, exact, keep, check, rounding_error)

    @property
    def chunk_size(self) -> int:
        return self.solver.chunk_size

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
        series, causes = self.solver.solve(values, (*names, *estimates))
        columns = {name: series[name] for name in self.keep} | {"ok": causes == "", "cause": causes}
        columns |= {name: series[name][:, 0] for name in estimates}
        if self.check:
            columns |= self._checks(values, series, columns["ok"])
        return columns

    def _checks(self, values: Values, series: Outcomes, ok: np.ndarray) -> Outcomes:
        exact = self.exact and Means(**self.exact.solve(values, MEANS)[0])
        arguments = values, Means(*(series[name] for name in MEANS)), exact
        check = functools.partial(check_members, self.template.model, self.solver.times)
        found = in_chunks(lambda chunk: check(*chunk), arguments, self.chunk_size)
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
    def chunk_size(self) -> int:
        return max(job.chunk_size for job in self.jobs)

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
