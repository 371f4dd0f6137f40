"""The general method of Boďová, Tkačik and Barton (2016), which truncates the density."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from ..._model.numbers import DEFAULT_EPSILON, EPSILON, Numbers, unchecked
from ..._model.unknowns.free import as_scalar
from ..._numerics.solvers import Solver, as_solver
from ..interface import Status
from ..wright_density import OwnFunctions, truncated_rule
from .closure import Closure, observable_names
from .integrands import Integrands


def truncated_table(epsilon: Any, nodes: int, selected: OwnFunctions) -> Integrands:
    """The integrands of ⟨A⟩, B_ε = ⟨½ p̃q̃ ∂A ∂Aᵀ⟩ and C_ε."""
    rule = truncated_rule(epsilon, nodes)
    slopes = rule.slopes(selected)
    response = rule.inner_p * rule.inner_q / 2 * slopes[:, None] * slopes
    return Integrands(rule, selected, rule.observables(selected), response, lumped=False)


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
    def folded(self) -> Self:
        if not (isinstance(self.epsilon, np.ndarray) and self.epsilon == DEFAULT_EPSILON):
            return self
        return unchecked(type(self), **vars(self) | {"epsilon": DEFAULT_EPSILON})

    def table(self, nodes: int, selected: OwnFunctions) -> Integrands:
        return truncated_table(self.epsilon, nodes, selected)

    def remedy(self, status: Status) -> str:
        if status == Status.START_UNMATCHED:
            return 'It cannot start within about epsilon of 0 or 1. Use method="diffusion".'
        return super().remedy(status)
