"""The general method's density and its matrices B_ε and C_ε, as public Equinox modules.

Each module defines its own part of the quadrature. `fuse` joins the parts, both for
`GeneralMaxEnt`'s ODE and for a direct call. A direct call takes θ = 2Nα = (2Nβ, 2Nh, 2Nμ, 2Nν),
and sums over the loci.
"""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._errors import SolveError
from ..._model.genetics.loci import Loci
from ..._model.genetics.matrices import is_table
from ..._model.numbers import (
    DEFAULT_EPSILON,
    EPSILON,
    FREQUENCY,
    POSITIVE,
    REAL,
    Numbers,
    as_numbers,
    is_traced,
    require_float64,
)
from ..._model.population import DIPLOID
from ..._model.unknowns.free import as_scalar
from ..._numerics.linear import newton
from ..._plots.choices import Names
from ..wright_density import OwnFunctions, Rule, is_mutation, to_state, to_theta, truncated_rule
from .integrands import Integrands, Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _as_four_numbers(name: str, value: Any, meaning: str) -> Float[Array, " 4"]:
    require_float64()
    numbers = as_numbers(name, value)
    if numbers.shape != (4,):
        raise ValueError(f"{name} has shape {numbers.shape}. Give the four numbers {meaning}.")
    REAL.check(name, numbers)
    return jnp.asarray(numbers)


class TruncatedDensity(eqx.Module):
    """Wright's density, flattened within ε of loss and of fixation.

    Called with the scaled forces `theta` = 2N (β, h, μ, ν) and a frequency `p`, it gives the
    density at a locus picked at random.

    Args:
        loci: The loci, which share the forces θ. The default is one of effect 1. They are taken as
            those of outbred diploids.
        epsilon: The width ε of the boundary layers.
        nodes: The Gauss–Legendre nodes between the layers. The default gives 1e-5 for 4Nμ and
            Nh up to about 50.
    """

    loci: Loci
    epsilon: Numbers
    nodes: int = eqx.field(static=True)

    def __init__(
        self, loci: Loci | None = None, epsilon: Any = DEFAULT_EPSILON, *, nodes: int = 256
    ) -> None:
        self.loci = Loci() if loci is None else loci.carried_by(DIPLOID)
        if is_table(self.loci.effects):
            raise ValueError(
                "The loci have effects on several traits, but θ has one force on a trait. Give "
                "them their effects on the index that is selected."
            )
        self.epsilon, self.nodes = as_scalar("epsilon", epsilon, EPSILON), nodes

    def _rule(self) -> Rule:
        """The quadrature rule, on whose nodes the density is exp(θ·A) / p̃q̃, with p̃ = max(p, ε)."""
        return truncated_rule(self.epsilon, self.nodes)

    def _table(self) -> Integrands:
        return fuse(self, ResponseMatrix(self), SusceptibilityMatrix(self))

    @property
    def _effects(self) -> Float[Array, "classes 4"]:
        """The weight of each class in each observable: (γ, η, 1, 1)."""
        ones = jnp.ones_like(self.loci.effects)
        return jnp.stack([self.loci.effects, self.loci.overdominance_effects, ones, ones], axis=1)

    def _states(self, theta: Any) -> Float[Array, "classes 4"]:
        """The forces on a locus of each class, with the mutation rates as logarithms."""
        forces = _as_four_numbers("theta", theta, "(2Nβ, 2Nh, 2Nμ, 2Nν)")
        if not is_traced(theta):
            POSITIVE.check("Each mutation rate in theta", np.asarray(theta, float)[2:].min())
        return to_state(forces * self._effects)

    def _mean_over_loci(self, per_locus: Array) -> Array:
        return self.loci.counts @ per_locus / jnp.sum(self.loci.counts)

    def _sum_over_loci(self, table: Integrands, theta: Any) -> Moments:
        means, response, susceptibility = table.moments(self._states(theta))
        weights = self.loci.counts[:, None] * self._effects
        square = weights[:, :, None] * self._effects[:, None, :]
        return Moments(
            (weights * means).sum(0), (square * response).sum(0), (square * susceptibility).sum(0)
        )

    def __call__(self, theta: ArrayLike, p: Any) -> Float[Array, "*p"]:
        """The density of the frequency `p` at a locus picked at random."""
        p = as_numbers("p", p)
        FREQUENCY.check("p", p)
        values = self._table().density(self._states(theta), jnp.ravel(p), self.epsilon, ())
        return self._mean_over_loci(values).reshape(p.shape)

    def averages(self, theta: ArrayLike) -> Float[Array, " 4"]:
        """⟨A⟩ = (z̄, H, U_ε, V_ε), under the scaled forces `theta`."""
        return self._sum_over_loci(self._table(), theta).means

    def boundary_masses(self, theta: ArrayLike) -> Float[Array, " 2"]:
        """Under `theta`, the chances that a locus is within ε of loss, and of fixation."""
        return self._mean_over_loci(self._table().averages(self._states(theta))[1])

    def match(self, averages: ArrayLike) -> Float[Array, " 4"]:
        """The forces θ under which the density has these `averages` (z̄, H, U_ε, V_ε).

        Raises:
            SolveError: No density has them. Under a JAX transformation the result is NaN.
        """
        target = _as_four_numbers("averages", averages, "(z̄, H, U, V)")
        theta, found = _match(self, target)
        if not is_traced(found) and not found:
            raise SolveError(
                f"No truncated density has the averages {np.asarray(target)}. Check that they "
                "are (z̄, H, U, V), summed over the loci, with the same epsilon."
            )
        return theta * jnp.where(found, 1.0, jnp.nan)

    def plot(self, theta: ArrayLike, *, panels: Names = None, ax: Any = None) -> "Figure":
        """The density, with the masses in its boundary layers.

        Args:
            theta: The four scaled forces θ = 2N (β, h, μ, ν).
            panels: "density" or "masses", for that one alone.
            ax: Matplotlib's axes to draw in, one for each panel. By default, those of a new figure.
        """
        from ..._plots.density import plot_densities

        p = np.linspace(float(self.epsilon), 1 - float(self.epsilon), 400)
        label = f"θ = ({', '.join(f'{x:.3g}' for x in np.asarray(theta))})"
        density, masses = np.asarray(self(theta, p)), np.asarray(self.boundary_masses(theta))
        return plot_densities(p, density[None], masses[None], [label], panels, ax)


@jax.jit
def _match(density: TruncatedDensity, target: Array) -> tuple[Array, Bool[Array, ""]]:
    """θ by Newton's method with continuation, and whether it converged.

    The goal moves in stages from a flat density's averages to `target`, since Newton's method
    diverges from so far away.
    """
    units = abs(density._effects).max(axis=0)

    def forces(x: Array) -> Array:
        return to_theta(x / units)

    flat = jnp.log(jnp.array([1, 1, 0.5, 0.5]))
    origin = density.averages(forces(flat))

    def advance(x: Array, remaining: Array) -> tuple[Array, Array]:
        goal = target + remaining * (origin - target)
        return newton(lambda x: density.averages(forces(x)) - goal, x, tolerance=1e-6)

    x, found = jax.lax.scan(advance, flat, jnp.linspace(1, 0, 17)[1:] ** 3)
    return forces(x), found[-1]


class ResponseMatrix(eqx.Module):
    """B_ε(θ), the generalised additive variance: d⟨A⟩/dt = B_ε (α − α*).

    Call it with the scaled forces `theta` = 2N (β, h, μ, ν), for a matrix of 4 × 4.

    Args:
        density: The `TruncatedDensity` over which it averages.
    """

    density: TruncatedDensity = eqx.field(default_factory=TruncatedDensity)

    def _integrand(self, selected: OwnFunctions) -> Float[Array, "observables observables nodes"]:
        """B_ε = ⟨½ p̃q̃ (∂A/∂p) (∂A/∂p)ᵀ⟩."""
        rule = self.density._rule()
        derivatives = rule.derivatives(selected)
        return rule.inner_p * rule.inner_q / 2 * derivatives[:, None] * derivatives

    def __call__(self, theta: ArrayLike) -> Float[Array, "4 4"]:
        table = fuse(self.density, self, SusceptibilityMatrix(self.density))
        return self.density._sum_over_loci(table, theta).response


class SusceptibilityMatrix(eqx.Module):
    """C_ε(θ) = ∂⟨A⟩/∂θ. The boundary layers make it asymmetric.

    Call it with the scaled forces `theta` = 2N (β, h, μ, ν), for a matrix of 4 × 4.

    Args:
        density: The `TruncatedDensity` over which it averages.
    """

    density: TruncatedDensity = eqx.field(default_factory=TruncatedDensity)

    def _integrand(self, selected: OwnFunctions) -> Float[Array, "observables observables+2 nodes"]:
        """C_ε = Cov(A, ∂ log density/∂θ), from the products of A with the log density's terms."""
        rule = self.density._rule()
        return rule.observables(selected)[:, None] * rule.exponents(selected)

    def __call__(self, theta: ArrayLike) -> Float[Array, "4 4"]:
        table = fuse(self.density, ResponseMatrix(self.density), self)
        in_logs = self.density._sum_over_loci(table, theta).susceptibility
        return in_logs / jnp.where(is_mutation(4), jnp.asarray(theta), 1.0)


def fuse(
    density: TruncatedDensity,
    response: ResponseMatrix,
    susceptibility: SusceptibilityMatrix,
    selected: OwnFunctions = (),
) -> Integrands:
    """The three modules as one table, which gives ⟨A⟩, B_ε and C_ε from one matrix product.

    `selected` are the user's own observables, which come after the usual four.
    """
    rule = density._rule()
    return Integrands(
        rule,
        selected,
        followed=rule.observables(selected),
        response=response._integrand(selected),
        susceptibility=susceptibility._integrand(selected),
        lumped=False,
    )
