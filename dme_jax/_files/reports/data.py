"""A report's summary of the data that were fitted."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._inference.specification import Specification
from ..._model.data.observations import Labels, Observations, labels_of
from ..._model.genetics.traits import by_key
from ..._model.quantities import MEAN_FREQUENCY, label_of
from ..spectra.reader import masked_entries
from .document import Part, Table, number


def span(values: Any) -> str:
    """Such as "3 to 8", or "3" if all are alike. Missing values are passed over."""
    return " to ".join(dict.fromkeys(number(end(values)) for end in (np.nanmin, np.nanmax)))


def table_of(rows: Iterable[Mapping[str, Any]]) -> Table:
    """A table of rows that have the same keys, less any column that is blank throughout."""
    rows = list(rows)
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return Table({name: own for name, own in columns.items() if any(x != "" for x in own)})


def _precision(series: Observations, key: str, seen: np.ndarray) -> str:
    found, errors = [], by_key(series.standard_errors).get(key)
    if errors is not None:
        found.append(f"standard errors of {span(errors[seen])}")
    if key != MEAN_FREQUENCY.name:
        return "".join(found) or "none given"
    if series.genotype_likelihoods is not None:
        found.append("genotype likelihoods")
    elif series.reads is not None:
        pools = span(series.pool_size)
        found.append(f"{span(series.reads[seen])} reads, from pools of {pools} individuals")
    elif series.sample_sizes is not None:
        found.append(f"samples of {span(series.sample_sizes[seen])} gene copies")
    return "; ".join(found) or "none given"


def _rows(line: str, series: Observations) -> Iterable[dict[str, Any]]:
    labels = labels_of(series)
    for key, values in series.quantities.items():
        if not (seen := ~np.isnan(values)).any():
            continue
        times, name = series.times[seen.reshape(len(seen), -1).any(axis=1)], label_of(key)
        column = dict(labels.quantities).get(key, name)
        name += f" ({column})" * (column not in (name, key))
        yield {
            "Line": line,
            "Quantity": name + f", at {series.loci} loci" * bool(series.loci),
            "Values": int(seen.sum()),
            "Range": span(values),
            "Times": np.unique(times).size,
            "Generations": span(times),
            "Populations averaged": series.replicates,
            "Error of measurement": _precision(series, key, seen),
        }


def _scales(labels: Labels) -> Iterable[str]:
    if (labels.origin, labels.step) != (0, 1):
        yield (
            f"Generation 0 is {labels.time} {labels.origin:g} in the data's file, and a generation "
            f"lasts {abs(labels.step):g}."
        )
    if labels.log:
        yield f"The trait is a logarithm to base {labels.log}, and so are the estimates' units."


def describe_data(spec: Specification) -> list[Part]:
    parts: list[Part] = []
    if series := spec.observations:
        parts.append(table_of(row for item in series.items() for row in _rows(*item)))
        sentences = [one for x in series.values() for one in _scales(labels_of(x))]
        if any(x.error_correlations for x in series.values()):
            sentences.append("The errors of different traits are correlated, as the data give.")
        if any(x.source_frequency is not None for x in series.values()):
            sentences.append("The data also hold a sample of the migrants' source.")
        parts += [" ".join(dict.fromkeys(sentences))] * bool(sentences)
    if spec.spectra:
        rows = (
            {
                "Class of sites": line,
                "Spectrum": "folded" if one.folded else "unfolded",
                "Generation": one.time,
                "Gene copies": one.copies,
                "Variable sites": one.variable_sites,
                "Entries left out": ", ".join(map(str, masked_entries(one))),
                "Blocks": str(one.blocks or ""),
            }
            for line, own in spec.spectra.items()
            for one in own
        )
        parts.append(table_of(rows))
    return parts
