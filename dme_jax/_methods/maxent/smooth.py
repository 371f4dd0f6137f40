"""A closure that keeps Wright's density whole, and follows smooth functions of frequency.

The general method leaves out the flow of new mutants from its boundary layers, and stalls when
mutation is rare. Here log(p + δ) and log(q + δ) replace U and V. They are finite at the ends,
so the true generator acts on them, and equilibria are exact.

At order K the density and the averages gain the Chebyshev polynomials T₃ … T_K of p − q.
"""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx

from ..._model.model import Model
from ..._model.numbers import Numbers, array_library
from ..._numerics.ode import Solver, as_solver
from ..._numerics.sizes import first_size
from ..interface import Plan, Status
from ..wright_density import Chebyshev, OwnFunctions, Rule, with_mutations, wright_rule
from .closure import NODES, Closure, observable_names
from .integrands import Integrands

FLOOR = 1e-7  # The mass nearer than this to loss or fixation is integrated in closed form.
_DELTA = 0.05  # δ
# Polynomials of high degree can mimic log(p + 0.05), which would make C singular. So δ shrinks.
_DELTA_BY_ORDER = 0.26
ORDERS = (4, 6, 12, 18, 26, 36)  # Those that the adaptive method tries in turn.
_FIXED_ORDER = 18  # The adaptive method's order where it cannot choose one, as under `jit`.
_NODES_PER_ORDER = 7


def smooth_table(nodes: int, selected: OwnFunctions) -> Integrands:
    return smooth_integrands(wright_rule(nodes, FLOOR), selected, lumped=True)


def smooth_integrands(rule: Rule, selected: OwnFunctions, *, lumped: bool) -> Integrands:
    """The integrands of ⟨f⟩, B = ⟨∂f/∂p · v⟩ and C = Cov(f, A), with v = dp/dt per unit force."""
    p, q, xp = rule.p, rule.q, array_library(rule)
    order = max((f.degree for f in selected if isinstance(f, Chebyshev)), default=2)
    delta = min(_DELTA, _DELTA_BY_ORDER / order)
    followed = with_mutations(rule.observables(selected), xp.log(p + delta), xp.log(q + delta))
    derivatives = rule.derivatives(selected)
    velocities = with_mutations(p * q / 2 * derivatives, q, -p)
    derivatives = with_mutations(derivatives, 1 / (p + delta), -1 / (q + delta))
    response = derivatives[:, None] * velocities
    susceptibility = followed[:, None] * rule.exponents(selected)
    return Integrands(rule, selected, followed, response, susceptibility, lumped=lumped)


class _Name:
    """A descriptor for the method's name: "adaptive" if it chooses its order, or else "smooth"."""

    def __get__(self, method: Any, _: Any = None) -> str:
        return "adaptive" if method is not None and method.is_adaptive else "smooth"


class SmoothMaxEnt(Closure):
    """Dynamic maximum entropy without truncation, which stays accurate when mutation is rare.

    Its U and V are the untruncated 2 log p and 2 log q.

    Args:
        order: The highest power of p whose average it follows, from 2 to 40. The error falls as
            that rises. "auto", which is `method="adaptive"`, raises it until two orders agree, and
            gives each class of loci its own effective forces.
        observables: As in `GeneralMaxEnt`, like `per_class`, `nodes` and `solver`.
    """

    name: ClassVar[Any] = _Name()
    observables: tuple[str, ...] | None = eqx.field(static=True)
    per_class: bool = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)
    order: int | Literal["auto"] = eqx.field(static=True)

    def __init__(
        self,
        *,
        observables: Sequence[str] | None = None,
        per_class: bool = False,
        nodes: int | None = None,
        solver: Solver | str | None = None,
        order: int | Literal["auto"] = 2,
    ) -> None:
        self.observables, self.per_class = observable_names(observables), bool(per_class)
        self.nodes, self.solver = nodes, as_solver(solver)
        if order != "auto" and not (isinstance(order, numbers.Integral) and 2 <= order <= 40):
            raise ValueError(f'order is {order!r}. Give a whole number from 2 to 40, or "auto".')
        self.order = order if order == "auto" else int(order)
        if order == "auto" and observables is not None:
            raise ValueError(
                'order="auto" cannot converge if some effective forces are held. Leave '
                "`observables` out, or give a number as `order`."
            )

    @property
    def is_adaptive(self) -> bool:
        return self.order == "auto"

    def plan(self, model: Model, times: Numbers) -> Plan:
        plan = self.plan_for_any_order(model, times)
        return self.at_order(plan, _FIXED_ORDER if self.order == "auto" else self.order)

    def plan_for_any_order(self, model: Model, times: Numbers) -> Plan:
        """The plan at order 2, from which `at_order` makes the others."""
        plan = super().plan(model, times)
        return plan if self.nodes else plan.cover(Plan(nodes=NODES[1]))

    def at_order(self, plan: Plan, order: int) -> Plan:
        """`plan`, with the nodes and steps that this order needs."""
        if order == 2:
            return plan
        nodes = self.nodes or first_size(NODES, _NODES_PER_ORDER * order)
        return plan.cover(Plan(nodes=nodes, steps=1024 * self._step_factor, order=order))

    def refine(self, plan: Plan, status: Status) -> Plan:
        if self.is_adaptive and status in (Status.SINGULAR, Status.TOO_MANY_STEPS):
            higher = self.at_order(plan, first_size(ORDERS, plan.order + 1))
            return super().refine(higher, status)
        return super().refine(plan, status)

    def table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        return smooth_table(nodes, selected)

    def remedy(self, status: Status) -> str:
        if self.order not in (2, "auto") and status in (Status.SINGULAR, Status.TOO_MANY_STEPS):
            return 'Use method="adaptive", which tries other orders, or method="diffusion".'
        return super().remedy(status)
