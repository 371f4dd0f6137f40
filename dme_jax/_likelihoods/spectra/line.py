"""A line's expected spectra and their Jacobian, from a solve that other lines may share.

The costly part gives the spectrum of each class of effects. A distribution, the count of sites and
misidentification only weigh those, so a solve is repeated only if the forces or the start are free,
and is differentiated only in their parameters.
"""

import contextlib
from collections.abc import Mapping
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
from ..._model.genetics.loci import without_metadata
from ..._model.lines import lineage
from ..._model.model import Model, require_source, with_fields
from ..._model.numbers import HostModule, Numbers, array_library, replace_fields
from ..._model.starts import InfiniteSites
from ..._model.unknowns.padded import as_parameter_index
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.roles import MISIDENTIFIED_SHARE
from ..._model.unknowns.template import ParameterIndex, fill, is_parameter_index
from ..._numerics.compiled import tuned_jit
from .data import Sample, SpectrumData

Classes = Float[np.ndarray | Array, "times classes entries"]
# A spectrum, and then its derivative in each parameter.
Stack = Float[np.ndarray | Array, "1+parameters entries"]


class Solved(NamedTuple):
    """The spectrum of each class, and its derivatives in the parameters at some `positions`."""

    classes: Classes
    changes: Float[np.ndarray | Array, "positions times classes entries"] | None
    positions: Int[np.ndarray, " positions"] | None
    status: Int[np.ndarray | Array, ""]


@tuned_jit
def _solve(
    template: Model, values: Array, times: Array, plan: SpectrumPlan, positions: Array | None
) -> Solved:
    def at(values: Array) -> tuple:
        return class_spectra(fill(template, values), times, plan)

    def along(direction: Array) -> tuple:
        return jax.jvp(at, (values,), (direction,), has_aux=True)

    if positions is None:
        classes, status = at(values)
        return Solved(classes, None, None, status)
    directions = jnp.eye(values.size)[positions]
    classes, changes, status = jax.vmap(along, out_axes=(None, 0, None))(directions)
    return Solved(classes, changes, positions, status)  # pyright: ignore[reportArgumentType]


@tuned_jit
def _sum(
    template: Model,
    share: ParameterIndex,
    values: Array,
    times: Array,
    plan: SpectrumPlan,
    solved: Solved,
    count: int,
) -> tuple[Float[Array, "times 1+count entries"], Int[Array, ""]]:
    """The line's spectra, with their derivatives in the first `count` parameters, and a status."""

    def at(move: Array) -> tuple[Array, tuple]:
        classes, moved = solved.classes, values.at[:count].add(move)
        if solved.changes is not None:
            classes += jnp.tensordot(move[solved.positions], solved.changes, 1)
        spectra, status = sum_classes(fill(template, moved), times, plan, classes)
        spectra = misidentify(spectra, fill(share, moved))
        return spectra, (spectra, status)

    jacobian, (spectra, status) = jax.jacfwd(at, has_aux=True)(jnp.zeros(count))
    valid = is_valid(fill(template, values)) & MISIDENTIFIED_SHARE.domain.holds(fill(share, values))
    stacks = jnp.concatenate([spectra[..., None], jacobian], axis=-1).swapaxes(1, 2)
    return stacks, worst(status, solved.status, flag(~valid, Status.BAD_VALUE))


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

    template: Model
    times: Float[np.ndarray, " times"]
    positions: Int[np.ndarray, " positions"]
    plan: SpectrumPlan = eqx.field(static=True)
    held: Solved | None = None
    held_at: Float[np.ndarray, " parameters"] | None = None

    def __call__(self, values: Numbers, *, jacobian: bool) -> Solved:
        positions = self.positions if jacobian and self.positions.size else None
        return self.held or _solve(self.template, values, self.times, self.plan, positions)

    def hold(self, values: Numbers) -> "Solve":
        """A copy that keeps its result at these values, with whatever arrays that needs.

        Raises:
            SolveError: No size is enough.
        """
        solved = self(values, jacobian=True)  # A search has compiled that program already.
        if not (status := Status(int(solved.status))):
            held = solved._replace(changes=None, positions=None)
            return replace_fields(self, held=held, held_at=values)
        if (plan := self.plan.refine(status)) == self.plan:
            raise SolveError(plan.explain(status))
        return replace_fields(self, plan=plan).hold(values)

    def enlarge(self, status: Status) -> "Solve | None":
        """A copy with larger arrays after this failure, or None if that cannot help."""
        if (plan := self.plan.refine(status)) == self.plan:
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

    template: Model
    misidentified: ParameterIndex
    samples: tuple[Sample, ...]
    rows: tuple[int, ...] = eqx.field(static=True)
    solve: int = eqx.field(static=True)

    def expected(
        self, values: Numbers, solve: Solve, solved: Solved, count: int
    ) -> tuple[list[Stack], Any]:
        """The entries in use of each spectrum, with derivatives in `count` parameters; a status."""
        stacks, status = _sum(
            self.template, self.misidentified, values, solve.times, solve.plan, solved, count
        )
        pairs = zip(self.rows, self.samples, strict=True)
        return [stacks[row] @ sample.readout for row, sample in pairs], status


def with_spare(values: Numbers) -> Numbers:
    """The values and one more, since a template cannot be filled from an empty vector."""
    return array_library(values).append(values, 0.0)


def _inputs(template: Model, plan: SpectrumPlan) -> Model:
    """The parts of a model that its solve reads."""
    if plan.needs_weights:
        return template
    loci = replace_fields(template.loci, counts=None)
    return with_fields(
        template, loci=replace_fields(loci, effects=None) if loci.distribution else loci
    )


def _positions(tree: Any) -> Int[np.ndarray, " positions"]:
    leaves = filter(is_parameter_index, jax.tree.leaves(tree, is_leaf=is_parameter_index))
    return np.array(sorted({i for leaf in leaves for i in leaf.index.flat if i >= 0}), int)


def lines_and_solves(
    templates: Mapping[str, Model], data: SpectrumData, method: Method, values: Numbers
) -> tuple[tuple[Line, ...], tuple[Solve, ...]]:
    """Each line, and the distinct solves, which are planned for the parameters `values`."""
    lines, solves, values = [], [], with_spare(values)
    for name, spectra in data.spectra.items():
        template = lineage(templates, name)
        template = with_fields(template, loci=without_metadata(template.loci))
        times, rows = np.unique([one.time for one in spectra], return_inverse=True)
        copies, model = max(one.copies for one in spectra), fill(template, values)
        require_source(model)
        plan = plan_spectra(model, times, copies, method)
        inputs = _inputs(template, plan)
        matches = [
            one.plan == plan
            and bool(eqx.tree_equal((_inputs(one.template, plan), one.times), (inputs, times)))
            for one in solves
        ]
        if not any(matches):
            solve = Solve(template, times, _positions(inputs), plan)
            solves.append(solve if solve.positions.size else solve.hold(values))
        has_ends = not isinstance(template.start, InfiniteSites)
        lines.append(
            Line(
                template,
                as_parameter_index(data.misidentified.get(name, np.zeros(()))),
                tuple(Sample.of(one, copies, has_ends=has_ends) for one in spectra),
                tuple(rows.tolist()),
                [*matches, True].index(True),
            )
        )
    return tuple(lines), tuple(solves)
