"""The genetic architecture of the trait."""

from typing import Any

import equinox as eqx
import numpy as np

from .free import Value, as_vector, guess
from .numbers import POSITIVE, REAL


class Loci(eqx.Module):
    """Unlinked loci with two alleles each, in classes of equal effect.

    Args:
        effects: Each class's effect γ, of either sign. A locus adds γ (p − q) to the trait mean.
        counts: The number of loci in each class, 1 by default. It need not be whole: linked loci
            count as fewer.
        overdominance_effects: Each class's weight η in the selected heterozygosity, 1 by default.
    """

    effects: Value
    counts: Value
    overdominance_effects: Value

    def __init__(
        self, effects: Any = 1.0, counts: Any = None, overdominance_effects: Any = None
    ) -> None:
        self.effects = as_vector("effects", effects, REAL)
        classes = guess(self.effects).size
        if classes == 0:
            raise ValueError("effects is empty. Give the effect of at least one locus.")

        def per_class(name: str, value: Any, domain: Any) -> Value:
            value = 1.0 if value is None else value
            value = np.full(classes, value) if isinstance(value, int | float) else value
            vector = as_vector(name, value, domain)
            if guess(vector).size != classes:
                raise ValueError(
                    f"{name} has {guess(vector).size} entries, but effects has {classes}. "
                    "Give one for each effect."
                )
            return vector

        self.counts = per_class("counts", counts, POSITIVE)
        self.overdominance_effects = per_class("overdominance_effects", overdominance_effects, REAL)
