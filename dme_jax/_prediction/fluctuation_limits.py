"""Where fluctuating forces move finitely many loci too far for their response to be linear.

The methods solve the loci under the mean force. A deviation that spreads a locus's logit with the
variance v takes about v/4 of its 2pq, on average, which they leave out.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._methods.locus import PerPair, Rates
from .._methods.timeline import Timeline
from .._model.genetics.matrices import diagonal
from .._model.model import Model
from .._model.numbers import Numbers
from .._numerics.compiled import tuned_jit
from .._numerics.decay import phi1

# Against simulation in `benchmarks/fluctuations.py`, errors of 3% begin at about this loss, and at
# this S·V_A, from which whole generations follow an optimum further than continuous time does.
_LIKELY_LOSS, _FASTEST_PULL = 0.02, 0.04


def fluctuates_on_loci(model: Model) -> bool:
    return model.forces.is_random and not model.is_infinitesimal


def strength_of_optimum(model: Model, rates: Rates, additive: PerPair) -> PerPair:
    """Roughly the gradient for a unit of distance from the optimum, of any kind, given G."""
    eye = np.eye(additive.shape[-1])
    strength = 0 * rates.selection[..., None] * eye
    if rates.stabilizing is not None:
        strength += rates.stabilizing
    if rates.breeding is not None:
        total = diagonal(additive + model.square(model.environmental_variance))
        strength += eye / (rates.breeding.width**2 + total)[..., None]
    return strength


@tuned_jit
def _loss_and_pull(model: Model, times: Numbers) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The share of 2pq that `Fluctuating` forces take, and S·V_A towards such an optimum."""
    last, loci = jnp.max(times), model.loci
    rates = Timeline.of(model)(last * jnp.linspace(0, 1, 33))
    assert rates.wandering is not None and rates.reversion is not None
    genic = loci.genic(0.5)
    additive, strength = diagonal(genic), diagonal(strength_of_optimum(model, rates, genic))
    # Each force as a gradient, which the mean remembers for as long as its pull allows.
    weights, pull = jnp.hstack([strength, 1 + 0 * strength]), jnp.tile(strength * additive, 2)
    returns = rates.reversion > 0
    reversion = jnp.where(returns, rates.reversion, 1.0)
    memory = last * phi1(2 * pull * last) / (reversion + pull + 2 / (last + 1e-300))
    spread = (returns * weights**2 * rates.wandering / reversion * memory).mean(axis=0)
    effects = jnp.tile(loci.population.selection_scale * loci.by_trait, 2)
    followed = (pull * returns)[:, : additive.size] * (rates.breeding is None)
    return jnp.max(effects**2 @ spread) / 4, followed.max()


def past_fluctuation_limits(model: Model, times: Numbers) -> Bool[Array, ""]:
    """Whether `fluctuation_limits` would warn. This may be traced."""
    lost, pull = _loss_and_pull(model, times)
    return (lost > _LIKELY_LOSS) | (pull > _FASTEST_PULL)


def fluctuation_limits(model: Model, times: Numbers) -> list[str]:
    """A warning for each limit that an `explicit` model is past."""
    if not fluctuates_on_loci(model):
        return []
    (lost, pull), messages = _loss_and_pull(model, times), []
    if lost > _LIKELY_LOSS:
        share = f"about {lost:.0%}" if lost < 0.3 else "much"
        messages.append(
            "The loci are solved under the mean of a Fluctuating force, but its deviations use up "
            f"{share} of the variance at those of largest effect. Use simulate(), or infinitely "
            "many loci."
        )
    if pull > _FASTEST_PULL:
        messages.append(
            "The loci follow a Fluctuating optimum in continuous time, but stabilizing × genetic "
            f"variance reaches {pull:.2g}. Above {_FASTEST_PULL}, whole generations spread the "
            "populations more, by 3% and upwards. Use GaussianFitness."
        )
    return messages
