"""The general method of Boďová, Tkačik and Barton (2016), which truncates the density."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from ..._model.model import Model
from ..._model.numbers import DEFAULT_EPSILON, EPSILON, Numbers
from ..._model.unknowns.free import as_scalar
from ..._numerics.ode import Solver, as_solver
from ..interface import Plan, Status
from ..wright_density import FEW_NODES, OwnFunctions, truncated_rule
from .closure import NODES, Closure, observable_names
from .density import ResponseMatrix, SusceptibilityMatrix, TruncatedDensity, fuse
from .integrands import Integrands
from .smooth import smooth_integrands


class GeneralMaxEnt(Closure):
    """Dynamic maximum entropy with boundary layers, for any rate of mutation.

    Args:
        epsilon: The width ε of the layers. The default is the paper's, whatever N is.
        observables: Those to follow, of "trait_mean", "heterozygosity", "U", "V" and the names of
            your own. The default is all. The effective force on any other stays as it starts.
        per_class: Give each class of loci its own effective forces, which is far more accurate
            for unequal effects. Stabilising selection and per-locus starts imply it.
        nodes: The quadrature nodes between the layers. By default they suit the forces.
        solver: A diffrax solver with an error estimate, such as `diffrax.Kvaerno5()`, or the name
            of one. The default is the package's own Rosenbrock solver, Rodas5P.
    """

    name: ClassVar[str] = "general"
    epsilon: Numbers
    observables: tuple[str, ...] | None = eqx.field(static=True)
    per_class: bool = eqx.field(static=True)
    nodes: int | None = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)

    def __init__(
        self,
        epsilon: Any = DEFAULT_EPSILON,
        observables: Sequence[str] | None = None,
        per_class: bool = False,
        *,
        nodes: int | None = None,
        solver: Solver | str | None = None,
    ) -> None:
        self.epsilon = as_scalar("epsilon", epsilon, EPSILON)
        self.observables, self.per_class = observable_names(observables), bool(per_class)
        self.nodes, self.solver = nodes, as_solver(solver)

    @property
    def layer(self) -> Numbers:
        return self.epsilon

    @property
    def _has_default_layer(self) -> bool:
        return isinstance(self.epsilon, np.ndarray) and bool(self.epsilon == DEFAULT_EPSILON)

    @property
    def with_constants(self) -> Self:
        """With the default ε as a Python number, so that the tables are compile-time constants.

        Otherwise a first prediction takes 0.4 s longer, which is 15% to 20% without the check.
        """
        is_default = self._has_default_layer
        return eqx.tree_at(lambda m: m.epsilon, self, DEFAULT_EPSILON) if is_default else self

    def plan(self, model: Model, times: Numbers) -> Plan:
        plan = super().plan(model, times)
        is_mild = plan.nodes == NODES[0] and not (self.nodes or model.selected)
        return plan._replace(nodes=FEW_NODES) if is_mild and self._has_default_layer else plan

    def table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        """⟨A⟩, B_ε and C_ε for one locus of unit effects. The ODE scales them to the loci."""
        density = TruncatedDensity(epsilon=self.epsilon, nodes=nodes)
        return fuse(density, ResponseMatrix(density), SusceptibilityMatrix(density), selected)

    def pulse_table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        """B_ε leaves out what flows from the boundary layers, so it cannot serve for a pulse."""
        return smooth_integrands(truncated_rule(self.epsilon, nodes), selected, lumped=False)

    def remedy(self, status: Status) -> str:
        if status == Status.START_UNMATCHED:
            return 'It cannot start within about epsilon of 0 or 1. Use method="diffusion".'
        return super().remedy(status)
