"""Choosing between models of the same observations."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from scipy import special

from .._errors import FitWarning
from .._methods.registry import METHODS
from .._model.data.observations import without_labels
from .._model.model import Model
from .._model.numbers import as_whole
from .._model.unknowns.free import is_marker
from .._plots.notebook import as_html
from .._progress import Progress, show_progress
from .calibration import Hypothesis, simulated_p_value, why_not_chi_square
from .optimise.objective import Objective
from .optimise.unknowns import VARIANCES
from .results.linkage import adjusted_ratio, excess_parameters
from .results.result import Fit, small_sample_penalty
from .specification import specify

if TYPE_CHECKING:
    import pandas as pd

Candidate = Fit | Model | Mapping[str, Model]


class _Test(NamedTuple):
    statistic: float
    degrees_of_freedom: float
    p_value: float


class LikelihoodRatio(_Test):
    """Twice the gain in log-likelihood, and the chance of one so large under the null model.

    It unpacks as its first three attributes.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        degrees_of_freedom: The parameters that the larger model adds.
        p_value: The chance of so large a statistic under the null model.
        simulations: The simulated experiments behind the p-value, or 0 if it is from chi-square.
        reason: Why they were needed.
    """

    simulations: int = 0
    reason: str = ""

    def __repr__(self) -> str:
        source = f" from {self.simulations} simulations, as {self.reason}" if self.reason else ""
        return super().__repr__() + source

    def _repr_html_(self) -> str:
        import pandas as pd

        source = (
            f"{self.simulations} simulations, as {self.reason}" if self.reason else "chi-square"
        )
        return as_html(pd.DataFrame([self._asdict()]), f"The p-value is from {source}.")


def _same_data(first: Fit, second: Fit) -> bool:
    specs = first._objective.spec, second._objective.spec
    series = ((without_labels(spec.observations), spec.spectra) for spec in specs)
    (ours, shape), (theirs, other) = map(jax.tree.flatten, series)
    pairs = zip(ours, theirs, strict=False)
    return shape == other and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _are_alike(first: object, second: object) -> bool:
    return (is_marker(first) and is_marker(second)) or bool(eqx.tree_equal(first, second))


def _fixed_objective(name: str, model: Candidate, fits: Sequence[Fit]) -> Objective:
    """A fixed model's objective, with the options and the method that the fits share."""
    first, *rest = (one._objective for one in fits)
    variances: dict[str, Any] = {
        option: {
            quantity: variance
            for quantity, variance in getattr(first.spec, option).items()
            if all(
                _are_alike(variance, getattr(other.spec, option).get(quantity)) for other in rest
            )
        }
        for option in VARIANCES
    }
    method = min((one.method for one in (first, *rest)), key=repr)
    if first.likelihood.has_exact_form and not all(
        _are_alike(method, o.method) for o in (first, *rest)
    ):
        method = METHODS["diffusion"]
    misidentified = {
        line: share
        for line, share in first.spec.misidentified.items()
        if all(_are_alike(share, other.spec.misidentified.get(line)) for other in rest)
    }
    distortion = all(one.spec.distortion for one in (first, *rest))
    spec = specify(
        model, fits[0].observations, **variances, misidentified=misidentified, distortion=distortion
    )
    spec = spec._replace(merges_samples=first.spec.merges_samples, likelihood=first.spec.likelihood)
    objective = Objective(spec._replace(founders=first.spec.founders), method)
    if objective.coordinates.names:
        raise ValueError(
            f"{name} is a model, but {', '.join(objective.coordinates.names)} must be fitted. "
            "Give the result of fit()."
        )
    return objective


def _hypothesis(name: str, candidate: Candidate, fits: Sequence[Fit]) -> Hypothesis:
    """A fit, or a fixed model judged on the observations of the `fits`."""
    if not isinstance(candidate, Fit):
        objective = _fixed_objective(name, candidate, fits)
        x = objective.coordinates.initial
        likelihood, values = objective.at(x)
        loss = float(likelihood.score(values)[0].loss)
        count = likelihood.hidden_parameters + likelihood.profiled_parameters
        blocks = likelihood.blocks(values)
        count += excess_parameters(blocks) if blocks else 0
        return Hypothesis(objective, x, -loss, count, ordinary=True, blocks=blocks)
    if not _same_data(candidate, fits[0]):
        raise ValueError(
            f"{name} was fitted to other observations, so its likelihood is not comparable. "
            "Fit every model to the same ones."
        )
    if not candidate.converged:
        warnings.warn(
            f"{name} did not converge, so it may be underrated.", FitWarning, stacklevel=3
        )
    values = candidate._objective.coordinates.values(candidate._x)
    return Hypothesis(
        *(candidate._objective, candidate._x),
        *(candidate.log_likelihood, candidate.effective_parameters),
        ordinary=bool(np.isfinite(candidate.parameters["standard_error"]).all()),
        blocks=candidate._objective.likelihood.blocks(values),
    )


def _require_one_basis(hypotheses: Mapping[str, Hypothesis]) -> int:
    """The number of values that every likelihood is of."""
    (name, basis), *rest = ((k, x.objective.likelihood.basis) for k, x in hypotheses.items())
    for other, theirs in rest:
        if theirs.kind != basis.kind:
            raise ValueError(
                f"The likelihood of {name} is {basis.kind}, and that of {other} is {theirs.kind}, "
                'so they are not comparable. Fit every model with likelihood="gaussian".'
            )
        if theirs != basis:
            cause = (
                "Give every fit the same infinite shared_variance, or none."
                if theirs.contrasted != basis.contrasted
                else "They differ in which samples count once: give the lines of each one start, "
                "and every fit the same shared_founders."
            )
            raise ValueError(
                f"The likelihood of {name} is of {basis.size} values or contrasts, and that of "
                f"{other} of {theirs.size}, so they are not comparable. {cause}"
            )
    return basis.size


def compare(candidates: Mapping[str, Candidate]) -> "pd.DataFrame":
    """A table of models by AIC, best first. `aicc` corrects that for few observed values.

    For spectra in blocks, `parameters` is the penalty tr(JH⁻¹) of the composite AIC, and `weight`
    takes the differences in units of the largest model's penalty for each parameter.

    Args:
        candidates: A `Fit` for each name. A model with nothing free may stand as it is. It
            is given any `extra_variance`, `shared_variance`, `misidentified` or `distortion` that
            all the fits have.

    Returns:
        A row for each name, with `log_likelihood`, `parameters`, `aic`, `delta_aic`, the Akaike
        `weight`, `aicc` and `delta_aicc`.
    """
    import pandas as pd

    fits = (
        [x for x in candidates.values() if isinstance(x, Fit)]
        if isinstance(candidates, Mapping)
        else []
    )
    if not fits:
        raise ValueError(
            'compare needs a dictionary of fits, such as {"drift": a, "selection": b}.'
        )
    hypotheses = {
        name: _hypothesis(repr(name), candidates[name], fits)
        for name in sorted(candidates, key=str)
    }
    if any(one.objective.inflation > 1 and not one.blocks for one in hypotheses.values()):
        message = "AIC takes linked loci as independent, and so favours the larger models."
        warnings.warn(f"{message} Use likelihood_ratio_test.", FitWarning, stacklevel=2)
    size = _require_one_basis({repr(name): one for name, one in hypotheses.items()})
    rows = {name: (one.log_likelihood, one.parameters) for name, one in hypotheses.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["log_likelihood", "parameters"])
    table["aic"] = 2 * (table["parameters"] - table["log_likelihood"])
    table["delta_aic"] = table["aic"] - table["aic"].min()
    largest = max(hypotheses.values(), key=lambda one: one.nominal_parameters)
    scale = max(largest.parameters / largest.nominal_parameters, 1) if largest.blocks else 1
    table["weight"] = special.softmax(-table["delta_aic"].to_numpy() / (2 * scale))
    table["aicc"] = table["aic"] + [
        small_sample_penalty(one.unlinked_parameters, size) for one in hypotheses.values()
    ]
    table["delta_aicc"] = table["aicc"] - table["aicc"].min()
    return table.sort_values("aic", kind="stable").rename_axis("model")


def likelihood_ratio_test(
    null: Candidate,
    alternative: Fit,
    *,
    samples: int = 199,
    seed: int | None = 0,
    progress: Progress | None = None,
) -> LikelihoodRatio:
    """Test a model against a larger one that contains it.

    The p-value is from chi-square where that holds. It does not for a `FreeCurve`, a further free
    switch time, a value at a bound or not determined, a variance taken from the residuals, or
    strong drift. Then experiments are simulated from the null model, and both models refitted.
    With blocks of linked loci, the statistic is divided by the factor that they add to variances.
    Spectra in blocks take that factor along what is tested, and the p-value from Rao and Scott's F.

    Args:
        null: A `Fit`, or a model with nothing free.
        alternative: The fit of the larger model, to the same observations.
        samples: The most experiments to simulate. The p-value is at least 1 / (samples + 1). They
            stop early once it is sure to be above 0.1.
        seed: The same seed gives the same p-value.
        progress: Called with the experiments done and `samples`.
    """
    if not isinstance(alternative, Fit):
        raise ValueError(
            f"alternative is a {type(alternative).__name__}. Give the result of fit()."
        )
    samples, seed = as_whole("samples", samples), seed and as_whole("seed", seed, least=0)
    simple = _hypothesis("The null model", null, [alternative])
    general = _hypothesis("The alternative", alternative, [alternative])
    _require_one_basis({"the null model": simple, "the alternative": general})
    if general.nominal_parameters <= simple.nominal_parameters:
        raise ValueError(
            f"The alternative has {general.nominal_parameters} parameters and the null model "
            f"{simple.nominal_parameters}. Give the smaller model first, or use compare() for "
            "models that are not nested."
        )
    if general.log_likelihood < simple.log_likelihood - 0.5:
        warnings.warn(
            "The alternative fits worse than the null model, so it does not contain it, or stopped "
            "at a local optimum.",
            FitWarning,
            stacklevel=2,
        )
    statistic = max(2 * (general.log_likelihood - simple.log_likelihood), 0.0)
    freedom = max(general.unlinked_parameters - simple.unlinked_parameters, 0.0)
    reason = why_not_chi_square(simple, general)
    if not reason and simple.blocks and general.blocks:
        statistic, p_value = adjusted_ratio(
            statistic, round(freedom), simple.blocks, general.blocks
        )
        return LikelihoodRatio(statistic, float(round(freedom)), p_value)
    statistic /= general.objective.inflation
    if not reason:
        return LikelihoodRatio(statistic, freedom, float(special.chdtrc(freedom, statistic)))
    with show_progress("Simulating the null model", progress) as report:
        p_value, simulations = simulated_p_value(simple, general, samples, seed, report)
    result = LikelihoodRatio(statistic, freedom, p_value)
    result.simulations, result.reason = simulations, reason
    return result
