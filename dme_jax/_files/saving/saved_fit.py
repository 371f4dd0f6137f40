"""A `Fit` as strict JSON, and back."""

import math
from typing import Any

import numpy as np

from ... import __version__
from ..._errors import require_version
from ..._inference.optimise.objective import Objective
from ..._inference.optimise.units import Extent
from ..._inference.optimise.unknowns import VARIANCES, Unknowns
from ..._inference.results.procedure import Procedure
from ..._inference.results.result import Fit, GoodnessOfFit
from ..._inference.specification import ONLY_LINE, Specification, specify
from ..._methods.registry import method_from_dict, method_to_dict
from ..._model.data.founders import Founders
from ..._model.data.observations import Labels, Observations, labels_of, with_labels
from ..._model.data.spectrum import Spectrum
from ..._model.genetics.traits import by_name, split_key, trait_key
from ..._model.written.document import ValueWriter, model_to_dict
from ..models.model_file import model_from_dict
from ..models.model_values import ValueReader
from ..models.run_settings import read_fit_options

FORMAT_VERSION = 3
KIND = "dme-jax fit"
_OPTIONAL = (
    "sample_sizes",
    "reads",
    "pool_size",
    "genotype_likelihoods",
    "differentials",
    "variance_changes",
    "source_frequency",
    "source_sample_size",
)
_TEXT_COLUMNS = ("line", "quantity", "trait")


def _plain(values: Any) -> Any:
    """Numbers as nested lists. JSON has no NaN or infinity, so those are text."""
    if isinstance(values, dict):
        return {name: _plain(x) for name, x in values.items()}
    if np.ndim(values) and np.isfinite(values).all():
        return np.asarray(values, dtype=float).tolist()
    if np.ndim(values):
        return [_plain(x) for x in np.asarray(values)]
    return float(values) if math.isfinite(values) else str(float(values))


def _numbers(values: Any) -> Any:
    if isinstance(values, dict):
        return {name: _numbers(x) for name, x in values.items()}
    return np.array(values, dtype=object).astype(float)


def _observations_to_dict(one: Observations) -> dict[str, Any]:
    arrays = {"times": one.times, **by_name(one.quantities), "replicates": one.replicates}
    arrays |= {name: x for name in _OPTIONAL if (x := getattr(one, name)) is not None}
    # `Observations` works these out again, and refuses them beside what they follow from.
    if one.genotype_likelihoods is not None:
        del arrays["frequency"], arrays["sample_sizes"]
    elif one.reads is not None:
        del arrays["sample_sizes"]
    errors = {name: _plain(x) for name, x in one.standard_errors.items()}
    tables: dict[str, Any] = {"standard_errors": errors, "labels": labels_of(one)._asdict()}
    tables |= {"independent_copies": True} if one.independent_copies else {}
    if one.error_correlations:
        tables["error_correlations"] = [
            [*pair, _plain(x)] for pair, x in one.error_correlations.items()
        ]
    return {name: _plain(x) for name, x in arrays.items()} | tables


def _observations_from_dict(node: dict[str, Any]) -> Observations:
    tables, labels = (
        ("standard_errors", "labels", "error_correlations", "independent_copies"),
        Labels(**node.get("labels", {})),
    )
    labels = labels._replace(quantities=tuple((a, b) for a, b in labels.quantities))
    arrays: Any = {name: _numbers(x) for name, x in node.items() if name not in tables}
    errors = {name: _numbers(x) for name, x in node["standard_errors"].items()}
    arrays["independent_copies"] = node.get("independent_copies", False)
    if "error_correlations" in node:
        arrays["error_correlations"] = {
            (a, b): _numbers(x) for a, b, x in node["error_correlations"]
        }
    return with_labels(Observations(**arrays, standard_errors=errors), labels)


def _spectrum_to_dict(one: Spectrum) -> dict[str, Any]:
    return vars(one) | {"counts": _plain(one.counts)}


def _spectrum_from_dict(node: dict[str, Any]) -> Spectrum:
    return Spectrum(**node | {"counts": _numbers(node["counts"])})


def fit_to_dict(fit: Fit) -> dict[str, Any]:
    """All that is needed to show a fit, and to go on working with it."""
    spec = fit._objective.spec
    writer = ValueWriter(
        (spec.models, spec.extra_variance, spec.shared_variance, spec.misidentified)
    )
    shares = {line: writer.plain("misidentified", x) for line, x in spec.misidentified.items()}
    return {
        "format": KIND,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "model": model_to_dict(spec.per_line(spec.models), writer),
        "observations": {name: _observations_to_dict(x) for name, x in spec.observations.items()},
        "spectra": {name: list(map(_spectrum_to_dict, x)) for name, x in spec.spectra.items()},
        "method": method_to_dict(fit._objective.method),
        "options": {
            "hold_covariance": spec.hold_covariance,
            **({"misidentified": spec.per_line(shares)} if shares else {}),
            **({"distortion": True} if spec.distortion else {}),
            **{
                option: {name: writer.plain(name, x) for name, x in getattr(spec, option).items()}
                for option in VARIANCES
                if getattr(spec, option)
            },
        },
        "merges_samples": spec.merges_samples,
        "founders": [list(group) for group in spec.founders.groups],
        "likelihood": spec.likelihood,
        "inflation": fit._objective.inflation,
        "bartlett_factor": fit._objective.bartlett_factor,
        "sandwich": _plain(fit._objective.sandwich),
        "parameters": {
            name: {column: _plain(x) for column, x in row.items()}
            for name, row in fit.parameters.iterrows()
        },
        # In the order of the parameters. Sizes and rates are fitted as logarithms.
        "logarithmic": fit._objective.coordinates.is_log.tolist(),
        "coordinates": _plain(fit._x),
        "covariance": _plain(fit._covariance),
        "converged": fit.converged,
        "log_likelihood": _plain(fit.log_likelihood),
        "effective_parameters": fit.effective_parameters,
        "goodness_of_fit": {name: _plain(x) for name, x in fit.goodness_of_fit._asdict().items()},
        "residuals": {
            name: column.tolist() if name in _TEXT_COLUMNS else _plain(column)
            for name, column in fit.residuals.items()
        },
        "smoothness": fit.smoothness,
        "curve_units": fit._objective.roughness.fixed_units,
        "warnings": list(fit.warnings),
        "notes": list(fit.notes),
        "procedure": fit._procedure._asdict(),
    }


def fit_from_dict(node: Any) -> Fit:
    """The inverse of `fit_to_dict`."""
    if not isinstance(node, dict) or node.get("format") != KIND:
        raise ValueError(
            "This is not a saved fit. Give a file that save() or dme fit --save wrote."
        )
    require_version(node.get("format_version"), FORMAT_VERSION)
    try:
        return _restore_fit(node)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"The saved fit is damaged ({type(error).__name__}: {error}). Use an unedited copy."
        ) from error


def _curve_units_of_format_2(spec: Specification) -> dict[str, float]:
    """Formats 1 and 2 measured roughness by the first guesses and the largest observed values."""
    largest: dict[str, float] = {}
    for key, values in (item for x in spec.observations.values() for item in x.quantities.items()):
        mean = trait_key("trait_mean", split_key(key)[1])
        largest[mean] = float(np.fmax.reduce(abs(values), None, initial=largest.get(mean, 0)))
    unknowns = Unknowns(spec, Extent(Extent.of(spec).horizon, tuple(largest.items())))
    return {c.name: float(unknowns.coordinates.units[c.positions[0]]) for c in unknowns.curves}


def _restore_fit(node: dict[str, Any]) -> Fit:
    import pandas as pd

    lines: dict[str, Any] = {k: _observations_from_dict(x) for k, x in node["observations"].items()}
    lines |= {k: list(map(_spectrum_from_dict, x)) for k, x in node.get("spectra", {}).items()}
    # In version 1 the model and the options each number their shared values from 1.
    reader = ValueReader() if node["format_version"] > 1 else None
    spec = specify(
        model_from_dict(node["model"], reader),
        lines.get(ONLY_LINE, lines),
        **read_fit_options(node["options"], reader),
        likelihood=node.get("likelihood", "gaussian"),
    )._replace(merges_samples=bool(node.get("merges_samples")))
    spec = spec._replace(founders=Founders(tuple(map(tuple, node.get("founders", ())))))
    x, covariance = _numbers(node["coordinates"]), _numbers(node["covariance"])
    objective = Objective(spec, method_from_dict(node["method"]), x)
    found = objective.coordinates.names, objective.coordinates.is_log.tolist(), (x.size, x.size)
    if found != (list(node["parameters"]), node["logarithmic"], covariance.shape):
        raise KeyError("its parameters are not those of its model")
    objective.inflation = float(node.get("inflation", 1))
    objective.bartlett_factor = float(node.get("bartlett_factor", 1))
    objective.sandwich = _numbers(node.get("sandwich", objective.sandwich))
    objective.roughness.weights = np.array(
        [node["smoothness"][c.name] for c in objective.roughness.curves]
    )
    units = node["curve_units"] if node["format_version"] > 2 else _curve_units_of_format_2(spec)
    objective.roughness.fixed_units = {name: float(unit) for name, unit in units.items()}
    parameters = pd.DataFrame.from_dict(node["parameters"], orient="index").astype(float)
    residuals = {k: v if k in _TEXT_COLUMNS else _numbers(v) for k, v in node["residuals"].items()}
    residuals |= {
        k: np.array(residuals[k], int)
        for k in ("copies", "count")
        if k in residuals and not spec.observations
    }
    version = {"dme_jax": node["package_version"]}
    return Fit(
        parameters=parameters.rename_axis("parameter"),
        converged=bool(node["converged"]),
        log_likelihood=float(node["log_likelihood"]),
        effective_parameters=float(node["effective_parameters"]),
        goodness_of_fit=GoodnessOfFit(**{k: float(v) for k, v in node["goodness_of_fit"].items()}),
        residuals=pd.DataFrame(residuals),
        smoothness=dict(node["smoothness"]),
        warnings=tuple(node["warnings"]),
        notes=tuple(node["notes"]),
        _objective=objective,
        _x=x,
        _covariance=covariance,
        _procedure=Procedure(**node.get("procedure", {"versions": version})),
    )
