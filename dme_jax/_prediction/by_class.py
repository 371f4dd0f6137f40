"""Which effects carry a change: the table of `Prediction.by_class`."""

import numpy as np

from .._methods.interface import Method
from .._model.genetics.traits import trait_key
from .._model.model import Model
from .._model.numbers import Numbers
from .error import with_start
from .solve import solve


def class_columns(method: Method, model: Model, times: Numbers) -> dict[str, np.ndarray]:
    """Columns with a row for each time and class, for an `explicit` model."""
    if model.is_infinitesimal:
        raise ValueError(
            "With infinitely many loci there are no classes of effects. Give Variances its `loci`, "
            "or give the model Loci."
        )
    statistics = np.asarray(solve(method, model, with_start(times)).trajectory.by_class)
    contrast, heterozygosity = statistics[1:, :, 0], statistics[1:, :, 1]
    loci, moved = model.loci, contrast - statistics[0, :, 0]
    effects = dict(zip(model.trait_names, np.asarray(loci.by_trait).T, strict=True))
    weights = np.asarray(loci.population.mean_scale * loci.counts)
    columns = {
        "time": np.asarray(times)[:, None],
        "class": np.arange(weights.size),
        **{trait_key("effect", trait): x for trait, x in effects.items()},
        "count": np.asarray(loci.counts),
        "frequency": (1 + contrast) / 2,
        "heterozygosity": heterozygosity,
        **{trait_key("change", trait): moved * weights * x for trait, x in effects.items()},
    }
    return {name: np.broadcast_to(x, moved.shape).ravel() for name, x in columns.items()}
