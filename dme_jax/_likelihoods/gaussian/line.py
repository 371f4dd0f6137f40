"""One line's expected values and their derivatives, from whichever method is in use.

The means, the drift covariance and the likelihood are compiled apart. So a change of method, or a
second line of the same shape, compiles as little as it can.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._methods.diffusion.drift import drift_covariance, is_piecewise, plan_drift
from ..._methods.diffusion.method import Diffusion
from ..._methods.interface import Method, Plan, Status, Trajectory, summarise
from ..._methods.locus import CONJUGATE
from ..._methods.maxent.general import GeneralMaxEnt
from ..._methods.maxent.linear_noise import linear_noise_covariance
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.parameters import is_valid
from ..._model.schedules import Tabulated
from ..._model.starts import Frequency
from ..._model.template import fill, has_blank
from ..._numerics.compiled import compiled
from . import density as gaussian
from .data import Series
from .density import Expected

# The statuses of the means and of the drift covariance.
Statuses = Int[Array, " 2"]

_MOST_NODES = {"diffusion": 192}  # Beyond this a search is too slow to be worth following.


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
    model: Model, method: Method, times: Array, names: tuple, plan: Plan, varying: Any
) -> tuple:
    if isinstance(method, GeneralMaxEnt):
        (matrix, status), means = linear_noise_covariance(method, model, times, names, plan), None
    else:
        matrix, path = drift_covariance(model, times, names, plan, varying)
        status, means = path.status, _read(model, path, times, names)
    status = jnp.where(is_valid(model), status, int(Status.BAD_VALUE))
    return (matrix.reshape(times.size * len(names), -1), means), status


def _varying(template: Model) -> tuple[int, ...]:
    """The forces on a locus that the parameters can change, as `drift_covariance` counts them."""
    forces, loci = template.forces.named, template.loci
    sources = [forces.get(name) for name in (*CONJUGATE, *template.selected)]
    sources[0] = (sources[0], loci.effects)
    sources[1] = (sources[1], loci.overdominance_effects)
    if template.forces.is_stabilizing:
        sources[0], sources[1] = template, (sources[1], loci.effects, forces["stabilizing"])
    named = [*enumerate(sources), (-1, forces["population_size"])]
    if not template.forces.is_stepwise:  # A moving knot moves the times at which all are read.
        knots = [force.at for force in forces.values() if isinstance(force, Tabulated)]
        named = [(i, (source, knots)) for i, source in named]
    return tuple(i for i, source in named if has_blank(source))


def _extra(variances: tuple) -> tuple:
    return jnp.stack([jnp.asarray(x, dtype=float) for x in variances]), 0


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


_score = compiled(gaussian.score)


class Line(eqx.Module):
    """A model with blanks, its observations, and the sizes with which to solve it."""

    template: Model
    extra: tuple[Any, ...]
    series: Series
    methods: tuple[Method, Method]  # For the means, and for the drift covariance.
    plans: tuple[Plan, Plan]
    held: Float[np.ndarray, "values values"] | None = None  # A drift covariance to use throughout.

    @classmethod
    def of(
        cls, template: Model, extra: dict[str, Any], series: Series, method: Method, values: Numbers
    ) -> "Line":
        """A line whose plans suit the parameters `values`, with room to spare."""
        if series.has_logarithms and not method.has_observables:
            raise ValueError(
                f"The observations hold U or V, which the {method.name} method does not give. "
                'Use method="general", or leave them out.'
            )
        model, times = fill(template, values), series.times
        if series.has_logarithms and series.drifts:
            epsilon = getattr(method, "epsilon", 1e-3)
            noise = GeneralMaxEnt(epsilon, per_class=getattr(method, "per_class", False))
            if model.is_stabilizing:
                raise ValueError(
                    "The drift in U and V is not known under stabilizing selection. Leave them out."
                )
            noise_plan = noise.plan(model, times)
        else:
            noise = method if isinstance(method, Diffusion) else Diffusion()
            noise_plan = plan_drift(noise, model, times)
        plans = method.roomy(method.plan(model, times)), noise.roomy(noise_plan)
        variances = tuple(extra.get(name, np.zeros(())) for name in series.names)
        return cls(template, variances, series, (method, noise), plans)

    def expected(self, values: Numbers, *, slopes: bool) -> tuple[Expected, Any, Statuses]:
        """The expected values, their derivatives in the parameters if wanted, and the statuses."""
        series, method = self.series, self.methods[0]

        def run(function: Callable, i: int, *more: Any) -> tuple:
            arguments = (self.methods[i], series.times, series.names, self.plans[i], *more)
            return _run(function, self.template, values, slopes, *arguments)

        drift = d_drift = means = d_means = None
        status = drift_status = 0
        if self.held is not None:
            drift, d_drift = self.held, np.zeros((len(values), *self.held.shape))
        elif series.drifts:
            varying = _varying(self.template) if slopes else None
            (drift, means), d_both, drift_status = run(_drift, 1, varying)
            d_drift, d_means = d_both or (None, None)
        if means is None or not (isinstance(method, Diffusion) and is_piecewise(self.template)):
            means, d_means, status = run(_means, 0)
        extra, d_extra, _ = _run(_extra, self.extra, values, slopes)
        derivatives = Expected(*d_means, d_extra, d_drift) if d_means else None  # pyright: ignore
        return Expected(*means, extra, drift), derivatives, (status, drift_status)  # pyright: ignore

    def score(self, values: Numbers) -> tuple[tuple[Array, Array, Array], Statuses]:
        """The loss, its gradient and the information, which hold only if the statuses are `OK`."""
        expected, slopes, statuses = self.expected(values, slopes=True)
        return _score(self.series, expected, slopes), statuses

    def enlarged(self, statuses: Any) -> "Line | None":
        """The line with plans that may get past these failures, if there are such."""
        plans = []
        for method, plan, status in zip(self.methods, self.plans, statuses, strict=True):
            larger = method.refine(plan, Status(int(status)))
            too_slow = larger.nodes > max(plan.nodes, _MOST_NODES.get(method.name, 512))
            if status and (larger == plan or too_slow or larger.steps > 2**13):
                return None
            plans.append(larger)
        return dataclasses.replace(self, plans=tuple(plans))

    def explain(self, statuses: Any) -> str:
        """Why the solve failed."""
        for method, status in zip(self.methods, statuses, strict=True):
            if status:
                return method.explain(Status(int(status)))
        return "The likelihood is not finite there."
