"""A `Fit` as strict JSON, and back."""

from typing import Any

import numpy as np

from ... import __version__
from ..._inference.optimise.objective import Objective
from ..._inference.optimise.units import Extent
from ..._inference.optimise.unknowns import VARIANCES, Unknowns
from ..._inference.results.procedure import Procedure
from ..._inference.results.result import Fit, GoodnessOfFit
from ..._inference.specification import Specification, specify
from ..._methods.registry import method_from_dict, method_to_dict
from ..._model.data.founders import Founders
from ..._model.genetics.traits import split_key, trait_key
from ..._model.written.document import ValueWriter, model_to_dict
from ..models.model_file import model_from_dict
from ..models.model_values import ValueReader
from ..models.run_settings import read_fit_options
from ..saved_data import (
    FORMAT_VERSION,
    KIND,
    data_from_dict,
    data_to_dict,
    from_plain,
    opening,
    to_plain,
)

_TEXT_COLUMNS = ("line", "quantity", "trait")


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
        **data_to_dict(spec.observations, spec.spectra),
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
        "sandwich": to_plain(fit._objective.sandwich),
        "parameters": {
            name: {column: to_plain(x) for column, x in row.items()}
            for name, row in fit.parameters.iterrows()
        },
        # In the order of the parameters. Sizes and rates are fitted as logarithms.
        "logarithmic": fit._objective.coordinates.is_log.tolist(),
        "coordinates": to_plain(fit._x),
        "covariance": to_plain(fit._covariance),
        "converged": fit.converged,
        "log_likelihood": to_plain(fit.log_likelihood),
        "effective_parameters": fit.effective_parameters,
        "goodness_of_fit": {name: to_plain(x) for name, x in fit.goodness_of_fit._asdict().items()},
        "residuals": {
            name: column.tolist() if name in _TEXT_COLUMNS else to_plain(column)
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
    with opening(node):
        return _restore_fit(node)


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

    # In version 1 the model and the options each number their shared values from 1.
    reader = ValueReader() if node["format_version"] > 1 else None
    spec = specify(
        model_from_dict(node["model"], reader),
        data_from_dict(node),
        **read_fit_options(node["options"], reader),
        likelihood=node.get("likelihood", "gaussian"),
    )._replace(merges_samples=bool(node.get("merges_samples")))
    spec = spec._replace(founders=Founders(tuple(map(tuple, node.get("founders", ())))))
    x, covariance = from_plain(node["coordinates"]), from_plain(node["covariance"])
    objective = Objective(spec, method_from_dict(node["method"]), x)
    found = objective.coordinates.names, objective.coordinates.is_log.tolist(), (x.size, x.size)
    if found != (list(node["parameters"]), node["logarithmic"], covariance.shape):
        raise KeyError("its parameters are not those of its model")
    objective.inflation = float(node.get("inflation", 1))
    objective.bartlett_factor = float(node.get("bartlett_factor", 1))
    objective.sandwich = from_plain(node.get("sandwich", objective.sandwich))
    objective.roughness.weights = np.array(
        [node["smoothness"][c.name] for c in objective.roughness.curves]
    )
    units = node["curve_units"] if node["format_version"] > 2 else _curve_units_of_format_2(spec)
    objective.roughness.fixed_units = {name: float(unit) for name, unit in units.items()}
    parameters = pd.DataFrame.from_dict(node["parameters"], orient="index").astype(float)
    residuals = {
        k: v if k in _TEXT_COLUMNS else from_plain(v) for k, v in node["residuals"].items()
    }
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
