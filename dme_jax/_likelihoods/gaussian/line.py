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

from ..._methods.diffusion.drift import drift_covariance, is_piecewise, plan_drift
from ..._methods.diffusion.method import Diffusion
from ..._methods.interface import Method, Plan, Status, Trajectory, flag, summarise, worst
from ..._methods.locus import CONJUGATE
from ..._methods.maxent.general import GeneralMaxEnt
from ..._methods.maxent.linear_noise import linear_noise_covariance
from ..._model.model import Model
from ..._model.numbers import DEFAULT_EPSILON, Numbers, is_traced
from ..._model.remark import Remark
from ..._model.schedules import Tabulated
from ..._model.starts import Frequency
from ..._model.unknowns.free import Value
from ..._model.unknowns.padded import as_blank, padded
from ..._model.unknowns.parameters import is_valid
from ..._model.unknowns.template import Blank, fill, has_blank
from ..._numerics.compiled import compiled
from ..._numerics.sizes import padded_size
from .data import LineData
from .density import Expected

_MOST_NODES = {"diffusion": 192}  # Beyond this a search is too slow to be worth following.
_LEAST_PARAMETERS = 4
_MOST_STEPS = 2**13
_MOST_ENTRIES = 2**23  # In the propagators of one cell, where room is made in advance.


def _read(model: Model, path: Trajectory, times: Array, names: tuple[str, ...]) -> tuple:
    """The first three fields of `Expected`."""
    if isinstance(model.start, Frequency):  # A closure's stand-in for the start is a little wide.
        p = jnp.broadcast_to(model.start.p, model.loci.effects.shape)
        start = summarise(model, 2 * p - 1, 2 * p * (1 - p), path.status)
        path = path._replace(
            heterozygosity=jnp.where(times == 0, start.heterozygosity, path.heterozygosity),
            genetic_variance=jnp.where(times == 0, start.genetic_variance, path.genetic_variance),
        )
    loci = jnp.sum(model.loci.counts)
    means = jnp.stack([path.quantity(name) for name in names], axis=1)
    return means, path.heterozygosity / (2 * loci), loci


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
) -> tuple:
    """The covariance, unless there are no replicates to drift, and the diffusion's means."""
    if isinstance(method, GeneralMaxEnt):
        (matrix, status), means = linear_noise_covariance(method, model, times, names, plan), None
    else:
        wanted = () if inverse_replicates is None else names
        populations = 1.0 if inverse_replicates is None else 1 / inverse_replicates
        matrix, path = drift_covariance(model, times, wanted, plan, varying, populations)
        status, means = path.status, _read(model, path, times, names)
    status = worst(status, flag(~is_valid(model), Status.BAD_VALUE))
    size = times.size * len(names)
    return (matrix.reshape(size, size) if matrix.size else None, means), status


def _varying(template: Model) -> Bool[np.ndarray, " forces+1"]:
    """Which forces on a locus the parameters can change, with the drift last."""
    forces, loci = template.forces.named, template.loci
    sources = {name: [forces.get(name)] for name in (*CONJUGATE, *template.selected)}
    sources["population_size"] = [forces["population_size"]]
    sources["selection"].append(template if template.forces.is_stabilizing else loci.effects)
    sources["overdominance"].append(loci.overdominance_effects)
    if template.forces.is_stabilizing:
        sources["overdominance"] += [loci.effects, forces["stabilizing"]]
    # A moving knot moves the times at which every smooth force is read.
    knots = [f.at if isinstance(f, Tabulated) else f for f in forces.values() if callable(f)]
    moving = not template.forces.is_stepwise and has_blank(knots)
    return np.array([moving or has_blank(source) for source in sources.values()])


@compiled
def _run(function: Callable, template: Any, values: Array, slopes: bool, *arguments: Any) -> tuple:
    """The function of the filled template, its derivatives if wanted, and its status."""

    def at(values: Array) -> tuple:
        result, status = function(fill(template, values), *arguments)
        return result, (result, status)

    if not slopes:
        result, status = at(values)[1]
        return result, None, status
    jacobian, (result, status) = jax.jacfwd(at, has_aux=True)(values)
    return result, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), jacobian), status


def _noise_method(method: Method, model: Model, data: LineData) -> Method:
    """The method that gives the covariance of drift."""
    if not (data.has_logarithms and data.drifts):
        return method if isinstance(method, Diffusion) else Diffusion()
    if model.is_stabilizing:
        raise ValueError(
            "The drift in U and V is not known under stabilizing selection. Leave them out."
        )
    epsilon = getattr(method, "epsilon", DEFAULT_EPSILON)
    options = {
        name: getattr(method, name) for name in ("per_class", "solver") if hasattr(method, name)
    }
    return GeneralMaxEnt(epsilon, **options)


class Line(eqx.Module):
    """A model with blanks, its observations, and the sizes with which to solve it."""

    template: Model
    extra: Blank  # The further variance of each quantity.
    data: LineData
    varying: Bool[np.ndarray, " forces+1"]
    # For the means, and for the drift covariance. A solve that is not needed has no plan.
    methods: tuple[Method, Method]
    plans: tuple[Plan | None, Plan | None]
    given: Remark = eqx.field(static=True)  # The template and the extra variances, unpadded.
    held: Float[np.ndarray, "values values"] | None = None  # A drift covariance to use throughout.

    @classmethod
    def of(
        cls,
        template: Model,
        extra: Mapping[str, Value],
        data: LineData,
        method: Method,
        values: Numbers,
    ) -> "Line":
        """A line whose plans suit the parameters `values`, with room to spare."""
        if data.has_logarithms and not method.has_observables:
            raise ValueError(
                f"The observations hold U or V, which the {method.name} method does not give. "
                'Use method="general", or leave them out.'
            )
        model, times = fill(template, values), data.times
        noise = _noise_method(method, model, data)
        marched = is_piecewise(model) or (data.drifts and not model.forces.is_stabilizing)
        marched &= isinstance(method, Diffusion)
        plan = noise_plan = None
        if not marched:
            plan = method.roomy(method.plan(model, times))
        if isinstance(noise, GeneralMaxEnt):
            noise_plan = noise.roomy(noise.plan(model, times))
        elif isinstance(noise, Diffusion) and (marched or data.drifts):
            noise_plan = noise.roomy(plan_drift(noise, model, times))
        variances = [as_blank(extra.get(name, np.zeros(()))) for name in data.names]
        return cls(
            template=padded(template),
            extra=jax.tree.map(lambda *parts: np.stack(parts), *variances),
            data=data,
            varying=_varying(template),
            methods=(method, noise),
            plans=(plan, noise_plan),
            given=Remark((template, extra)),
        )

    def model(self, values: Numbers) -> Model:
        return fill(self.given.value[0], values)

    def remade(self, data: LineData, method: Method, values: Numbers) -> "Line":
        """The same model, planned anew for other data or another method."""
        return Line.of(*self.given.value, data, method, values)  # pyright: ignore[reportCallIssue]

    def expected(self, values: Numbers, *, slopes: bool = True) -> tuple[Expected, Any, tuple]:
        """The expected values, their derivatives in the parameters if wanted, and two statuses."""
        data, spare = self.data, padded_size(len(values), _LEAST_PARAMETERS) - len(values)
        longer = (jnp if is_traced(values) else np).concatenate([values, np.zeros(spare)])  # pyright: ignore[reportArgumentType]

        def run(function: Callable, i: int, *more: Any) -> tuple:
            arguments = (self.methods[i], data.times, data.names, self.plans[i], *more)
            result, jacobian, status = _run(function, self.template, longer, slopes, *arguments)
            return result, jax.tree.map(lambda x: x[: len(values)], jacobian), status

        drift = d_drift = means = d_means = None
        status = drift_status = 0
        if self.plans[1] is not None and (self.held is None or self.plans[0] is None):
            more = (
                self.varying if slopes else None,
                data.inverse_replicates if data.drifts else None,
            )
            (drift, means), d_both, drift_status = run(_drift, 1, *more)
            d_drift, d_means = d_both or (None, None)
        if self.plans[0] is not None:
            means, d_means, status = run(_means, 0)
        if self.held is not None:
            drift, d_drift = self.held, np.zeros((len(values), *self.held.shape))
        assert means is not None
        expected = Expected(*means, fill(self.extra, longer), drift)  # pyright: ignore[reportCallIssue]
        if d_means is None:
            return expected, None, (status, drift_status)
        d_extra = (np.arange(len(values))[:, None] == self.extra.index) * self.extra.factor
        return expected, Expected(*d_means, d_extra, d_drift), (status, drift_status)  # pyright: ignore[reportCallIssue]

    def enlarged(self, statuses: Any, most_nodes: int | None = None) -> "Line | None":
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

    def with_room(self, nodes: int) -> "Line":
        """The line with at least this many nodes, and with more steps and cells."""
        classes = self.template.loci.effects.index.size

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

    def explain(self, statuses: Any) -> str:
        """Why a solve failed, if one did."""
        for method, status in zip(self.methods, statuses, strict=True):
            if status:
                return method.explain(Status(int(status)))
        return ""
