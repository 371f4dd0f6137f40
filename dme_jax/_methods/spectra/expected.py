"""The expected spectrum of a model's sites, by any method that has a density.

A distribution's classes lie on a fixed grid, and its numbers move only their weights. So one result
of `class_spectra` serves every distribution under the same forces. The functions here take a model
that is not yet `explicit`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.model import Model, explicit, require_source, with_fields
from ..._model.numbers import Numbers
from ..._model.starts import InfiniteSites, NewMutation, Stationary
from ..interface import Method, Plan, Status, flag, worst
from ..registry import METHODS, method_for
from ..stationary import equilibrium_rates
from ..survey import concrete
from ..timeline import Timeline
from .sampling import as_copies

Spectra = Float[Array, "times copies+1"]
ClassSpectra = Float[Array, "times classes copies+1"]

_STEP, _LEAST_STEP = 0.35, 0.08
# The first and the greatest reach of the grid, and the share of it that favoured alleles get.
_ONE_WAY, _BOTH_WAYS = (1e7, 1e10, 1e-4), (100.0, 4000.0, 1.0)
_TOLERANCE = 1e-4  # As a share of the variable sites.
_HALVING = 32  # Halving the step divides the error by 64 in the limit.
_SAMPLES = np.linspace(0, 1, 9)[:, None]


class EffectGrid(NamedTuple):
    """Values of γ = 2Nβ × effect, even in asinh γ. β and N are those of `_scale`."""

    sides: tuple[float, float]  # The share of `reach` that it has below 0, and above.
    reach: float
    limit: float  # Of `reach`.
    step: float = _STEP

    @property
    def values(self) -> Float[np.ndarray, " classes"]:
        below, above = 2 * np.ceil(np.arcsinh(self.reach * np.array(self.sides)) / self.step / 2)
        return np.sinh(self.step * np.arange(-below, above + 1))


class SpectrumPlan(NamedTuple):
    """A method, its sizes, and any grid of effects. Each distinct one is compiled once."""

    method: Method
    sizes: Plan
    effects: EffectGrid | None
    needs_weights: bool  # Whether a class's spectrum depends on the counts or the distribution.

    @property
    def copies(self) -> int:
        return self.sizes.copies

    def with_headroom(self) -> "SpectrumPlan":
        return self._replace(sizes=self.method.with_headroom(self.sizes))

    def refine(self, status: Status) -> "SpectrumPlan":
        """A larger plan with which to try again, or the same plan if none would help."""
        grid = self.effects
        if grid and status == Status.EFFECTS_UNRESOLVED:
            return self._replace(effects=grid._replace(step=max(grid.step / 1.6, _LEAST_STEP)))
        if grid and status == Status.EFFECTS_TOO_LARGE:
            return self._replace(effects=grid._replace(reach=min(grid.reach**1.3, grid.limit)))
        return self._replace(sizes=self.method.refine(self.sizes, status))

    def explain(self, status: Status) -> str:
        """An error message, with the cause of a failure and its remedy."""
        if self.effects and status == Status.EFFECTS_TOO_LARGE:
            return (
                "Too many of the distribution's effects lie beyond the grid of effects, which "
                f"reaches |2Ns| = {abs(self.effects.values).max():.0e}. Check their units. Only a "
                "start of InfiniteSites takes very strong selection."
            )
        if status == Status.EFFECTS_UNRESOLVED:
            return (
                "The spectrum changes too sharply with the effect for the grid of effects. List "
                "the effects, as Loci(effects, counts)."
            )
        return self.method.explain(status)


def _scale(model: Model, times: Numbers) -> Float[Array, ""]:
    """2Nβ for an effect of 1, with the first N and the strongest selection up to the last time."""
    timeline, unit = Timeline.of(model), model.loci.with_classes(np.ones(1), np.ones(1))
    last = jnp.max(times)
    edges = jnp.concatenate([jnp.zeros(1), timeline.breaks.clip(0, last), last[None]])
    rates = [timeline(jax.lax.stop_gradient(edges[:-1] + _SAMPLES * jnp.diff(edges)).ravel())]
    if isinstance(model.start, Stationary):
        rates.append(equilibrium_rates(model, model.start))
    is_proportional = model.loci.overdominance_effects is None
    felt = [one.felt(unit) for one in rates]
    strengths = [(abs(x.directional) + is_proportional * abs(x.quadratic)).max() for x in felt]
    # Any scale gives the same spectra, so its own derivative is not needed.
    scale = jax.lax.stop_gradient(jnp.stack(strengths).max() / rates[-1].drift.ravel()[0])
    return jnp.where(scale > 0, scale, 1.0)


def _sign_of_selection(model: Model) -> float:
    """That of the first gradient, or 0 if it is not known."""
    forces = model.start.forces if isinstance(model.start, Stationary) else model.forces
    gradient: Any = concrete(forces.selection)
    return float(np.sign(gradient)) if eqx.is_array(gradient) else 0.0


def _in_classes(model: Model, times: Numbers, grid: EffectGrid | None) -> Model:
    """The `explicit` model, with one site at each value of any grid."""
    if grid is None:
        return explicit(model)
    values = grid.values
    loci = model.loci.with_classes(values / _scale(model, times), np.ones(values.size))
    return explicit(with_fields(model, loci=loci))


def plan_spectra(
    model: Model, times: Numbers, copies: Any, method: Method = METHODS["diffusion"]
) -> SpectrumPlan:
    """Sizes that suit the model, or general ones where its values are traced.

    Raises:
        ValueError: The model or the method has no spectrum, or `copies` is out of range.
    """
    copies, method = as_copies(copies), method_for(method, model)
    require_source(model)
    if model.is_infinitesimal or isinstance(model.start, NewMutation):
        raise ValueError(
            "A spectrum needs many sites with known frequencies, and neither a NewMutation nor the "
            "infinitesimal model has those. Start from InfiniteSites or an Equilibrium."
        )
    is_one_way, distribution = isinstance(model.start, InfiniteSites), model.loci.distribution
    needs_weights = not method.exact or model.forces.feeds_back or model.is_stabilizing
    grid = None
    if distribution is not None and not needs_weights:
        reach, limit, favoured = _ONE_WAY if is_one_way else _BOTH_WAYS
        sign = _sign_of_selection(model)
        negative, positive = distribution.signs
        sides = (
            negative * (favoured if sign < 0 else 1.0),
            positive * (favoured if sign > 0 else 1.0),
        )
        grid = EffectGrid(sides, reach, limit)
    listed = explicit(model) if is_one_way else _in_classes(model, times, grid)
    sizes = method.with_spectra(method.plan(listed, times), copies)
    return SpectrumPlan(method, sizes, grid, needs_weights)


def class_spectra(
    model: Model, times: Numbers, plan: SpectrumPlan
) -> tuple[ClassSpectra, Int[Array, ""]]:
    """The spectrum of one site of each class, and a status. It is pure, and NaN after a failure.

    Under `InfiniteSites` the two ends are 0.
    """
    path = plan.method.solve(_in_classes(model, times, plan.effects), times, plan.sizes)
    assert path.spectra is not None
    return path.spectra, path.status


def sum_classes(
    model: Model, times: Numbers, plan: SpectrumPlan, classes: ClassSpectra
) -> tuple[Spectra, Int[Array, ""]]:
    """The expected counts from `class_spectra`, and a status for the grid of effects."""
    distribution = model.loci.distribution
    if distribution is None or plan.effects is None:
        return jnp.maximum(explicit(model).loci.counts @ classes, 0), jnp.asarray(0)
    values, scale = plan.effects.values, _scale(model, times)
    spectra = distribution.on_grid(values, scale=scale) @ classes
    held, classes = jax.lax.stop_gradient((distribution, classes))
    coarse = held.on_grid(values[::2], scale=scale) @ classes[:, ::2]
    # What lies beyond an end may differ from it as much as a class of a quarter the effect does.
    (effects, shares), inner = held.points(), round(np.log(4) / plan.effects.step)
    below, above = (shares @ x for x in (scale * effects < values[0], scale * effects > values[-1]))
    beyond = below * (classes[:, 0] - classes[:, inner])
    beyond += above * (classes[:, -1] - classes[:, -1 - inner])

    def exceeds(error: Numbers) -> Array:
        return abs(error[:, 1:-1]).sum(axis=1) > _TOLERANCE * spectra[:, 1:-1].sum(axis=1)

    status = worst(
        flag(exceeds((spectra - coarse) / _HALVING), Status.EFFECTS_UNRESOLVED),
        flag(exceeds(beyond), Status.EFFECTS_TOO_LARGE),
    )
    return jnp.maximum(spectra, 0) * model.loci.counts * jnp.where(status, jnp.nan, 1.0), status


def expected_spectra(
    model: Model, times: Numbers, plan: SpectrumPlan
) -> tuple[Spectra, Int[Array, ""]]:
    """The expected number of sites with each number of copies, and a status."""
    classes, status = class_spectra(model, times, plan)
    spectra, of_effects = sum_classes(model, times, plan, classes)
    return spectra, worst(status, of_effects)
