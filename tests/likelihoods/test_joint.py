"""Sums of likelihoods, against their terms scored apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dme_jax as dme
from dme_jax import Free
from dme_jax._inference.optimise.objective import Objective
from dme_jax._inference.optimise.scoring import descend
from dme_jax._inference.optimise.unknowns import Unknowns
from dme_jax._inference.specification import specify
from dme_jax._likelihoods.counts.status import CountsStatus
from dme_jax._likelihoods.differentiable import differentiable_loss
from dme_jax._likelihoods.interface import Basis, Likelihood, Noise, Score
from dme_jax._likelihoods.joint import JointLikelihood
from dme_jax._likelihoods.registry import likelihood_of
from dme_jax._simulation.populations import true_values

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")

TIMES = np.arange(0, 61, 10)
FORCES = dme.Forces(population_size=Free(300.0), selection=Free(0.02))
MODELS = {
    "counted": dme.Model(FORCES, dme.Uniform()),
    "measured": dme.Model(FORCES, dme.Frequency(0.3), dme.Loci(0.5, 10)),
}
DATA = {
    "counted": dme.Observations(
        TIMES, frequency=[0.11, 0.16, 0.27, 0.3, 0.46, 0.51, 0.68], sample_sizes=100
    ),
    "measured": dme.Observations(
        TIMES, [-2.1, -1.5, -1.2, -0.7, 0.1, 0.4, 1.0], standard_errors={"trait_mean": 0.2}
    ),
}
SPEC = specify(MODELS, DATA)
UNKNOWNS = Unknowns(SPEC)
NAMES = list(UNKNOWNS.coordinates.names)


def vector(selection, population_size=300.0):
    given = {"selection": selection, "population_size": population_size}
    return np.array([given[name] for name in NAMES])


VALUES = vector(0.03)


class Assay(Likelihood):
    """A third kind, with only what is required: a normal estimate of selection, of at most 0.05."""

    estimate: np.ndarray

    @property
    def lines(self):
        return ("assayed",)

    @property
    def basis(self):
        return Basis(1, kind="assay")

    def loss(self, values):
        selection = values[NAMES.index("selection")]
        loss = -jax.scipy.stats.norm.logpdf(self.estimate, selection, 0.002)
        return loss, jnp.where(selection > 0.05, 1, 0)[None]

    def score(self, values):
        (loss, statuses), gradient = jax.value_and_grad(self.loss, has_aux=True)(values)
        return Score(loss, gradient, np.diag(vector(0.002**-2, 0))), statuses

    def explain(self, statuses):
        return "The assay saturates."


ASSAY = Assay(np.asarray(0.02))


def likelihood(line):
    given = {line: UNKNOWNS.reduced[line]}, Noise({}, {}), {line: DATA[line]}
    return likelihood_of(*given, dme.Diffusion(), VALUES).resize_for(VALUES)


@pytest.fixture(scope="module")
def counts():
    return likelihood("counted")


@pytest.fixture(scope="module")
def means():
    return likelihood("measured")


def test_the_score_is_the_sum_of_the_scores(counts, means):
    joint = counts + means + ASSAY
    score, statuses = joint.score(VALUES)
    apart = [one.score(VALUES)[0] for one in (counts, means, ASSAY)]
    for total, *parts in zip(score, *apart, strict=True):
        assert_allclose(total, sum(parts), rtol=1e-12)
    assert not statuses.any() and statuses.size == joint.status_count
    assert joint.lines == ("counted", "measured", "assayed")
    assert joint.basis == Basis(15, "assay + exact + gaussian")
    assert joint.has_rough_information and not joint.is_stackable
    assert joint.plain_loss(VALUES)[0] == pytest.approx(score.loss)
    assert joint.score_with_means(VALUES, dme.Diffusion()).loss == pytest.approx(score.loss)
    assert joint.hold_covariance(VALUES).plain_loss(VALUES)[0] == pytest.approx(score.loss)

    values = dict(zip(NAMES, VALUES, strict=True))
    public = sum(dme.log_likelihood(MODELS[line], DATA[line])(values) for line in DATA)
    assert -score.loss == pytest.approx(public + stats.norm.logpdf(0.02, 0.03, 0.002), abs=0.02)


def test_a_line_cannot_be_in_two_terms(counts, means):
    with pytest.raises(ValueError, match="'counted' is in two likelihoods"):
        counts + means + counts


def test_only_the_term_that_failed_is_enlarged(counts, means):
    joint, strong = means + counts, vector(0.03, 25.0)
    statuses = joint.score(strong)[1]
    assert statuses[-1] == CountsStatus.COARSE_TIME_GRID
    assert joint.needs_larger_arrays(statuses) and not joint.is_out_of_range(statuses)
    assert "exact likelihood failed" in joint.explain(statuses)
    statuses[:-1] = 0
    larger = joint.enlarge(statuses)
    assert larger.terms[0] is joint.terms[0] and larger.terms[1] is not joint.terms[1]
    apart = sum(one.resize_for(strong).plain_loss(strong)[0] for one in (counts, means))
    assert joint.resize_for(strong).plain_loss(strong)[0] == pytest.approx(apart)


def test_a_failure_that_no_size_cures_is_explained_by_its_own_term(counts, means):
    joint = counts + ASSAY + means
    with pytest.raises(dme.SolveError, match="assay saturates"):
        joint.resize_for(vector(0.06))
    both = np.zeros(joint.status_count, int)
    both[:2] = CountsStatus.COARSE_TIME_GRID, 1
    assert not joint.needs_larger_arrays(both) and joint.enlarge(both) is None


@pytest.mark.parametrize("status", CountsStatus)
def test_each_status_of_the_counts_is_classified_under_a_trace_too(counts, means, status):
    joint = means + counts
    statuses = np.r_[np.zeros(means.status_count, int), status]
    final = status.name in ("OK", "IMPOSSIBLE_COUNTS", "OUT_OF_RANGE")

    def classify(statuses):
        return joint.needs_larger_arrays(statuses), joint.is_out_of_range(statuses)

    for function in (classify, jax.jit(classify)):
        assert_array_equal(function(statuses), [not final, status.name == "OUT_OF_RANGE"])
    assert joint.explain(statuses)


@pytest.mark.filterwarnings("error::dme_jax.FitWarning")
def test_only_a_value_out_of_range_fails_without_a_warning(counts, means):
    sizes = [means + counts + ASSAY]
    assert differentiable_loss(sizes, vector(0.03, -1.0), warn=True) == np.inf
    with pytest.warns(dme.FitWarning, match="assay saturates"):
        assert differentiable_loss(sizes, vector(0.06), warn=True) == np.inf


def test_a_sum_can_be_traced(counts):
    joint = counts + ASSAY
    loss, statuses = jax.jit(lambda values: joint.loss(values))(VALUES)
    assert loss == pytest.approx(joint.plain_loss(VALUES)[0]) and not statuses.any()


def test_each_line_has_the_residuals_and_forecasts_of_its_own_term(counts, means):
    joint = counts + means + ASSAY
    np.testing.assert_equal(
        joint.residuals(VALUES), counts.residuals(VALUES) | means.residuals(VALUES)
    )
    for line, term in {"counted": counts, "measured": means}.items():
        together, apart = (
            one.predictive_moments(VALUES, line, np.array([35.0]), given_data=True)
            for one in (joint, term)
        )
        np.testing.assert_equal(together, apart)
    assert joint.points(VALUES, "assayed") is None
    with pytest.raises(ValueError, match="assay likelihood cannot forecast"):
        joint.means(VALUES, "assayed", TIMES)


def test_a_bootstrap_sample_redraws_every_term(counts, means):
    joint, rng = counts + means, np.random.default_rng(0)
    dataset = joint.simulate(VALUES, np.random.default_rng(0), true_values)
    apart = [x.with_dataset(x.simulate(VALUES, rng, true_values)) for x in (counts, means)]
    losses = [one.plain_loss(VALUES)[0] for one in apart]
    assert joint.with_dataset(dataset).plain_loss(VALUES)[0] == pytest.approx(sum(losses))
    assert losses[0] != counts.plain_loss(VALUES)[0] and losses[1] != means.plain_loss(VALUES)[0]
    with pytest.raises(ValueError, match="assay likelihood cannot simulate"):
        (joint + ASSAY).simulate(VALUES, rng, true_values)


def test_a_search_finds_the_optimum_of_a_sum(counts, means):
    objective = Objective(SPEC._replace(likelihood="gaussian"), dme.Diffusion())
    objective.likelihood, coordinates = counts + means + ASSAY, objective.coordinates
    descent = descend(objective, coordinates.initial, coordinates.box, 60)
    best = coordinates.values(descent.x)

    def apart(values):
        terms = (counts.resize_for(values), means.resize_for(values), ASSAY)
        return sum(one.plain_loss(values)[0] for one in terms)

    assert descent.converged
    assert all(apart(best + vector(step, 0)) > apart(best) for step in (-5e-4, 5e-4))


def test_a_fit_needs_only_the_required_members(monkeypatch):
    monkeypatch.setattr(Assay, "basis", Basis(5, "assay"))  # Enough for two parameters.
    chosen = "dme_jax._inference.optimise.objective.likelihood_of"
    monkeypatch.setattr(chosen, lambda *_: JointLikelihood.of(Assay(np.asarray(0.012))))
    result = dme.fit(MODELS, DATA, method="diffusion")
    row = result.parameters.loc["selection"]
    assert (row.estimate, row.standard_error) == pytest.approx((0.012, 0.002), rel=0.01)
    assert result.residuals.empty and "Fit to 5 observed" in str(result)
