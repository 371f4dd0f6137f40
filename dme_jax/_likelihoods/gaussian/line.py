"""One line's expected values and their derivatives, from whichever method is in use.

The means, the drift covariance and the density are compiled apart, each for a padded template and
padded data. So another method, line, table or choice of free values compiles as little as it can.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._methods.covariance.ledger import Covariances
from ..._methods.diffusion.drift import drift_covariance, is_piecewise, plan_drift
from ..._methods.diffusion.method import Diffusion
from ..._methods.interface import Method, Plan, Status, Trajectory, flag, summarise, worst
from ..._methods.locus import CONJUGATE
from ..._methods.maxent.general import GeneralMaxEnt
from ..._methods.maxent.linear_noise import linear_noise_covariance
from ..._methods.registry import method_for
from ..._methods.trait.infinitesimal import Infinitesimal, limit_covariance
from ..._model.data.observations import OF_A_TRAIT
from ..._model.genetics.matrices import is_table
from ..._model.genetics.traits import unkeyed
from ..._model.genetics.variances import Variances
from ..._model.metadata import IgnoredMetadata
from ..._model.model import Model, explicit
from ..._model.numbers import DEFAULT_EPSILON, Lean, Numbers, is_traced
from ..._model.schedules import Steps, Tabulated
from ..._model.starts import Frequency
from ..._model.unknowns.free import Value
from ..._model.unknowns.padded import as_parameter_index, padded
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.template import FlatTemplate, ParameterIndex, fill, has_parameters
from ..._numerics.compiled import compiled
from ..._numerics.sizes import padded_size
from ..interface import Noise, variance_of
from .data import LineData, trait_places
from .spread import Expected

_MOST_NODES = {"diffusion": 192}  # Beyond this a search is too slow to be worth following.
_LEAST_PARAMETERS = 4
_MOST_STEPS = 2**13
_MOST_ENTRIES = 2**23  # In the propagators of one cell, where room is made in advance.


def _read(model: Model, path: Trajectory, times: Array, names: tuple[str, ...]) -> tuple:
    """The first three fields of `Expected`."""
    if isinstance(model.start, Frequency):  # A closure's stand-in for the start is a little wide.
        p = jnp.broadcast_to(model.start.p, model.loci.counts.shape)
        start = summarise(model, 2 * p - 1, 2 * p * (1 - p), path.status).as_given(model)
        is_start = (times == 0).reshape(-1, *[1] * start.genetic_variance.ndim)
        path = path._replace(
            heterozygosity=jnp.where(times == 0, start.heterozygosity, path.heterozygosity),
            genetic_variance=jnp.where(is_start, start.genetic_variance, path.genetic_variance),
        )
    loci = jnp.sum(model.loci.counts)
    means = jnp.stack([path.quantity(name, model.trait_names) for name in names], axis=1)
    binomial = path.heterozygosity / (2 * loci)
    return means, jnp.zeros_like(binomial) if model.is_infinitesimal else binomial, loci


def _means(model: Model, method: Method, times: Array, names: tuple, plan: Plan) -> tuple:
    path = method.solve(model, times, plan)
    return _read(model, path, times, names), path.status


def _drift(
    model: Model,
    method: Method,
    times: Array,
    names: tuple,
    plan: Plan,
    varying: Any,
    inverse_replicates: Array | None,
    fork_times: Array,
) -> tuple:
    """The covariance, unless there are no replicates to drift, and the diffusion's means."""
    wanted, forks = (
        names if inverse_replicates is not None else (),
        jnp.searchsorted(times, fork_times),
    )
    if isinstance(method, GeneralMaxEnt):
        (matrix, status), means = linear_noise_covariance(method, model, times, names, plan), None
        unforked = jnp.zeros((0, times.size * len(names), 0))
        drift = Covariances(matrix.reshape(unforked.shape[1], -1), unforked, unforked)
    else:
        populations = 1.0 if inverse_replicates is None else 1 / inverse_replicates
        drift, path = (
            limit_covariance(model, times, wanted, forks)
            if model.is_infinitesimal
            else drift_covariance(model, times, wanted, plan, varying, populations, forks)
        )
        status, means = path.status, _read(model, path, times, names)
    status = worst(status, flag(~is_valid(model), Status.BAD_VALUE))
    return (drift if wanted else None, means), status


def _varying(template: Model) -> Bool[np.ndarray, " forces+1"]:
    """Which forces on a locus the parameters can change, with the drift last."""
    forces, loci = template.forces.named, template.loci
    sources = {name: [forces.get(name)] for name in (*CONJUGATE, *template.selected)}
    sources["selection"] += [x for key, x in forces.items() if unkeyed(key)[0] == "selection"]
    sources["population_size"] = [forces["population_size"]]
    effects = template.start if isinstance(template.start, Variances) else loci.effects
    sources["selection"].append(template if template.forces.feeds_back else effects)
    sources["overdominance"].append(loci.overdominance_effects)
    if template.forces.is_stabilizing:
        sources["overdominance"] += [
            effects,
            *(x for key, x in forces.items() if key.startswith("stabilizing")),
        ]
    if template.forces.on_individuals:
        sources["overdominance"].append(template)
    # A moving knot moves the times at which every smooth force is read.
    knots = [f.at if isinstance(f, Tabulated) else f for f in forces.values() if callable(f)]
    moving = not template.forces.is_stepwise and has_parameters(knots)
    return np.array([moving or has_parameters(source) for source in sources.values()])


def _has_steady_drift(template: Model) -> bool:
    """Whether the parameters move only the means, as gradients do with infinitely many loci."""
    forces = template.forces
    rest = [x for key, x in forces.named.items() if unkeyed(key)[0] not in ("selection", "optimum")]
    is_limit = template.is_infinitesimal and not forces.on_individuals
    return is_limit and not has_parameters((rest, template.start))


@compiled
def _run(
    function: Callable,
    template: FlatTemplate,
    numbers: Float[Array, " numbers"],
    directions: Float[Array, "parameters numbers"] | None,
    *arguments: Any,
) -> tuple:
    """The function of the template that holds `numbers`, any derivatives, and its status."""

    def at(numbers: Array) -> tuple:
        return function(explicit(template.holding(numbers)), *arguments)

    def along(direction: Array) -> tuple:
        return jax.jvp(at, (numbers,), (direction,), has_aux=True)

    if directions is None:
        result, status = at(numbers)
        return result, None, status
    return jax.vmap(along, out_axes=(None, 0, None))(directions)


def _noise_method(method: Method, model: Model, data: LineData) -> Method:
    """The method that gives the covariance of drift."""
    if not (data.has_logarithms and data.drifts):
        return method if isinstance(method, Diffusion | Infinitesimal) else Diffusion()
    if model.is_stabilizing or model.forces.on_individuals:
        raise ValueError(
            "The drift in U and V is not known under stabilizing selection, or selection on "
            "individuals. Leave them out."
        )
    epsilon = getattr(method, "epsilon", DEFAULT_EPSILON)
    options = {
        name: getattr(method, name) for name in ("per_class", "solver") if hasattr(method, name)
    }
    return GeneralMaxEnt(epsilon, **options)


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
    """Of each quantity with each other trait's mean, if those have a matrix of variances."""
    if not is_table(matrix := given.get("trait_mean")):
        return None
    places = trait_places(data.names, data.traits)
    fixed, index, factor = vars(as_parameter_index(matrix)).values()
    rows, kept = places.argmax(axis=1), places.any(axis=1, keepdims=True) & (places == 0)
    return ParameterIndex(fixed[rows] * kept, np.where(kept, index[rows], -1), factor[rows])


def _require_observable(model: Model, data: LineData, method: Method) -> None:
    unknown = [x for x in data.names if unkeyed(x)[0] not in OF_A_TRAIT]
    if model.is_infinitesimal and unknown:
        raise ValueError(
            f"The observations hold {unknown[0]}, which needs a finite number of loci. Give "
            "Variances its `loci`, or leave that out."
        )
    if data.has_logarithms and not method.has_observables:
        raise ValueError(
            f"The observations hold U or V, which the {method.name} method does not give. "
            'Use method="general", or leave them out.'
        )


class Line(Lean):
    """A model with blanks, its observations, and the sizes with which to solve it."""

    template: FlatTemplate
    # Each value's `Noise.extra` and its `Noise.shared`, and then their covariances between traits.
    variances: tuple[ParameterIndex, ParameterIndex, ParameterIndex | None, ParameterIndex | None]
    data: LineData
    varying: Bool[np.ndarray, " forces+1"]
    # For the means, and for the drift covariance. A solve that is not needed has no plan.
    methods: tuple[Method, Method]
    plans: tuple[Plan | None, Plan | None]
    given: IgnoredMetadata = eqx.field(static=True)  # The template and the `Noise`, unpadded.
    held: Covariances | None = None  # A drift covariance to use throughout.
    # Whether no parameter moves the covariance, so that a `held` one is exact.
    is_steady: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        template: Model,
        further: Noise,
        data: LineData,
        method: Method,
        values: Numbers,
    ) -> "Line":
        """A line whose plans suit the parameters `values`, with room to spare."""
        model, times = explicit(fill(template, values)), data.times
        method = method_for(method, model)
        _require_observable(model, data, method)
        noise = _noise_method(method, model, data)
        marched = is_piecewise(model) or (data.drifts and not model.forces.is_stabilizing)
        marched = (marched and isinstance(method, Diffusion)) or model.is_infinitesimal
        plan = noise_plan = None
        if not marched:
            plan = method.roomy(method.plan(model, times))
        if isinstance(noise, GeneralMaxEnt):
            noise_plan = noise.roomy(noise.plan(model, times))
        elif isinstance(noise, Diffusion) and (marched or data.drifts):
            noise_plan = noise.roomy(plan_drift(noise, model, times))
        elif isinstance(noise, Infinitesimal):
            noise.plan(model, times)  # It needs no sizes, but this checks the schedules.
            noise_plan = Plan()
        line = cls(
            template=FlatTemplate.of(padded(template)),
            variances=tuple(f(x, data) for f in (_variances, _covariances) for x in further[:2]),  # pyright: ignore[reportArgumentType]
            data=data,
            varying=_varying(template),
            methods=(method.folded, noise.folded),
            plans=(plan, noise_plan),
            given=IgnoredMetadata((template, further)),
        )
        if data.is_large and data.drifts and _has_steady_drift(template):
            expected, _, statuses = line.expected(values, slopes=False)
            if not any(statuses):
                return dataclasses.replace(line, held=expected.drift, is_steady=True)
        return line

    def model(self, values: Numbers) -> Model:
        return explicit(fill(self.given.value[0], values))

    def remade(self, data: LineData, method: Method, values: Numbers) -> "Line":
        """The same model, planned anew for other data or another method."""
        return Line.of(*self.given.value, data, method, values)  # pyright: ignore[reportCallIssue]

    def expected(self, values: Numbers, *, slopes: bool = True) -> tuple[Expected, Any, tuple]:
        """The expected values, their derivatives in the parameters if wanted, and two statuses."""
        data, room = self.data, padded_size(len(values), _LEAST_PARAMETERS)
        longer = (jnp if is_traced(values) else np).append(values, 0.0)  # It is never empty.
        numbers = fill(self.template.blank, longer)
        directions = self.template.directions(room) if slopes else None

        def run(function: Callable, i: int, directions: Any, *more: Any) -> tuple:
            arguments = (self.methods[i], data.times, data.names, self.plans[i], *more)
            result, jacobian, status = _run(
                function, self.template, numbers, directions, *arguments
            )
            return result, jax.tree.map(lambda x: x[: len(values)], jacobian), status

        drift = d_drift = means = d_means = None
        status = drift_status = 0
        if self.plans[1] is not None and (self.held is None or self.plans[0] is None):
            more = (
                self.varying if slopes else None,
                data.inverse_replicates
                if data.drifts and not (self.is_steady and self.held)
                else None,
                data.fork_times,
            )
            (drift, means), d_both, drift_status = run(_drift, 1, directions, *more)
            d_drift, d_means = d_both or (None, None)
        if self.plans[0] is not None:
            means, d_means, status = run(_means, 0, directions)
        if self.held is not None:
            drift = self.held
            d_drift = drift if data.fork_times.size else None
            d_drift = jax.tree.map(lambda x: np.zeros((len(values), *x.shape)), d_drift)
        assert means is not None
        expected = Expected(*means, *(fill(one, longer) for one in self.variances), drift)  # pyright: ignore[reportCallIssue]
        if d_means is None:
            return expected, None, (status, drift_status)
        each = np.arange(len(values))[:, None, None]
        d_variances = (one and (each == one.index) * one.factor for one in self.variances)
        return expected, Expected(*d_means, *d_variances, d_drift), (status, drift_status)  # pyright: ignore[reportCallIssue]

    def enlarge(self, statuses: Any, most_nodes: int | None = None) -> "Line | None":
        """The line with plans that may get past these failures, if there are such."""
        plans = []
        for method, plan, status in zip(self.methods, self.plans, statuses, strict=True):
            if status:
                assert plan is not None
                larger = method.refine(plan, Status(int(status)))
                limit = most_nodes if most_nodes and method.exact else _MOST_NODES.get(method.name)
                too_slow = larger.nodes > max(plan.nodes, limit or 512)
                if larger == plan or too_slow or max(larger.steps, larger.cells) > _MOST_STEPS:
                    return None
                plan = larger
            plans.append(plan)
        return dataclasses.replace(self, plans=tuple(plans))

    def with_nodes(self, nodes: int) -> "Line":
        """The line with at least this many nodes, and with more steps and cells."""
        classes = as_parameter_index(self.given.value[0].loci.counts).index.size

        def roomier(method: Method, plan: Plan) -> Plan:
            while plan.nodes < nodes:
                larger = method.refine(plan, Status.UNRESOLVED)
                if larger == plan or classes * larger.nodes**2 > _MOST_ENTRIES:
                    break
                plan = larger
            return plan._replace(
                steps=max(plan.steps, min(2 * plan.steps, _MOST_STEPS)),
                cells=max(plan.cells, min(4 * plan.cells, _MOST_STEPS)),
            )

        pairs = zip(self.methods, self.plans, strict=True)
        return dataclasses.replace(self, plans=tuple(p and roomier(m, p) for m, p in pairs))

    def on_grid_of(self, other: "Line") -> "Line":
        """The line with at least the other's nodes for drift, as lines that fork need."""
        own, theirs = self.plans[1], other.plans[1]
        if own is None or theirs is None or own.nodes >= theirs.nodes:
            return self
        plan = own.covering(Plan(theirs.nodes, theirs.start_nodes))
        return dataclasses.replace(self, plans=(self.plans[0], plan))

    def explain(self, statuses: Any) -> str:
        """Why a solve failed, if one did."""
        for method, status in zip(self.methods, statuses, strict=True):
            if status:
                return method.explain(Status(int(status)))
        return ""
