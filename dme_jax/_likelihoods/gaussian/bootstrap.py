"""Parametric bootstrap samples of a family's observed values."""

import numpy as np
from jaxtyping import Float

from ..._errors import SolveError
from ..._model.genetics.matrices import triangular_root
from ..._model.numbers import DEFAULT_EPSILON, Numbers
from ..._model.quantities import are_sample_variances
from ..._numerics.linear import apply
from ..interface import Simulator
from .data import LineData, trait_indicators
from .family import Family
from .line import Line
from .moments import LineMoments

Table = Float[np.ndarray, "times quantities"]

_MOST_SIMULATED = 3e7  # Loci × populations × generations, for one draw.


def _true_values(
    line: Line, values: Numbers, rng: np.random.Generator, simulator: Simulator
) -> Table | None:
    """The true averages of simulated populations, where those can stand for the line's."""
    data, model, method = line.data, line.model(values), line.methods[0]
    # The first is Gaussian already. Simulated individuals would not meet the same differentials.
    if model.is_infinitesimal or model.forces.on_individuals or model.forces.is_random:
        return None
    # A method with no ε has the untruncated U and V, which are infinite in a real population.
    if not data.drifts or (data.has_logarithms and not hasattr(method, "epsilon")):
        return None
    replicates = 1 / float(data.inverse_replicates)
    whole = np.r_[data.times, replicates]
    work = replicates * np.sum(model.loci.counts) * max(data.times.max(), 1)
    if work >= _MOST_SIMULATED or not np.allclose(whole, np.round(whole), rtol=0, atol=1e-6):
        return None
    epsilon = float(getattr(method, "epsilon", DEFAULT_EPSILON))
    try:
        return simulator(model, np.round(data.times), data.names, round(replicates), rng, epsilon)
    except (ValueError, SolveError):  # The diffusion allows forces that no generation could hold.
        return None


def _errors(data: LineData, moments: LineMoments, rng: np.random.Generator) -> Table:
    sizes, noise = np.sqrt(data.variances + moments.extra), rng.standard_normal(data.values.shape)
    between = [x for x in (data.covariances, moments.extra_with) if x is not None]
    if not between:
        return sizes * noise
    covariances = np.asarray(sum(between)) @ trait_indicators(data.names, data.traits).T
    covariances = covariances + sizes[..., None] ** 2 * np.eye(len(data.names))
    return apply(triangular_root(covariances), noise)


def sample(
    family: Family, values: Numbers, rng: np.random.Generator, simulator: Simulator
) -> dict[str, Float[np.ndarray, " observed"]]:
    """Each line's observed values, from simulated populations or else from the Gaussian itself."""
    density, line = family.density_at(values), family.lines[0]
    is_alone = len(family.lines) == 1 and not family.layout.shares
    drawn = _true_values(line, values, rng, simulator) if is_alone else None
    if drawn is None:
        return family.by_line(density.sample(rng) + density.moments.means)
    data, counted = line.data, line.data.inverse_samples > 0
    is_variance = are_sample_variances(data.names)
    drawn[:, is_variance] = np.log(drawn[:, is_variance])
    if counted.any():
        loci = line.model(values).loci
        copies = (
            np.sum(loci.counts) / data.design.inverse_independent_copies(loci.population)[counted]
        )
        copies = np.ceil(copies - 1e-6).astype(int)
        drawn[counted] = rng.binomial(copies, drawn[counted]) / copies
    return family.by_line((drawn + _errors(data, density.lines[0].moments, rng)).reshape(-1))
