"""A closure that keeps Wright's density whole, and follows smooth functions of frequency.

The general method leaves out the flow of new mutants from its boundary layers, and stalls when
mutation is rare. Here log(p + δ) and log(q + δ) stand in for U and V. They are finite at the ends,
so the true generator acts on them, and equilibria are exact.
"""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np

from ..._model.model import Model
from ..._model.numbers import Numbers
from ..._numerics.solvers import Solver, as_solver
from ..interface import Plan
from ..wright_density import OwnFunctions, with_mutations, wright_rule
from .closure import NODES, Closure, observable_names
from .integrands import Integrands

FLOOR = 1e-7
_DELTA = 0.05


def smooth_table(nodes: int, selected: OwnFunctions) -> Integrands:
    """The integrands of ⟨f⟩, B = ⟨∂f · velocity⟩ and C = Cov(f, A)."""
    rule = wright_rule(nodes, FLOOR)
    p, q = rule.p, rule.q
    followed = with_mutations(rule.observables(selected), np.log(p + _DELTA), np.log(q + _DELTA))
    slopes = rule.slopes(selected)
    velocities = with_mutations(p * q / 2 * slopes, q, -p)
    slopes = with_mutations(slopes, 1 / (p + _DELTA), -1 / (q + _DELTA))
    return Integrands(rule, selected, followed, slopes[:, None] * velocities, lumped=True)


class SmoothMaxEnt(Closure):
    """Dynamic maximum entropy without truncation, which stays accurate when mutation is rare.

    The options are those of `GeneralMaxEnt`. Its U and V are the untruncated 2 log p and 2 log q.
    """

    name: ClassVar[str] = "smooth"
    observables: tuple[str, ...] | None = eqx.field(static=True)
    per_class: bool = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        observables: Sequence[str] | None = None,
        per_class: bool = False,
        nodes: int | None = None,
        solver: Solver | str | None = None,
    ) -> None:
        self.observables, self.per_class = observable_names(observables), bool(per_class)
        self.nodes, self.solver = nodes, as_solver(solver)

    def plan(self, model: Model, times: Numbers) -> Plan:
        plan = super().plan(model, times)
        return plan if self.nodes else plan.covering(Plan(nodes=NODES[1]))

    def table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        return smooth_table(nodes, selected)
