"""From an optimum to a `Fit`: intervals, residuals, goodness of fit and warnings."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from scipy import special

from ..._likelihoods.interface import Score
from ..optimise import responses
from ..optimise.coordinates import Coordinates, Vector
from ..optimise.objective import Objective
from ..optimise.pulse_times import pulse_positions, within_gaps
from ..optimise.restricted import Restricted, fluctuation_positions, restrict, scarce_variances
from ..optimise.scoring import Descent, Matrix
from ..optimise.smoothing import add_scores
from ..specification import ONLY_LINE
from . import intervals, linkage, spectra, uncertainty
from .derived import fluctuation_products, identified_products
from .diagnostics import by_complaint, curve_diagnostics, default_locus, dispersion_warnings
from .fluctuations import covariate_warnings, size_from_one_trait
from .forecast import with_traits
from .intervals import NOTABLE_BARTLETT, Profile
from .multivariate import collinearity_warnings, singular_matrix_warnings
from .procedure import Procedure
from .result import Fit, GoodnessOfFit

if TYPE_CHECKING:
    import pandas as pd

_LEAST_CURVATURE = 1e-4  # As a share of the information, in the flattest direction.
_MANY_VALUES = 2000
_MOST_PROFILED, _MOST_ENTRIES = 3, 6
_MOST_WIDENING = 10.0  # Beyond this, REML's optimum lies where the information is singular.
_SKEWED = 1.5  # A side that is widened by more is far from a parabola.
_SMALL_SAMPLE = (
    "So few series tend to overestimate both migration and selection. The intervals allow for "
    "that: their ratio statistic is divided by {:.2f}. Neutral loci or replicates narrow them."
)


def _residuals(objective: Objective, x: Vector) -> "pd.DataFrame":
    import pandas as pd

    tables = objective.likelihood.residuals(objective.coordinates.values(x))
    tables = {name: with_traits(columns, objective.spec.traits) for name, columns in tables.items()}
    if not tables:  # The likelihood is not `Diagnosable`.
        return pd.DataFrame({"whitened": np.zeros(0)})
    if ONLY_LINE in tables:
        return pd.DataFrame(tables[ONLY_LINE], copy=False)
    frames = [pd.DataFrame({"line": name} | columns) for name, columns in tables.items()]
    return pd.concat(frames, ignore_index=True)


def _sandwich(objective: Objective, descent: Descent) -> tuple[Matrix, Vector]:
    """What blocks of the genome add to the covariance, and their factor on each variance."""
    coordinates, x = objective.coordinates, descent.x
    if (blocks := objective.likelihood.blocks(coordinates.values(x))) is None:
        return np.zeros((x.size, x.size)), np.ones(x.size)
    plain = uncertainty.covariance_of(coordinates, x, descent.best.information)
    root = linkage.root_of_excess(blocks, x.size) * coordinates.derivatives(x) @ plain
    factors = 1 + (root**2).sum(axis=0) / np.diag(plain).clip(1e-300)
    # A parameter at a bound has no variance, and takes the others' factor for its profile.
    return root.T @ root, np.where(np.diag(plain) > 0, factors, np.median(factors))


def _set_variance_factors(objective: Objective, descent: Descent, covariance: Matrix) -> list[str]:
    """Give the objective its factors for linkage and for a small sample, and return their notes."""
    coordinates, likelihood, notes = objective.coordinates, objective.likelihood, []
    values = coordinates.values(descent.x)
    units = np.outer(*2 * [coordinates.derivatives(descent.x)])
    objective.inflation = likelihood.inflation(values, covariance * units)
    if objective.inflation > 1:
        wider = (objective.inflation * objective.sandwich) ** 0.5
        span = " to ".join(dict.fromkeys(f"{one:.2f}" for one in (wider.min(), wider.max())))
        notes.append(f"Linkage widens the intervals by a factor of {span}.")
    # Short of an optimum, the curvature says nothing.
    information = descent.best.information / units * descent.converged
    objective.bartlett_factor = likelihood.bartlett_factor(values, information)
    if objective.bartlett_factor > NOTABLE_BARTLETT:
        notes.append(_SMALL_SAMPLE.format(objective.bartlett_factor))
    return notes


def _examine(objective: Objective, descent: Descent) -> uncertainty.Uncertainty:
    # Linkage moves the ends outwards, and so the points at which the loss must be checked.
    scale = np.median(objective.sandwich)
    # The heights of a curve are tied to one another by its penalty, so the first stands for all.
    wanted = np.ones(descent.x.size, bool)
    for curve in objective.roughness.curves:
        wanted[curve.positions[1:]] = False

    def losses(_: np.ndarray, points: Vector) -> np.ndarray:
        if objective.roughness.has_moving_units:
            points = np.array(
                [responses.straight_move(objective.roughness, descent.x, x) for x in points]
            )
        return np.array([objective.loss_at(point) for point in points]) / scale

    x, best = jax.tree.map(lambda one: np.asarray(one)[None], (descent.x, descent.best))
    best = Score(*(part / scale for part in best))
    (found,) = uncertainty.examine(objective.coordinates[None], x, best, losses, wanted)
    return found._replace(covariance=found.covariance / scale)


def _with_observed_information(objective: Objective, descent: Descent) -> tuple[Descent, Score]:
    """The descent and its unpenalised score, each with the information to use for intervals.

    If the likelihood's own is only approximate, this is the observed information, by central
    differences of the gradient.
    """
    x, plain = descent.x, objective.unpenalised_score(descent.x)
    if not objective.likelihood.has_rough_information:
        return descent, plain
    coordinates, observed = objective.coordinates, plain.information.copy()
    errors = (np.diag(descent.best.information) + 1e-100) ** -0.5
    moves = np.diag(np.minimum(errors, coordinates.units / 2) / 2)
    inside = np.flatnonzero(~np.logical_or(*uncertainty.at_bounds(coordinates, x)))
    bounds = within_gaps(objective, x, coordinates.box).step_bounds(x)
    for i in inside:
        ends = [(x + side * moves[i]).clip(*bounds) for side in (-1, 1)]
        low, high = (objective.unpenalised_score(end, np.inf) for end in ends)
        if not np.isfinite(low.loss + high.loss):
            return descent, plain
        observed[i, inside] = (high.gradient - low.gradient)[inside] / (ends[1][i] - ends[0][i])
    observed = (observed + observed.T) / 2
    whole = descent.best.information - plain.information + observed
    scaled = (whole * np.outer(errors, errors))[np.ix_(inside, inside)]
    if np.linalg.eigvalsh(scaled).min(initial=1) < _LEAST_CURVATURE:
        return descent, plain
    best = descent.best._replace(information=whole)
    return descent._replace(best=best), plain._replace(information=observed)


def _profiles(
    objective: Objective,
    descent: Descent,
    wald: uncertainty.Uncertainty,
    quantile: float,
    restricted: Restricted | None,
) -> dict[int, Profile]:
    """The profile intervals of the parameters whose Wald intervals are poor, by position.

    Those are any number of loci, the time of a pulse, the parameters of a small fit to counts, a
    few `scarce_variances`, the entries of a small singular matrix, a variance with a skewed
    likelihood, and whatever seems unbounded.
    """
    coordinates, x = objective.coordinates, descent.x
    few = objective.likelihood.has_rough_information and x.size <= _MOST_PROFILED
    # With a Bartlett factor, the search may have followed a level ridge to the solver's limit.
    few &= bool(descent.converged or objective.bartlett_factor > 1)
    few &= not objective.roughness.curves
    if few and objective.likelihood.basis.size > _MANY_VALUES:  # The profile is then a parabola.
        few = not objective.likelihood.is_regular(coordinates.values(x))
    inside = ~np.logical_or(*uncertainty.at_bounds(coordinates, x))
    wanted, cone = coordinates.is_loci | (few & inside), coordinates.box.cone
    wanted[pulse_positions(objective)] = descent.converged
    wanted[fluctuation_positions(objective)] = descent.converged
    scarce = scarce_variances(objective) & (np.array(wald.troubles) != uncertainty.COLLINEAR)
    if descent.converged and scarce.sum() <= _MOST_ENTRIES:
        wanted |= scarce
    for matrix in cone.singular_matrices(x) if cone and descent.converged else ():
        entries = matrix.coefficients.any(axis=(1, 2)) & inside
        wanted |= entries & (entries.sum() <= _MOST_ENTRIES)
    irregular = np.array([trouble in uncertainty.UNBOUNDED for trouble in wald.troubles], bool)
    is_ordinary = np.array([not trouble for trouble in wald.troubles], bool)
    irregular |= coordinates.is_variance & is_ordinary & (wald.widening.max(axis=0) > _SKEWED)
    if objective.spec.spectra:
        irregular |= is_ordinary & spectra.on_ridges(objective, x, wald.covariance)
        irregular &= spectra.is_quick_to_profile(objective, irregular, wald.troubles)
        objective = objective.copy()
        objective.most_nodes = spectra.MOST_NODES
    if descent.converged and irregular.sum() <= _MOST_ENTRIES:
        wanted |= irregular
    positions = np.flatnonzero(wanted).tolist()
    found = intervals.profiles(objective, x, wald.covariance, positions, quantile, restricted)
    return dict(zip(positions, found, strict=True))


def _widening_by_reml(restricted: Restricted, wald: uncertainty.Uncertainty) -> Vector:
    """The factor by which REML raises the error of each parameter that is determined."""
    ratios = np.diag(restricted.covariance) / np.diag(wald.covariance).clip(1e-300)
    is_ordinary = np.array([not trouble for trouble in wald.troubles], bool)
    return np.where(is_ordinary, ratios.clip(1, _MOST_WIDENING**2), 1) ** 0.5


def _is_bounded(coordinates: Coordinates, ends: Vector, i: int) -> bool:
    """Whether a profile's ends are finite, and at least one is not the parameter's own bound."""
    limits = [limit[i] for limit in coordinates.limits]
    return bool(np.isfinite(ends[:, i]).all() and (ends[:, i] != limits).any())


class _Intervals(NamedTuple):
    """Wald intervals, the profiles that replace some by position, and the profiles' warnings."""

    wald: uncertainty.Uncertainty
    profiles: dict[int, Profile]
    warnings: list[str]
    is_restricted: bool


def _intervals(
    objective: Objective, descent: Descent, wald: uncertainty.Uncertainty, quantile: float
) -> _Intervals:
    """The Wald intervals as REML widens them, and the profiles that say more than those."""
    coordinates, troubles, messages = objective.coordinates, list(wald.troubles), []
    restricted = restrict(objective, descent.x) if descent.converged else None
    profiles = _profiles(objective, descent, wald, quantile, restricted)
    widening = wald.widening * (_widening_by_reml(restricted, wald) if restricted else 1)
    # Widening would spoil the product of these, and they have profiles.
    widening[:, fluctuation_positions(objective)] = 1
    scarce = scarce_variances(objective)
    for i, (ends, own) in list(profiles.items()):
        if troubles[i] in uncertainty.UNBOUNDED and not coordinates.is_loci[i]:
            if _is_bounded(coordinates, ends, i):
                troubles[i] = ""
            elif not scarce[i]:  # One end of a variance says much, though the other is 0.
                del profiles[i]
                continue
        messages += own
    wald = uncertainty.Uncertainty(wald.covariance, widening, troubles)
    return _Intervals(wald, profiles, messages, restricted is not None)


def _table(
    coordinates: Coordinates, x: Vector, found: _Intervals, quantile: float
) -> dict[str, Vector]:
    """The columns of `Fit.parameters`, with the ends that profiles found in place of Wald's."""
    table = uncertainty.table(coordinates, x, found.wald, quantile)
    for i, (ends, _) in found.profiles.items():
        for name, end in zip(
            ("lower", "upper"), coordinates.reported_values(ends)[:, i], strict=True
        ):
            table[name][i] = table[name][i] if np.isnan(end) and not coordinates.is_loci[i] else end
    return table


def _trouble_warnings(coordinates: Coordinates, troubles: list[str]) -> list[str]:
    """A warning for each reason why some parameters have no ordinary interval."""
    reported = np.where(coordinates.is_loci, "", troubles).tolist()  # Those have profiles.
    sentences = by_complaint(coordinates.names, reported)
    return [f"{one} It has no ordinary interval: see Fit.profile()." for one in sentences]


def _goodness_of_fit(objective: Objective, residuals: "pd.DataFrame", used: float) -> GoodnessOfFit:
    """The chi-square test, which has no p-value if the errors' size came from the residuals."""
    whitened = residuals["whitened"].to_numpy()
    whitened, is_estimated = whitened[~np.isnan(whitened)], objective.likelihood.hidden_parameters
    freedom = float((objective.likelihood.basis.size if is_estimated else whitened.size) - used)
    chi_square = float(whitened @ whitened)
    p_value = special.chdtrc(freedom, chi_square) if freedom >= 1 and not is_estimated else np.nan
    return GoodnessOfFit(chi_square, freedom, float(p_value))


def _model_warnings(
    objective: Objective, x: Vector, goodness: GoodnessOfFit, *, has_blocks: bool
) -> list[str]:
    """Warnings about the model, and about how well it fits."""
    spec, (chi_square, freedom, p_value) = objective.spec, goodness
    messages = [*filter(None, [objective.likelihood.diagnose(objective.coordinates.values(x))])]
    messages += default_locus(spec) + covariate_warnings(spec)
    messages += singular_matrix_warnings(objective, x) + collinearity_warnings(objective, x)
    if not np.isfinite(p_value):
        return messages
    if spec.observations:
        return messages + dispersion_warnings(chi_square, freedom)
    return messages + spectra.misfit_warnings(chi_square, freedom, has_blocks=has_blocks)


def assess(objective: Objective, descent: Descent, notes: list[str], cautions: list[str]) -> Fit:
    """The `Fit` at the end of a descent. `notes` and the warnings `cautions` are added to it."""
    import pandas as pd

    coordinates, x, names = objective.coordinates, descent.x, objective.coordinates.names
    failure = objective.failure  # The search's, which later solves may replace.
    descent, likelihood = _with_observed_information(objective, descent)
    residuals = _residuals(objective, x)
    excess, objective.sandwich = _sandwich(objective, descent)
    covariance, widening, troubles = _examine(objective, descent)
    # A penalised curve counts as fewer parameters than it has knots.
    used = x.size - np.trace(covariance @ (descent.best.information - likelihood.information))
    notes = [*notes, *_set_variance_factors(objective, descent, covariance)]
    restricted = add_scores(likelihood, objective.reml_term(x))
    covariance = objective.roughness.average_covariance(covariance, restricted, x) + excess
    covariance = covariance * objective.inflation * objective.bartlett_factor

    goodness, quantile = _goodness_of_fit(objective, residuals, used), uncertainty.NORMAL_QUANTILE
    estimated, size = objective.likelihood.hidden_parameters, objective.likelihood.basis.size
    if estimated and (freedom := size - used) > 0:  # The error's size came from the same residuals.
        covariance, quantile = covariance * size / freedom, float(special.stdtrit(freedom, 0.975))
        widening = np.ones_like(widening)  # It would count that a second time.
    blocks = objective.likelihood.blocks(coordinates.values(x))
    nuisances = estimated + objective.likelihood.profiled_parameters
    nuisances += linkage.excess_parameters(blocks) if blocks else 0

    wald = uncertainty.Uncertainty(covariance, widening, troubles)
    wald, profiles, messages, _ = found = _intervals(objective, descent, wald, quantile)
    flat, of_curves = curve_diagnostics(objective.roughness, likelihood.information)
    messages = [*cautions, *messages, *of_curves]
    if not descent.converged:
        messages.append(
            f"The fit did not converge, so do not rely on its estimates. {failure}".strip()
        )
    if used > size:
        messages.append(
            f"{x.size} free values are more than {size} observations can determine, so "
            "the fit lacks full rank. Free fewer, or use a FreeCurve."
        )
        wald.troubles[:] = [one or "is not determined by so few data" for one in wald.troubles]
    messages += _trouble_warnings(coordinates, wald.troubles)
    messages += _model_warnings(objective, x, goodness, has_blocks=bool(blocks))

    table = _table(coordinates, x, found, quantile)
    notes += flat + size_from_one_trait(objective)
    for i in np.flatnonzero(coordinates.is_loci & (table["upper"] == np.inf)):
        notes.append(f"The data allow {names[i]} to be infinite: no variance is used up.")
    notes += spectra.notes(objective, x, table, covariance, profiles)
    parameters = pd.DataFrame(table, index=pd.Index(names, name="parameter"), copy=False)
    covariance = covariance * np.outer(*2 * [wald.widening.mean(axis=0)])
    if fluctuation_positions(objective):
        notes += fluctuation_products(objective, x, parameters, covariance)
    if np.isinf(table["standard_error"]).any():
        notes += _product_notes(objective, x, parameters, covariance)
    weights = objective.roughness.weights.tolist()
    return Fit(
        parameters=parameters,
        converged=bool(descent.converged),
        log_likelihood=-float(likelihood.loss),
        effective_parameters=float(used + nuisances),
        # Linkage correlates the residuals.
        goodness_of_fit=goodness._replace(p_value=np.nan) if blocks else goodness,
        residuals=residuals,
        smoothness={c.name: w for c, w in zip(objective.roughness.curves, weights, strict=True)},
        warnings=tuple(messages),
        notes=tuple(notes),
        _objective=objective,
        _x=x,
        _covariance=covariance,
        _procedure=Procedure(
            profiled=[names[i] for i, (ends, _) in profiles.items() if not np.isnan(ends).any()],
            is_restricted=found.is_restricted,
            blocks=len(blocks.deviations) if blocks else 0,
        ),
    )


def _product_notes(
    objective: Objective, x: Vector, parameters: "pd.DataFrame", covariance: Matrix
) -> list[str]:
    """A note of any products with V_A that the data determine without V_A."""
    fixed = ", ".join(identified_products(objective, x, parameters, covariance))
    note = f"The data do not fix V_A, but only the products {fixed}: see Fit.derived."
    return [note] if fixed else []
