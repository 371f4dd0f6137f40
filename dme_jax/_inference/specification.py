"""What a fit is given, checked and put in one form: a model and observations for each line."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._errors import unknown_name
from .._model.model import Model
from .._model.numbers import NON_NEGATIVE, require_float64
from .._model.observations import Observations
from .._model.unknowns.free import Value, as_scalar

ONLY_LINE = ""  # The name of the line in a fit of a single series.


class Specification(NamedTuple):
    """The models, with their `Free` values, and the data, by the name of the line."""

    models: dict[str, Model]
    observations: dict[str, Observations]
    extra_variance: dict[str, Value]
    hold_covariance: bool = False

    def per_line(self, results: dict[str, Any]) -> Any:
        """`results`, or its one value in a fit of a single series."""
        return results.get(ONLY_LINE, results)


def _by_line(name: str, given: Any, kind: type, wanted: str) -> dict[str, Any]:
    lines = {str(k): v for k, v in given.items()} if isinstance(given, Mapping) else None
    if lines is not None and (not lines or ONLY_LINE in lines):
        raise ValueError(f"{name} has no lines, or one without a name. Name each line.")
    for value in [given] if lines is None else lines.values():
        if not isinstance(value, kind):
            raise ValueError(
                f"{name} holds a {type(value).__name__}. Give {wanted}, or a dictionary with one "
                "for each line."
            )
    return lines or {ONLY_LINE: given}


def specify(
    model: Any, observations: Any, extra_variance: Any = None, hold_covariance: bool = False
) -> Specification:
    """Pair the models with the observations. One model may serve every line."""
    require_float64()
    models = _by_line("model", model, Model, "Model(forces, start)")
    series = _by_line("observations", observations, Observations, "Observations(times, ...)")
    if ONLY_LINE in models:
        shared: Model = models[ONLY_LINE]
        models = dict.fromkeys(series, shared)
    if models.keys() != series.keys():
        found = "no lines" if ONLY_LINE in series else f"the lines {sorted(series)}"
        raise ValueError(
            f"The model has the lines {sorted(models)}, but the observations have {found}. "
            "Give both the same names."
        )
    if not isinstance(extra_variance, Mapping | None):
        raise ValueError(
            f"extra_variance is a {type(extra_variance).__name__}. Give a dictionary, such as "
            '{"trait_mean": Free(0.01)}.'
        )
    observed = list(dict.fromkeys(name for one in series.values() for name in one.quantities))
    extra = {}
    for name, value in (extra_variance or {}).items():
        if name not in observed:
            raise unknown_name("observed quantity in extra_variance:", name, observed)
        extra[name] = as_scalar(f"extra_variance[{name!r}]", value, NON_NEGATIVE)
    return Specification(
        {line: models[line] for line in series}, series, extra, bool(hold_covariance)
    )
