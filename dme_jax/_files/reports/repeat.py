"""The files and the command that repeat a fit.

They hold the model and the data as they were fitted, so they need no other file, and carry nothing
of the user's files that the fit did not use.
"""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from ..._errors import cause_of
from ..._inference.optimise.unknowns import Unknowns
from ..._inference.results.procedure import OWN_OPTIMIZER
from ..._inference.results.result import Fit
from ..._inference.specification import ONLY_LINE, Specification, specify
from ..._methods.registry import METHODS, method_from_dict, method_to_dict
from ..models.model_file import parse_model_file
from ..saving.saved_fit import fit_to_dict
from ..writing import table_text
from .document import Code, Part
from .methods import Bootstrap

_NUMBERS = re.compile(r"\[\n(?: +[-+\w.]+,\n)+ *\]")  # A list, as it is written a line for each.
_DEFAULTS = {"method": method_to_dict(METHODS["general"]), "refine": True, "hold_covariance": False}
_OF_SPECIFICATION = ("extra_variance", "shared_variance", "misidentified", "likelihood")


def _settings(fit: Fit, saved: dict[str, Any]) -> dict[str, Any]:
    """The model file's `method` and `[fit]`, without what is the default."""
    spec, asked = fit._objective.spec, dict(fit._procedure.options)
    if not asked:  # The method that gave the estimates stands in for the one that was asked for.
        method = saved["method"] if fit.method in METHODS else _DEFAULTS["method"]
        asked = {"method": method, "shared_founders": bool(spec.founders.groups)}
    given = saved["options"] | {"likelihood": spec.likelihood} | asked
    options = {k: x for k, x in given.items() if x not in (_DEFAULTS.get(k), None, OWN_OPTIMIZER)}
    return ({"method": options.pop("method")} if "method" in options else {}) | {"fit": options}


def _model_file(fit: Fit, saved: dict[str, Any]) -> str:
    """The text of the model file, which is checked by reading it back.

    Raises:
        ValueError: No file would repeat the fit.
    """
    text = tomli_w.dumps(saved["model"] | _settings(fit, saved))
    text = _NUMBERS.sub(lambda match: f"[{' '.join(match[0][1:-1].split())[:-1]}]", text)
    file = parse_model_file(text, Path())
    method_from_dict(file.method or "general")
    given = {name: x for name, x in file.fit.items() if name in _OF_SPECIFICATION}
    names = Unknowns(specify(file.model, fit.observations, **given)).coordinates.names
    if sorted(names) != sorted(fit.parameters.index):
        raise ValueError(
            "One Free stands both in the model and in an option of the fit, and a file joins those "
            "only by a name. Give it a `name`."
        )
    return text


def _data_tables(spec: Specification, stem: str) -> list[Part]:
    """The data as CSV files, for a fit that cannot be saved."""
    series = [one.to_dataframe().assign(line=line) for line, one in spec.observations.items()]
    spectra = [
        one.to_dataframe().assign(line=line, time=one.time)
        for line, own in spec.spectra.items()
        for one in own
    ]
    parts: list[Part] = []
    for name, tables in {"series": series, "spectra": spectra}.items():
        if tables:
            table = pd.concat(tables)
            table = table.drop(columns="line") if ONLY_LINE in spec.models else table
            parts.append(Code(table_text(table), "csv", f"{stem}-{name}.csv", is_shown=False))
    return parts


def describe_repeating(
    fit: Fit, name: str, is_profiled: bool, bootstrap: Bootstrap | None
) -> list[Part]:
    """`name` is the report's. The files' names keep only what no shell would need quoted."""
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:40] or "report"
    try:
        saved = fit_to_dict(fit)
        model = _model_file(fit, saved)
    except ValueError as error:
        return [
            f"No model file can hold this fit, so no command repeats it. {cause_of(error)}",
            "To repeat it, ask its author for the Python script. These are its data.",
            *_data_tables(fit._objective.spec, stem),
        ]
    names = f"{stem}-model.toml", f"{stem}-fit.json"
    command = " ".join(["dme fit", *names, *["--profile"] * is_profiled])
    command += " --bootstrap {} --seed {}".format(*bootstrap) if bootstrap else ""
    caveats = []
    if not fit._procedure.options:
        caveats.append(
            "The fit was saved by an earlier version, without all of its options, so a new fit may "
            "differ somewhat."
        )
    elif fit._procedure.options["optimizer"] == OWN_OPTIMIZER:
        caveats.append("A file cannot hold the author's optimiser, so this uses Fisher scoring.")
    entries = (f"{json.dumps(k)}: {json.dumps(x, allow_nan=False)}" for k, x in saved.items())
    return [
        "Save the two files below in one folder, and run this command there. The first is the "
        "model, with its first guesses. The second holds the data as they were fitted, and also "
        "this result, which dme_jax.load opens in Python.",
        Code(command, "sh"),
        *caveats,
        Code(model, "toml", names[0]),
        Code("{\n" + ",\n".join(entries) + "\n}\n", "json", names[1], is_shown=False),
    ]
