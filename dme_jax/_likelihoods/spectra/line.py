"""A line's expected spectra and their Jacobian, from a solve that other lines may share.

The costly part gives the spectrum of each class of effects. A distribution, the count of sites and
misidentification only weigh those, so a solve is repeated only if the forces or the start are free,
and is differentiated only in their parameters.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._errors import SolveError
from ..._methods.interface import Method, Status, flag, worst
from ..._methods.spectra.expected import SpectrumPlan, class_spectra, plan_spectra, sum_classes
from ..._model.data.spectrum import misidentify
from ..._model.lines import lineage
from ..._model.model import Model, with_fields
from ..._model.numbers import HostModule, Numbers, array_library, replace_fields
from ..._model.starts import InfiniteSites
from ..._model.unknowns.padded import as_parameter_index, pad_template
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.roles import MISIDENTIFIED_SHARE
from ..._model.unknowns.template import (
    FlatTemplate,
    ParameterIndex,
    fill,
    parameters_of,
    with_spare,
)
from ..._numerics.compiled import tuned_jit
from ..._numerics.sizes import padded_size
from .data import Sample, SpectrumData

Classes = Float[np.ndarray | Array, "times classes entries"]
# A spectrum, and then its derivative in each parameter.
Stack = Float[np.ndarray | Array, "1+parameters entries"]
Directions = Float[Array, "directions numbers"] | None

_LEAST_ROOM = 4  # Fits with few parameters share a program.


class Solved(NamedTuple):
    """The spectrum of each class, and its derivatives in the parameters that it depends on."""

    classes: Classes
    changes: Float[np.ndarray | Array, "positions times classes entries"] | None
    status: Int[np.ndarray | Array, ""]


def _with_changes(function: Callable, arguments: tuple, directions: tuple) -> tuple:
    """The function's result, its change in each direction if there are any, and its status."""
    if directions[0] is None:
        result, status = function(*arguments)
        return result, None, status
    along = functools.partial(jax.jvp, function, arguments, has_aux=True)
    return jax.vmap(along, out_axes=(None, 0, None))(directions)


@tuned_jit
def _solve(
    template: FlatTemplate, numbers: Array, directions: Directions, times: Array, plan: SpectrumPlan
) -> tuple:
    def at(numbers: Array) -> tuple:
        return class_spectra(template.unflatten(numbers), times, plan)

    return _with_changes(at, (numbers,), (directions,))


@tuned_jit
def _sum(
    template: FlatTemplate,
    numbers: Array,
    directions: Directions,
    times: Array,
    plan: SpectrumPlan,
    solved: Solved,
) -> tuple:
    def at(numbers: Array, classes: Array = solved.classes) -> tuple:  # pyright: ignore[reportArgumentType]
        spectra, status = sum_classes(model := template.unflatten(numbers), times, plan, classes)
        invalid = flag(~is_valid(model), Status.BAD_VALUE)
        return spectra, worst(status, jnp.asarray(solved.status), invalid)

    if solved.changes is None:
        return _with_changes(at, (numbers,), (directions,))
    return _with_changes(at, (numbers, solved.classes), (directions, solved.changes))


class Solve(HostModule):
    """The spectra of the classes of effects under one history.

    Attributes:
        template: The model of the first line that uses it.
        times: The generations that are solved for.
        positions: Those of the parameters that it depends on.
        plan: The sizes of its arrays, and its grid of effects.
        held: Its result, if that is to serve for all values.
        held_at: The values for which that was found.
    """

    template: FlatTemplate
    times: Float[np.ndarray, " times"]
    positions: Int[np.ndarray, " positions"]
    plan: SpectrumPlan = eqx.field(static=True)
    held: Solved | None = None
    held_at: Float[np.ndarray, " parameters"] | None = None

    def __call__(self, values: Numbers, *, jacobian: bool) -> Solved:
        if self.held:
            return self.held
        numbers, directions = fill(self.template.indices, values), None
        if jacobian and self.positions.size:
            indices = self.template.indices
            directions = (indices.index == self.positions[:, None]) * indices.factor
        return Solved(*_solve(self.template, numbers, directions, self.times, self.plan))

    def hold(self, values: Numbers) -> "Solve":
        """A copy that keeps its result at these values, with whatever arrays that needs.

        Raises:
            SolveError: No size is enough.
        """
        solved = self(values, jacobian=True)  # A search has compiled that program already.
        if not (status := Status(int(solved.status))):
            return replace_fields(self, held=solved._replace(changes=None), held_at=values)
        if (plan := self.plan.refine(status)) == self.plan:
            raise SolveError(plan.explain(status))
        return replace_fields(self, plan=plan).hold(values)

    def enlarge(self, status: Status, most_nodes: int | None = None) -> "Solve | None":
        """A copy with larger arrays after this failure, or None if that cannot help."""
        if (plan := self.plan.refine(status)) == self.plan:
            return None
        if most_nodes and plan.sizes.nodes > max(most_nodes, self.plan.sizes.nodes):
            return None
        larger = replace_fields(self, plan=plan, held=None)
        with contextlib.suppress(SolveError):
            return larger if self.held_at is None else larger.hold(self.held_at)


class Line(HostModule):
    """A line's model, and how its spectra were sampled.

    Attributes:
        template: Its model.
        misidentified: The share of its sites whose ancestral allele is wrong.
        samples: One for each of its spectra.
        rows: The position of each sample's time among those of the solve.
        solve: The position of the solve that it uses.
    """

    template: FlatTemplate
    misidentified: ParameterIndex
    samples: tuple[Sample, ...]
    rows: tuple[int, ...] = eqx.field(static=True)
    solve: int = eqx.field(static=True)

    def expected(
        self, values: Numbers, solve: Solve, solved: Solved, count: int
    ) -> tuple[list[Stack], Any]:
        """The entries in use of each spectrum, with derivatives in `count` parameters; a status."""
        xp, each = array_library((values, solved)), np.arange(padded_size(count, _LEAST_ROOM))
        if solved.changes is not None:
            placed = each[:, None] == solve.positions[None]
            solved = solved._replace(changes=xp.tensordot(1.0 * placed, solved.changes, 1))
        elif count and solve.positions.size:  # It is held, and shares the program of a free one.
            solved = solved._replace(changes=np.zeros((each.size, *solved.classes.shape)))
        numbers, share = (fill(one, values) for one in (self.template.indices, self.misidentified))
        directions = self.template.directions(each.size) if count else None
        spectra, changes, status = _sum(
            self.template, numbers, directions, solve.times, solve.plan, solved
        )
        stacks = misidentify(spectra, share)[None]
        if count:
            moves = (each == self.misidentified.index) * self.misidentified.factor
            changes = misidentify(changes, share)
            changes += moves[:, None, None] * (spectra[:, ::-1] - spectra)[None]
            stacks = xp.concatenate([stacks, changes[:count]])
        status = xp.where(MISIDENTIFIED_SHARE.domain.holds(share), status, int(Status.BAD_VALUE))
        pairs = zip(self.rows, self.samples, strict=True)
        return [stacks[:, row] @ sample.readout for row, sample in pairs], status


def _inputs(template: Model, plan: SpectrumPlan) -> Model:
    """The parts of a model that its solve reads."""
    if plan.needs_weights:
        return template
    loci = replace_fields(template.loci, counts=None)
    return with_fields(
        template, loci=replace_fields(loci, effects=None) if loci.distribution else loci
    )


def lines_and_solves(
    templates: Mapping[str, Model], data: SpectrumData, method: Method, values: Numbers
) -> tuple[tuple[Line, ...], tuple[Solve, ...]]:
    """Each line, and the distinct solves, which are planned for the parameters `values`."""
    lines, solves, inputs, values = [], [], [], with_spare(values)
    for name, spectra in data.spectra.items():
        template = lineage(templates, name)
        times, rows = np.unique([one.time for one in spectra], return_inverse=True)
        copies, padded = max(one.copies for one in spectra), pad_template(template)
        # With two-way mutation the plan must have room for the steps that padding adds.
        has_ends = not isinstance(template.start, InfiniteSites)
        plan = plan_spectra(fill(padded if has_ends else template, values), times, copies, method)
        flat = FlatTemplate.of(padded)
        own = _inputs(template, plan), times, plan
        if not any(matches := [bool(eqx.tree_equal(own, other)) for other in inputs]):
            solve = Solve(flat, times, np.array(sorted(parameters_of(own)), int), plan)
            solves.append(solve if solve.positions.size else solve.hold(values))
            inputs.append(own)
        lines.append(
            Line(
                flat,
                as_parameter_index(data.misidentified.get(name, np.zeros(()))),
                tuple(Sample.of(one, copies, has_ends=has_ends) for one in spectra),
                tuple(rows.tolist()),
                [*matches, True].index(True),
            )
        )
    return tuple(lines), tuple(solves)
