"""A fit depends on neither the trait's origin and unit, the unit of time, nor the first guesses."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax import Free

pytestmark = pytest.mark.filterwarnings(
    "ignore::dme_jax.FitWarning", "ignore::dme_jax.ApproximationWarning"
)

TIMES, KNOTS = np.arange(1.0, 21), np.array([0, 7, 13, 20.0])
TURN = np.where(TIMES <= 10, 1.0, -0.75)
RAIN = TURN + np.random.default_rng(0).normal(0, 0.3, 20)
CHECKED = np.array([2.5, 6.5, 14.5, 18.5])


class Scales(NamedTuple):
    """The trait z is written as origin + unit · z, and a generation as `time`."""

    origin: float = 0.0
    unit: float = 1.0
    time: float = 1.0

    def of(self, force, value):
        factor = {
            "selection": 1 / (self.unit * self.time),
            "optimum": self.unit,
            "population_size": self.time,
            "stabilizing": 1 / (self.unit**2 * self.time),
        }[force]
        return self.origin * (force == "optimum") + factor * value


def means(force):
    """A random walk under a gradient that turns, an optimum that moves, or a size that falls."""
    rng, z, path = np.random.default_rng(3), 0.0, []
    for turn in TURN:
        pull = {"selection": 0.2 * turn, "optimum": 0.4 * (turn - z), "population_size": 0}[force]
        z += pull + rng.normal(0, 0.5 if force == "population_size" and turn < 0 else 0.1)
        path.append(z)
    return np.array(path) + rng.normal(0, 0.03, 20)


def schedule(kind, guess, time, log, switch):
    def free(count):
        return Free([guess() for _ in range(count)])

    return {
        "constant": lambda: Free(guess()),
        "steps": lambda: dme.Steps(free(2), [10 * time]),
        "free switch": lambda: dme.Steps(free(2), Free([switch * time])),
        "ramp": lambda: dme.Ramp(free(4), KNOTS * time, log=log),
        "spline": lambda: dme.Spline(free(4), KNOTS * time, log=log),
        "curve": lambda: dme.FreeCurve(6, initial=guess()),
        "stiff curve": lambda: dme.FreeCurve(6, smoothness=1, initial=guess()),
        "tracking": lambda: dme.Tracking(
            dme.Steps(RAIN, TIMES[:-1] * time), Free(guess() - guess()), Free(guess())
        ),
    }[kind]()


def fitted(force, kind, scales, rng=None):
    """With `rng`, the guesses are wild, and take no notice of the scales."""

    def position():
        return 0.0 if rng is None else rng.normal(0, 10)

    def size(typical):
        return typical if rng is None else typical * 10 ** rng.uniform(-5, 5)

    guess = (lambda: size(100.0)) if force == "population_size" else position
    switch = 8.0 if rng is None else rng.uniform(1, 19)
    forces = {"population_size": scales.of("population_size", 100)}
    forces[force] = schedule(kind, guess, scales.time, force == "population_size", switch)
    additive = scales.unit**2 if force == "population_size" else Free(size(1.0))
    if force == "optimum":
        forces["stabilizing"] = Free(size(0.3))
    start = dme.Variances(additive=additive, constant=True)
    data = dme.Observations(
        TIMES * scales.time,
        scales.origin + scales.unit * means(force),
        standard_errors={"trait_mean": 0.03 * scales.unit},
    )
    model = dme.Model(dme.Forces(**forces), start, initial_trait_mean=Free(position()))
    return dme.fit(model, data)


KINDS = ("constant", "steps", "free switch", "ramp", "spline", "curve", "stiff curve", "tracking")
CASES = [
    (force, kind)
    for force in ("selection", "optimum", "population_size")
    for kind in KINDS
    if (force, kind) != ("population_size", "tracking")  # A straight line can go below 0.
]


def assert_invariant(force, kind, seeds):
    plain = fitted(force, kind, Scales())
    expected = plain.curve(force, CHECKED)
    assert plain.converged
    for rng in map(np.random.default_rng, seeds):
        unit, time = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-2, 4)
        scales = Scales(unit * rng.choice([-1, 1]) * 10 ** rng.uniform(0, 6), unit, time)
        other = fitted(force, kind, scales, rng)
        found, factor = other.curve(force, CHECKED * time), scales._replace(origin=0).of(force, 1)
        assert other.converged, scales
        jacobian = TIMES.size * math.log(unit)
        assert other.log_likelihood + jacobian == pytest.approx(plain.log_likelihood, abs=0.05)
        shifts = (found.estimate - scales.of(force, expected.estimate)) / factor
        assert_allclose(shifts / expected.standard_error, 0, atol=0.05)
        assert_allclose(found.standard_error / factor, expected.standard_error, rtol=0.05)
        assert_allclose([*other.smoothness.values()], [*plain.smoothness.values()], rtol=0.1)


@pytest.mark.parametrize(("force", "kind"), CASES)
def test_other_scales_and_guesses_give_the_same_fit(force, kind):
    assert_invariant(force, kind, seeds=range(3))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_moving_optimum_is_followed_as_closely_in_any_unit(unit):
    """paleoTS's units set V_A to 1, whatever the trait's scale."""
    optimum = dme.Ramp(unit * np.array([0, 7, 13, 20.0]), KNOTS)
    forces = dme.Forces(population_size=100 / unit**2, stabilizing=Free(2.0), optimum=optimum)
    model = dme.Model(forces, dme.Variances(additive=1, constant=True))
    lagging = unit * (TIMES + np.expm1(-3 * TIMES) / 3)
    data = dme.Observations(TIMES, lagging, standard_errors={"trait_mean": 0.03 * unit})
    found = dme.fit(model, data, hold_covariance=True)
    assert found.parameters.estimate.item() == pytest.approx(3, rel=0.005)
