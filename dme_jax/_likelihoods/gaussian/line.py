"""One line: its model and data, the methods that solve it, and the sizes of their arrays."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._errors import SolveError
from ..._methods.covariance.forms import Covariances, StateSpace
from ..._methods.covariance.process import StateShape
from ..._methods.diffusion.drift import is_piecewise, plan_drift
from ..._methods.diffusion.method import Diffusion
from ..._methods.interface import Method, Plan, Status, Trajectory
from ..._methods.maxent.general import GeneralMaxEnt
from ..._methods.registry import method_for
from ..._methods.trait.infinitesimal import Infinitesimal
from ..._model.data.sample_variances import require_environment
from ..._model.genetics.matrices import is_table
from ..._model.genetics.traits import trait_key
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model, explicit, require_source
from ..._model.numbers import DEFAULT_EPSILON, HostModule, Numbers
from ..._model.quantities import TRAIT_MEAN, quantity_of
from ..._model.schedules import Steps
from ..._model.unknowns.free import Value
from ..._model.unknowns.padded import as_parameter_index, pad_template
from ..._model.unknowns.template import (
    FlatTemplate,
    ParameterIndex,
    at_fixed,
    fill,
    has_parameters,
    with_spare,
)
from ..interface import Noise, variance_of
from .choice import MOST_ENTRIES
from .data import LineData, trait_indicators
from .moments import LineMoments, SolvedLine
from .solves import Varying, differentiate, solve_drift, solve_means, state_shape, varying_forces

_MOST_NODES = {"diffusion": 192}  # Beyond this a search is too slow to be worth following.
_PARAMETERS_AT_ONCE = 4
_MOST_STEPS = 2**13
_MOST_PROPAGATOR_ENTRIES = 2**23  # In one time step, where room is made in advance.


def _drift_method(method: Method, model: Model, data: LineData) -> Method:
    """The method whose process gives the drift."""
    if not (data.has_logarithms and data.drifts):
        return method if isinstance(method, Diffusion | Infinitesimal) else Diffusion()
    if model.is_stabilizing or model.forces.on_individuals or model.forces.has_pulses:
        raise ValueError(
            "The drift in U and V is not known under stabilizing selection, selection on "
            "individuals, or `pulses` of migrants. Leave them out."
        )
    epsilon = getattr(method, "epsilon", DEFAULT_EPSILON)
    options = {
        name: getattr(method, name) for name in ("per_class", "solver") if hasattr(method, name)
    }
    return GeneralMaxEnt(epsilon, **options)


def _plans(
    method: Method, for_drift: Method, model: Model, data: LineData
) -> tuple[Plan | None, Plan | None]:
    """For the means and for the drift, with room to spare. A solve that is not needed has none."""
    times = data.times
    if model.is_infinitesimal:
        method.plan(model, times)  # It needs no sizes, but this checks the schedules.
        return None, Plan()
    is_accurate = is_piecewise(model) or (data.drifts and not model.forces.is_stabilizing)
    drift_gives_means = isinstance(method, Diffusion) and is_accurate
    plan = None if drift_gives_means else method.with_headroom(method.plan(model, times))
    if not (data.drifts or drift_gives_means):
        return plan, None
    if isinstance(for_drift, Diffusion):
        return plan, for_drift.with_headroom(plan_drift(for_drift, model, times))
    return plan, for_drift.with_headroom(for_drift.plan(model, times))


def _variances(given: Mapping[str, Value], data: LineData) -> ParameterIndex:
    """The variance of each value, or 0 where there is none, or it is infinite."""
    columns = []
    for key in data.names:
        variance, steps = variance_of(given, key, data.traits), np.zeros(data.times.size, int)
        if isinstance(variance, Steps):
            variance, steps = variance.values, np.searchsorted(variance.at, data.times, "right")
        columns.append(
            jax.tree.map(lambda x, i=steps: x.reshape(-1)[i], as_parameter_index(variance))
        )
    table = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *columns)
    return ParameterIndex(
        np.where(np.isinf(table.fixed), 0, table.fixed), table.index, table.factor
    )


def _covariances(given: Mapping[str, Value], data: LineData) -> ParameterIndex | None:
    """Each quantity's covariance with each other trait's mean, if a matrix of them is given."""
    if not is_table(matrix := given.get("trait_mean")):
        return None
    places = trait_indicators(data.names, data.traits)
    fixed, index, factor = vars(as_parameter_index(matrix)).values()
    rows, kept = places.argmax(axis=1), places.any(axis=1, keepdims=True) & (places == 0)
    return ParameterIndex(fixed[rows] * kept, np.where(kept, index[rows], -1), factor[rows])


def _require_observable(model: Model, data: LineData, method: Method) -> None:
    unknown = [name for name in data.names if not quantity_of(name).of_trait]
    if model.is_infinitesimal and unknown:
        raise ValueError(
            f"The observations hold {unknown[0]}, which needs a finite number of loci. Give "
            "Variances its `loci`, or leave that out."
        )
    if model.forces.has_random_gradient and unknown:
        raise ValueError(
            f"The observations hold {unknown[0]}, but a Fluctuating gradient is fitted only to a "
            "trait. Leave that out, or fit selection=FreeCurve() in its place."
        )
    if model.forces.keys_with("shared") and not data.drifts:
        raise ValueError(
            "The observations have infinitely many `replicates`, but a shared Fluctuating force "
            "does not average out over them. Give their number."
        )
    if data.log_bias is not None:
        require_environment(model)
        if data.has_logarithms:
            raise ValueError("phenotypic_variance cannot be fitted with U or V. Leave one out.")
    if data.has_logarithms and not method.has_observables:
        raise ValueError(
            f"The observations hold U or V, which the {method.name} method does not give. "
            'Use method="general", or leave them out.'
        )


def known_bounds(template: Model, names: Sequence[str]) -> Float[np.ndarray, "2 quantities"]:
    """The bounds that each trait's mean was given. One that is free counts as infinite."""
    bounds = np.tile([[-np.inf], [np.inf]], len(names))
    for trait, scale in template.scales.items():
        for own, bound in zip(bounds, (scale.lower, scale.upper), strict=True):
            if bound is not None and not has_parameters(bound):
                own[np.array(names) == trait_key(TRAIT_MEAN.name, trait)] = bound
    return bounds


def _require_on_scale(template: Model, data: LineData) -> None:
    if template.scale is None:
        return
    if data.has_logarithms:
        raise ValueError("The observations hold U or V, which do not go with a `scale`.")
    lower, upper = known_bounds(template, data.names)
    outside = np.argwhere((data.values < lower) | (data.values > upper))
    for row, i in outside:
        raise ValueError(
            f"The observed {data.names[i]} is {data.values[row, i]:g} at generation "
            f"{data.times[row]:g}, outside the scale's bounds of {lower[i]:g} and {upper[i]:g}. "
            f"That is so of {len(outside)} of the values. Widen the bounds, or check that they are "
            "in the data's units, such as per cent."
        )


class Line(HostModule):
    """A model template, its observations, and how to solve it.

    Attributes:
        template: The model, padded.
        variances: Each value's `Noise.extra` and `Noise.shared`, and then their covariances
            between traits.
        data: The observations.
        varying: The forces that the parameters can change.
        methods: For the means, and for the drift.
        plans: Likewise. A solve that is not needed has none.
        given: The template and the `Noise`, unpadded.
        keeps_constants: As in `pad_template`.
        held: The drift to use at all values, if it is held fixed.
        is_filtered: Whether the drift is wanted as a `StateSpace`.
    """

    template: FlatTemplate
    variances: tuple[ParameterIndex, ParameterIndex, ParameterIndex | None, ParameterIndex | None]
    data: LineData
    varying: Varying
    methods: tuple[Method, Method]
    plans: tuple[Plan | None, Plan | None]
    given: IgnoredMetadata = eqx.field(static=True)
    keeps_constants: bool = eqx.field(static=True)
    held: StateSpace | Covariances | None = None
    is_filtered: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        template: Model,
        noise: Noise,
        data: LineData,
        method: Method,
        values: Numbers,
        keeps_constants: bool,
    ) -> "Line":
        """A line whose plans suit the parameters `values`."""
        model = explicit(fill(template, values))
        require_source(model)
        method = method_for(method, model)
        _require_observable(model, data, method)
        _require_on_scale(template, data)
        for_drift = _drift_method(method, model, data)
        return cls(
            template=FlatTemplate.of(pad_template(template, keeps_constants=keeps_constants)),
            variances=(
                _variances(noise.extra, data),
                _variances(noise.shared, data),
                _covariances(noise.extra, data),
                _covariances(noise.shared, data),
            ),
            data=data,
            varying=varying_forces(template),
            methods=(method.with_constants, for_drift.with_constants),
            plans=_plans(method, for_drift, model, data),
            given=IgnoredMetadata((template, noise)),
            keeps_constants=keeps_constants,
        )

    def model(self, values: Numbers) -> Model:
        return explicit(fill(self.given.value[0], values))

    def replan(self, data: LineData, method: Method, values: Numbers) -> "Line":
        """The same model, planned anew for other data or another method."""
        template, noise = self.given.value
        line = Line.of(template, noise, data, method, values, self.keeps_constants)
        return dataclasses.replace(line, is_filtered=self.is_filtered)

    def with_random_forces(self, values: Numbers) -> "Line":
        """A copy with each random force as a further quantity, of which all values are missing."""
        keys = self.given.value[0].forces.keys_with("variance")
        return self.replan(self.data.with_names(keys), self.methods[0], values) if keys else self

    def state_shape(self, values: Numbers) -> StateShape:
        """That of its drift. It is empty if there is none."""
        if not self.data.drifts or self.plans[1] is None:
            return StateShape(0, 0)
        has_forks = bool(self.data.fork_times.size)
        return state_shape(self.methods[1], self.model(values), self.plans[1], has_forks)

    @property
    def shared_forces(self) -> list[str]:
        """The keys of the random forces that other lines may feel too."""
        return self.given.value[0].forces.keys_with("shared")

    def run(self, solve: Callable, i: int, values: Numbers, jacobian: bool, *more: Any) -> tuple:
        """A solve by the method with this index, with the results of `differentiate`."""
        count = len(values)
        numbers = fill(self.template.indices, with_spare(values))
        # Fits with about as many parameters share a program, unless spare ones cost much memory.
        room = max(count, 1)
        room += 0 if self.is_filtered else -room % _PARAMETERS_AT_ONCE
        directions = self.template.directions(room) if jacobian else None
        result, changes, auxiliary = differentiate(
            solve, self.template, numbers, directions, self.methods[i], self.plans[i], *more
        )
        return result, jax.tree.map(lambda x: x[:count], changes), auxiliary

    def _run_drift(self, values: Numbers, *, jacobian: bool = True, shared: bool = True) -> tuple:
        design = self.data.design
        weight = shared / design.inverse_replicates if design.drifts else np.zeros(())
        options = self.varying if jacobian else None, self.is_filtered, weight[...]
        return self.run(solve_drift, 1, values, jacobian, design, *options)

    def trajectory(self, values: Numbers) -> Trajectory:
        """That of its means, at `data.times`, from the program that a search has compiled."""
        if self.plans[0] is None:
            return self._run_drift(values)[2][1]
        return self.run(solve_means, 0, values, True, self.data.design)[2][1]

    def solve(
        self, values: Numbers, *, jacobian: bool = True, shared: bool = True
    ) -> tuple[SolvedLine, tuple]:
        """Its moments, with their Jacobian if asked, and the statuses of the two solves.

        Its drift holds that from any shared random force, unless `shared` is False.
        """
        count, design = len(values), self.data.design
        longer = with_spare(values)
        drift = d_drift = means = d_means = None
        status = drift_status = 0
        if self.plans[1] is not None and (self.held is None or self.plans[0] is None):
            solved = self._run_drift(values, jacobian=jacobian, shared=shared)
            (drift, means), d_both, (drift_status, _) = solved
            d_drift, d_means = d_both or (None, None)
        if self.plans[0] is not None:
            means, d_means, (status, _) = self.run(solve_means, 0, values, jacobian, design)
        if self.held is not None:
            drift = self.held
            d_drift = jax.tree.map(lambda x: np.zeros((count, *x.shape)), drift)
        assert means is not None
        variances = (fill(one, longer) for one in self.variances)
        moments, changes = LineMoments._make((*means, *variances, drift)), None
        if d_means is not None:
            each = np.arange(count)[:, None, None]
            d_variances = (one and (each == one.index) * one.factor for one in self.variances)
            changes = LineMoments._make((*d_means, *d_variances, d_drift))
        return SolvedLine(self.data, moments, changes), (status, drift_status)

    def resize_and_solve(self, values: Numbers, *, jacobian: bool = True) -> SolvedLine:
        """Solve it with whatever plans it needs.

        Raises:
            SolveError: No plans serve.
        """
        solved, statuses = self.solve(values, jacobian=jacobian)
        if not any(statuses):
            return solved
        return self.require_larger(statuses).resize_and_solve(values, jacobian=jacobian)

    def enlarge(self, statuses: Any, most_nodes: int | None = None) -> "Line | None":
        """A copy with larger plans where a solve failed, or None if that cannot help."""
        plans = []
        for method, plan, status in zip(self.methods, self.plans, statuses, strict=True):
            if status:
                assert plan is not None
                larger = method.refine(plan, Status(int(status)))
                limit = most_nodes if most_nodes and method.exact else _MOST_NODES.get(method.name)
                limit = min(limit or 512, self._most_nodes if method.exact else np.inf)
                if larger == plan or larger.nodes > max(plan.nodes, limit):
                    return None
                if larger.steps > _MOST_STEPS:
                    return None
                plan = larger
            plans.append(plan)
        return dataclasses.replace(self, plans=tuple(plans))

    def require_larger(self, statuses: Any) -> "Line":
        """Like `enlarge`, but it raises a `SolveError` that explains the failure."""
        if (larger := self.enlarge(statuses)) is None:
            raise SolveError(self.explain(statuses))
        return larger

    @property
    def _classes(self) -> int:
        return at_fixed(self.given.value[0].loci).in_classes().counts.size

    @property
    def _most_nodes(self) -> float:
        """Those at which the transitions of all its times still fit in memory."""
        matrices = self.data.times.size * self._classes
        return (MOST_ENTRIES / matrices) ** 0.5 if self.is_filtered else np.inf

    def with_nodes(self, nodes: int) -> "Line":
        """A copy with at least this many nodes, if memory allows, and with more steps."""
        most = min(self._most_nodes, (_MOST_PROPAGATOR_ENTRIES / self._classes) ** 0.5)

        def enlarge(method: Method, plan: Plan) -> Plan:
            while plan.nodes < nodes:
                larger = method.refine(plan, Status.UNRESOLVED)
                if larger == plan or larger.nodes > most:
                    break
                plan = larger
            return plan._replace(steps=max(plan.steps, min(2 * plan.steps, _MOST_STEPS)))

        pairs = zip(self.methods, self.plans, strict=True)
        return dataclasses.replace(self, plans=tuple(p and enlarge(m, p) for m, p in pairs))

    def on_grid_of(self, other: "Line") -> "Line":
        """A copy with at least the other's nodes for drift, as lines that fork need."""
        own, theirs = self.plans[1], other.plans[1]
        if own is None or theirs is None or own.nodes >= theirs.nodes:
            return self
        plan = own.cover(Plan(theirs.nodes, theirs.start_nodes))
        return dataclasses.replace(self, plans=(self.plans[0], plan))

    def explain(self, statuses: Any) -> str:
        """Why a solve failed, or "" if none did."""
        for method, status in zip(self.methods, statuses, strict=True):
            if status:
                return method.explain(Status(int(status)))
        return ""
