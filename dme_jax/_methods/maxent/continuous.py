"""The continuous method of Barton and de Vladar (2009), which truncates nothing."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._model.migration import MIGRATION_RATE
from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._model.starts import Equilibrium
from ..._numerics.ode import Solver, as_solver
from ..interface import Plan, Status
from ..locus import MUTATIONS
from ..stationary import stationary_theta
from ..survey import concrete
from ..timeline import Timeline
from ..wright_density import OwnFunctions, with_mutations, wright_rule
from .closure import NODES, Closure, observable_names
from .integrands import Integrands, Moments
from .smooth import FLOOR, smooth_table

_MUTATION = ("mutation", "back_mutation")
_REMEDY = 'Use method="general", method="smooth" or ContinuousMaxEnt(pinned=True).'


class _UntruncatedIntegrands(Integrands):
    """Adds the tails of ⟨2q/p⟩ and ⟨2p/q⟩ to B, which diverge once 4Nμ* or 4Nν* reaches 1."""

    def moments(self, state: Float[Array, "*batch observables"]) -> Moments:
        moments, shape = super().moments(state), 2 * jnp.exp(state[..., MUTATIONS])
        tails = self.averages(state)[1] * 2 / FLOOR / jnp.where(shape > 1, shape - 1, jnp.nan)
        return moments._replace(response=moments.response.at[..., (2, 3), (2, 3)].add(tails))


class ContinuousMaxEnt(Closure):
    """Dynamic maximum entropy with ε = 0. In full, it needs 4Nμ and 4Nν above 1.

    Args:
        pinned: Hold the effective mutation rates at the true ones, and drop U and V. That allows
            any constant rates. If the start had others, its density jumps at time 0.
        observables: As in `GeneralMaxEnt`, like `per_class`, `nodes` and `solver`.
    """

    name: ClassVar[str] = "continuous"
    pinned: bool = eqx.field(static=True)
    observables: tuple[str, ...] | None = eqx.field(static=True)
    per_class: bool = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        pinned: bool = False,
        observables: Sequence[str] | None = None,
        per_class: bool = False,
        nodes: int | None = None,
        solver: Solver | str | None = None,
    ) -> None:
        self.pinned, self.per_class, self.nodes = bool(pinned), bool(per_class), nodes
        self.observables, self.solver = observable_names(observables), as_solver(solver)
        if pinned and {"U", "V"} & set(self.observables or ()):
            raise ValueError(f"observables is {observables}, but pinned=True drops U and V.")

    def observable_indices(self, model: Model) -> tuple[int, ...]:
        return tuple(
            i for i in super().observable_indices(model) if not (self.pinned and i in (2, 3))
        )

    def plan(self, model: Model, times: Numbers) -> Plan:
        if self.pinned:
            _require_pinnable(model)
        else:
            _require_frequent_mutation(model)
        plan = super().plan(model, times)
        return plan if self.nodes else plan.cover(Plan(nodes=NODES[1]))

    def table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        if self.pinned:  # The two closures differ only in the rows that pinning drops.
            return smooth_table(nodes, selected)
        rule = wright_rule(nodes, FLOOR)
        p, q = rule.inner_p, rule.inner_q
        derivatives = with_mutations(rule.derivatives(selected), 2 / p, -2 / q)
        response = p * q / 2 * derivatives[:, None] * derivatives
        followed = rule.observables(selected)
        parts = rule, selected, followed, response, followed[:, None] * rule.exponents(selected)
        return _UntruncatedIntegrands(*parts, lumped=True)  # pyright: ignore[reportCallIssue]

    def initial_theta(
        self, table: Integrands, model: Model, plan: Plan
    ) -> tuple[Array, Int[Array, ""]]:
        if not self.pinned:
            return super().initial_theta(table, model, plan)
        (theta, status), rates = stationary_theta(model, plan.turns > 0), Timeline.of(model)(0.0)
        mutations = rates.felt(model.loci).vector[:, MUTATIONS]
        return theta.at[:, MUTATIONS].set(mutations / rates.drift), status

    def remedy(self, status: Status) -> str:
        if status in (Status.SINGULAR, Status.TOO_MANY_STEPS) and not self.pinned:
            return f"Its matrix B diverges once the effective 4Nμ or 4Nν falls to 1. {_REMEDY}"
        return super().remedy(status)


def _require_pinnable(model: Model) -> None:
    """Refuse a model in which 4Nμ and 4Nν are not constants."""
    forces = model.forces.named
    held = "population_size", *_MUTATION, MIGRATION_RATE
    changing = [name for name in held if callable(forces.get(name))]
    if changing or not isinstance(model.start, Equilibrium):
        found = f"{changing[0]} is a schedule" if changing else "the start is not an Equilibrium"
        raise ValueError(
            f"ContinuousMaxEnt(pinned=True) holds 4Nμ and 4Nν fixed, but {found}. "
            'Use method="general" or method="smooth".'
        )


def _require_frequent_mutation(model: Model) -> None:
    """Refuse a start at which B diverges. Lower rates after it are tried, and may fail."""
    start = concrete(model.start)
    if not isinstance(start, Equilibrium):
        return
    copies = model.population.gene_copies(start.forces.population_size)
    for name, rate in start.supplies.items():
        scaled = float(2 * np.min(copies * rate))
        if scaled <= 1:
            raise ValueError(
                f"The start's {2 * model.ploidy}N × {name} is {scaled:g}, and the continuous "
                f"method's matrix B diverges at 1 or below. {_REMEDY}"
            )
