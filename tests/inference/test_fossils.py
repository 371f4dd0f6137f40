"""The models of fossil series, against multivariate normal densities in closed form."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dme_jax as dme
from dme_jax import Free, Steps

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

SPINES = Path(__file__).parents[3] / "shared" / "data" / "stickleback_spines.csv"

# Uneven times over a million generations, with a change of mode after the sixth sample.
T = np.array([1, 2, 4, 5, 9, 11, 12, 16, 19, 20, 24, 25]) * 4e4
LAST, LATE, BETWEEN = T[5], T[5] < T, T[5] + 1
EARLIER, APART = np.minimum.outer(T, T), abs(np.subtract.outer(T, T))
RNG = np.random.default_rng(0)
MEANS, ERRORS = 1 + np.cumsum(RNG.normal(0.05, 0.1, 12)), RNG.uniform(0.03, 0.06, 12)
RAIN = RNG.normal(size=12)
SERIES = dme.Observations(T, MEANS, standard_errors={"trait_mean": ERRORS})

ADDITIVE, ANCESTOR, THETA, OMEGA = 0.02, 1.1, 1.5, 0.01
VSTEP, MSTEP, ALPHA, VSTEP_OPTIMUM = 1e-7, 4e-7, 5e-6, 3e-7
SIZE, GRADIENT, STRENGTH, AT_ONCE = ADDITIVE / VSTEP, MSTEP / ADDITIVE, ALPHA / ADDITIVE, 1.0


def lineage(size=SIZE, **forces):
    start = dme.Variances(additive=ADDITIVE, constant=True)
    return dme.Model(
        dme.Forces(population_size=size, **forces), start, initial_trait_mean=Free(1.0)
    )


def density(mean, covariance):
    covariance = np.diag(covariance * np.ones(12)) if np.ndim(covariance) < 2 else covariance
    normal = stats.multivariate_normal(mean * np.ones(12), covariance + np.diag(ERRORS**2))
    return normal.logpdf(MEANS)


def approach(times, theta=THETA):
    return theta + (ANCESTOR - theta) * np.exp(-ALPHA * times)


def held(variance, earlier=EARLIER):
    """The covariance of an Ornstein–Uhlenbeck process from a known start."""
    return variance / (2 * ALPHA) * -np.expm1(-2 * ALPHA * earlier) * np.exp(-ALPHA * APART)


def wandering():
    """Hansen, Pienaar and Orzack's covariance of a trait that follows a Brownian optimum."""
    lag = (1 + np.exp(-ALPHA * APART)) * -np.expm1(-ALPHA * EARLIER) / ALPHA
    return held(VSTEP + VSTEP_OPTIMUM) + VSTEP_OPTIMUM * (EARLIER - lag)


def following():
    """The mean's response to each step of its optimum."""
    jumps, since = np.diff(THETA + 0.2 * RAIN, prepend=ANCESTOR), T[:, None] - np.r_[0, T[:-1]]
    return ANCESTOR - np.expm1(-ALPHA * since.clip(0)) @ jumps


def changing(rate):
    sizes = dme.Ramp([SIZE, SIZE * np.exp(-rate * T[-1])], [0, T[-1]], log=True)
    return lineage(sizes), 0, ANCESTOR, VSTEP * np.expm1(rate * EARLIER) / rate


RAINFALL = dme.Tracking(Steps(RAIN, T[:-1]), 0.2, THETA)
SINCE, DRIFT_LATER = (EARLIER - LAST).clip(0), Steps([math.inf, SIZE], [LAST])
# Each kind's model and extra variance, and its mean and covariance.
KINDS = {
    "random walk": (lineage(), 0, ANCESTOR, VSTEP * EARLIER),
    "trend": (lineage(selection=GRADIENT), 0, ANCESTOR + MSTEP * T, VSTEP * EARLIER),
    "stasis": (lineage(math.inf), OMEGA, ANCESTOR, OMEGA),
    "strict stasis": (lineage(math.inf), 0, ANCESTOR, 0),
    "optimum": (lineage(stabilizing=STRENGTH, optimum=THETA), 0, approach(T), held(VSTEP)),
    "punctuation": (
        lineage(math.inf, stabilizing=AT_ONCE, optimum=Steps([ANCESTOR, THETA], [LAST])),
        Steps([OMEGA, 2 * OMEGA], [BETWEEN]),
        np.where(LATE, THETA, ANCESTOR),
        OMEGA * (1 + LATE),
    ),
    "stasis, then a trend": (
        lineage(DRIFT_LATER, selection=Steps([0, GRADIENT], [LAST])),
        Steps([OMEGA, 0], [BETWEEN]),
        ANCESTOR + MSTEP * (T - LAST) * LATE,
        VSTEP * SINCE + np.diag(OMEGA * ~LATE),
    ),
    "stasis, then an optimum": (
        lineage(DRIFT_LATER, stabilizing=Steps([0, STRENGTH], [LAST]), optimum=THETA),
        Steps([OMEGA, 0], [BETWEEN]),
        approach((T - LAST) * LATE),
        held(VSTEP, SINCE) + np.diag(OMEGA * ~LATE),
    ),
    "a walk, then stasis": (
        lineage(
            Steps([SIZE, math.inf], [LAST]), stabilizing=Steps([0, AT_ONCE], [LAST]), optimum=THETA
        ),
        Steps([0, OMEGA], [BETWEEN]),
        np.where(LATE, THETA, ANCESTOR),
        VSTEP * EARLIER * np.outer(~LATE, ~LATE) + np.diag(OMEGA * LATE),
    ),
    "a walk, then a quicker one": (
        lineage(Steps([SIZE, SIZE / 4], [LAST])),
        0,
        ANCESTOR,
        VSTEP * (EARLIER + 3 * SINCE),
    ),
    "covariate": (
        lineage(math.inf, stabilizing=AT_ONCE, optimum=RAINFALL),
        OMEGA,
        THETA + 0.2 * RAIN,
        OMEGA,
    ),
    "tracking optimum": (
        lineage(stabilizing=STRENGTH, optimum=RAINFALL),
        0,
        following(),
        held(VSTEP),
    ),
    "wandering optimum": (
        lineage(stabilizing=STRENGTH, optimum=dme.Wandering(THETA, VSTEP_OPTIMUM)),
        0,
        approach(T),
        wandering(),
    ),
    "accelerating": changing(2e-6),
    "decelerating": changing(-2e-6),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_its_closed_form(kind):
    model, extra, mean, covariance = KINDS[kind]
    found = dme.log_likelihood(model, SERIES, extra_variance={"trait_mean": extra})
    assert found({"initial_trait_mean": ANCESTOR}) == pytest.approx(
        density(mean, covariance), rel=2e-5, abs=2e-4
    )


def test_the_start_of_a_trend_is_fitted():
    def loss(x):
        return -density(x[1] + MSTEP * 3 * (T - 1e5 * x[0]).clip(0), VSTEP * EARLIER)

    found = dme.fit(lineage(selection=Steps([0, 3 * GRADIENT], [Free(3e5)])), SERIES)
    time, ancestor = found.parameters.estimate
    best = optimize.minimize(loss, [time / 1e5, ancestor], method="Nelder-Mead")
    assert found.converged and found.log_likelihood == pytest.approx(-best.fun, abs=3e-3)


def test_a_shift_of_mode_is_fitted_and_compared_by_aicc():
    shift = lineage(Steps([math.inf, Free(SIZE)], [LAST]))
    scatter = {"trait_mean": Steps([Free(OMEGA), 0], [BETWEEN])}
    found = dme.fit(shift, SERIES, extra_variance=scatter)

    def loss(x):
        return -density(x[0], np.exp(x[1]) * SINCE + np.diag(np.exp(x[2]) * ~LATE))

    best = optimize.minimize(loss, [1, np.log(VSTEP), np.log(OMEGA)], method="Nelder-Mead")
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    expected = [ADDITIVE / np.exp(best.x[1]), best.x[0], np.exp(best.x[2])]
    assert found.parameters.estimate.tolist() == pytest.approx(expected, rel=0.02)
    table = dme.compare({"shift": found, "walk": dme.fit(lineage(Free(SIZE)), SERIES)})
    assert table.aicc["shift"] == pytest.approx(2 * best.fun + 6 + 24 / (12 - 3 - 1), abs=2e-3)


@pytest.mark.skipif(not SPINES.exists(), reason="The published data are not here.")
def test_the_sticklebacks_give_the_log_likelihoods_of_paleots():
    rows = pd.read_csv(SPINES).query("tt > 4.4 and nn > 0")
    variances = np.where(rows.nn < 5, np.average(rows.vv, weights=rows.nn - 1), rows.vv)
    errors = {"trait_mean": np.sqrt(variances / rows.nn)}
    spines = dme.Observations(500 * (rows.tt - 4.5), rows.mm, standard_errors=errors)
    kinds = ({}, {"selection": Free(0.0)}, {"stabilizing": Free(0.01), "optimum": Free(1.0)})
    fits = [dme.fit(lineage(Free(1e4), **forces), spines) for forces in kinds]
    found = [one.log_likelihood for one in fits]
    assert found == pytest.approx([85.6282, 87.3040, 93.4417], abs=1e-3)
    size, strength, optimum = fits[2].parameters.estimate.iloc[:3]
    translated = [500 * ADDITIVE / size, 500 * ADDITIVE * strength, optimum]
    assert translated == pytest.approx([0.004075, 0.4031, 0.7851], rel=0.01)
