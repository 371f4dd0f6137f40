"""A whole model: forces, a start and loci."""

from typing import Any

import equinox as eqx

from .forces import Forces
from .free import Value, as_scalar, guess
from .functions import Function
from .loci import Loci, default_loci
from .numbers import REAL
from .starts import Equilibrium, Frequency, Start


class Model(eqx.Module):
    """A trait, its state at time 0, and the forces on it from then on.

    Args:
        forces: The forces from time 0.
        start: `Equilibrium`, `Frequency` or `Averages`.
        loci: The architecture. The default is one locus of effect 1.
        initial_trait_mean: If given, the trait is shifted so that its expected mean begins here,
            and data can keep their own units.
    """

    forces: Forces
    start: Start
    loci: Loci
    initial_trait_mean: Value | None

    def __init__(
        self,
        forces: Forces,
        start: Start,
        loci: Loci | None = None,
        initial_trait_mean: Any = None,
    ) -> None:
        self.forces, self.start = forces, start
        self.loci = default_loci() if loci is None else loci
        self.initial_trait_mean = (
            None
            if initial_trait_mean is None
            else as_scalar("initial_trait_mean", initial_trait_mean, REAL)
        )

    def __check_init__(self) -> None:
        for name, kind, wanted in (
            ("forces", Forces, "Forces(...)"),
            ("start", Start, "Equilibrium(forces), Frequency(p) or Averages(...)"),
            ("loci", Loci, "Loci(effects)"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise ValueError(
                    f"{name} is a {type(getattr(self, name)).__name__}. Give {wanted}."
                )
        if isinstance(self.start, Frequency):
            given, classes = guess(self.start.p).size, guess(self.loci.effects).size
            if given not in (1, classes):
                raise ValueError(
                    f"start.frequency has {given} entries, but the loci have {classes} effects. "
                    "Give one frequency for all, or list an effect for each frequency."
                )
        if isinstance(self.start, Equilibrium):
            for name, term in self.start.forces.selected.items():
                if term.function.program.text != self.selected[name].program.text:
                    raise ValueError(
                        f"selected[{name!r}] is one function at the start and another later. "
                        "Give different functions different names."
                    )

    @property
    def selected(self) -> dict[str, Function]:
        """The user's selected functions, before or after time 0, in the order of their names."""
        before = self.start.forces.selected if isinstance(self.start, Equilibrium) else {}
        terms = before | self.forces.selected
        return {name: terms[name].function for name in sorted(terms)}

    @property
    def is_stabilizing(self) -> bool:
        """Whether stabilising selection may act, before or after time 0."""
        before = isinstance(self.start, Equilibrium) and self.start.forces.is_stabilizing
        return before or self.forces.is_stabilizing
