"""`simulate`: observations of Wright–Fisher populations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._batches.runner import Progress
from .._errors import unknown_name
from .._model.model import Model
from .._model.numbers import DEFAULT_EPSILON, as_whole, require_float64
from .._model.observations import QUANTITIES, Observations
from .._model.unknowns.parameters import require_complete, require_values
from .._prediction.result import MEANS
from .populations import Populations, whole_times


def simulate(
    model: Model,
    times: Any,
    *,
    replicates: int = 1,
    seed: int | None = None,
    observe: Sequence[str] | None = None,
    sample_size: Any = None,
    standard_errors: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Observations:
    """Observations of Wright–Fisher populations, averaged over `replicates` of them.

    Each generation brings selection, then mutation, then a binomial draw of 2N gene copies at each
    locus. Under stabilising selection each population feels its own trait mean. Fractional counts
    of loci, and a 2N that is not whole, drift as much as `fit` assumes.

    Args:
        model: A model with nothing `Free`.
        times: Whole generations, in any order.
        replicates: The number of independent populations.
        seed: The same seed gives the same result.
        observe: The quantities to record. The default is all but U and V, or `frequency` alone if
            there is a `sample_size`. U and V are truncated at ε = 0.001.
        sample_size: The gene copies counted for `frequency`, at each locus of each population: one
            number, or one for each time.
        standard_errors: For any quantity's name, the normal error to add to its average.
        progress: Called with the generations done and their total.
    """
    require_float64()
    require_complete(model)
    require_values(model)
    times = whole_times(times)
    default = MEANS if sample_size is None else ("frequency",)
    names = [observe] if isinstance(observe, str) else list(observe or default)
    for name in names:
        if name not in QUANTITIES:
            raise unknown_name("quantity", name, QUANTITIES)
    # Observations checks the shapes and ranges of the noise, before any work is done.
    blank: dict[str, Any] = dict.fromkeys(names, np.zeros(times.size))
    design = Observations(times, **blank, standard_errors=standard_errors, sample_sizes=sample_size)
    sizes = design.sample_sizes
    sizes = (
        [None] * times.size if sizes is None else [as_whole("sample_size", n.item()) for n in sizes]
    )

    rng = np.random.default_rng(None if seed is None else as_whole("seed", seed, least=0))
    populations = Populations(model, as_whole("replicates", replicates), rng, DEFAULT_EPSILON)
    series = {name: np.empty(times.size) for name in names}
    for i in populations.visit(times, progress):
        for name in names:
            series[name][i] = populations.measure(name, sizes[i])
    for name, errors in design.standard_errors.items():
        noisy = series[name] + errors * rng.standard_normal(times.size)
        series[name] = noisy.clip(QUANTITIES[name].lower, QUANTITIES[name].upper)
    return Observations(
        times,
        **series,
        standard_errors=standard_errors,
        sample_sizes=sample_size,
        replicates=replicates,
    )
