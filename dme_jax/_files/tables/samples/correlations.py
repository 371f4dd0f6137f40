"""The correlation between the errors of two trait means that come from the same individuals."""

import itertools
from typing import Any

import numpy as np

from ...._model.genetics.traits import trait_key
from ...options.of_tables import Trait
from ...options.pairs import pair_key
from ..table import Table
from .join import SAMPLE
from .measurements import group_records, log_unit

_MOST_ROWS = 2**32  # So that one integer can hold both a sample's number and an individual's.


def with_sample_covariances(
    table: Table, samples: Any, measurements: dict[str, Any], shares_rows: bool, trait: Trait
) -> Any:
    """The samples, with each pair of traits' covariance and correlation among individuals.

    `measurements` has each trait's records, with a row for each measurement of an individual.
    """
    import pandas as pd

    if len(measurements) < 2 or not all("trait" in x for x in measurements.values()):
        return samples
    who = "individual" if all("individual" in x for x in measurements.values()) else "row"
    if who == "row" and not shares_rows:
        table.notes.append(
            "The traits' errors are taken as independent. If they were measured on the same "
            "individuals, name the column of those with `individual`."
        )
        return samples
    columns, places = {}, pd.MultiIndex.from_frame(samples[SAMPLE].astype(object))
    for name, x in measurements.items():
        groups, firsts = group_records(x, SAMPLE)
        place = places.get_indexer(pd.MultiIndex.from_frame(firsts.loc[:, SAMPLE].astype(object)))
        number = x["row"] if who == "row" else x[who].cat.codes
        values = np.log(x["trait"]) / log_unit(trait) if trait.log else x["trait"]
        columns[name] = values.groupby(place[groups.codes] * _MOST_ROWS + number.to_numpy()).mean()
    values = pd.concat(columns, axis=1)
    sample = pd.Categorical.from_codes(values.index // _MOST_ROWS, pd.RangeIndex(len(samples)))

    def centre(x: Any) -> Any:
        return x - x.groupby(sample, observed=False).transform("mean")

    def total(x: Any) -> np.ndarray:
        return x.groupby(sample, observed=False).sum().to_numpy()

    found, deviations = {}, centre(values)
    for a, b in itertools.combinations(measurements, 2):
        x, y = deviations[a], deviations[b]
        freedom = total((x * y).notna()) - 1.0
        products = total(centre(x + 0 * y) * centre(y + 0 * x))
        found[pair_key("covariance", a, b)] = products / np.where(freedom > 0, freedom, np.nan)
        # An individual that lacks one trait adds to the other's squares alone. That weakens the
        # correlation as much as the means' errors require, and keeps the whole matrix valid.
        found[pair_key("correlation", a, b)] = total(x * y) / np.sqrt(total(x**2) * total(y**2))
    return samples.assign(**found)


def with_correlations(table: Table, samples: Any, traits: list[str], trait: Trait) -> Any:
    """The samples, with the errors' correlation wherever a pair that has one was measured."""
    for a, b in itertools.combinations(traits, 2):
        covariance, correlation = pair_key("covariance", a, b), pair_key("correlation", a, b)
        if covariance not in samples and correlation not in samples:
            continue
        is_computed = covariance in samples and correlation in samples
        lacking = [x for x in (a, b) if trait_key("trait_mean_se", x) not in samples]
        if lacking and is_computed:
            samples = samples.drop(columns=correlation)
            continue
        if lacking:
            raise ValueError(
                f"The errors of {a!r} and {b!r} are correlated, but {lacking[0]!r} has none. Give "
                "its `standard_error`, or its `variance` and `sample_size`."
            )
        if correlation not in samples:
            samples = _from_covariance(table, samples, (a, b), trait)
        samples = samples.assign(
            **{correlation: _fill_correlations(table, samples, (a, b), traits)}
        )
    return samples


def _from_covariance(table: Table, samples: Any, pair: tuple[str, str], trait: Trait) -> Any:
    """The samples, with the errors' correlation computed from the individuals' covariance.

    The smaller of two unequal samples is taken to be a part of the larger.
    """
    key, sizes, sd_product = pair_key("covariance", *pair), [], 1.0
    covariance = samples[key]
    for name in pair:
        if (size := samples.get(trait_key("individuals", name))) is None:
            raise ValueError(
                f"A `covariance` is that of individuals, so it needs the `sample_size` of {name!r}."
                " Give that, or give a `correlation` in its place."
            )
        variance = samples.get(trait_key("variance", name))
        error = samples[trait_key("trait_mean_se", name)]
        sd_product = sd_product * np.sqrt(error**2 * size if variance is None else variance)
        sizes.append(size)
        if trait.log:
            unit = log_unit(trait)
            covariance = covariance / (unit * np.exp(unit * samples[trait_key("trait_mean", name)]))
    correlation = covariance / sd_product.where(sd_product > 0)  # pyright: ignore[reportAttributeAccessIssue]
    for i in np.flatnonzero(abs(correlation) > 1 + 1e-9)[:1]:
        raise ValueError(
            f"{table.place(samples['row'].iloc[i])} has a covariance of {samples[key].iloc[i]:g} "
            f"for {' and '.join(pair)}, which means a correlation of {correlation.iloc[i]:.3g}. "
            "Correct it, or give more digits if the numbers are rounded."
        )
    overlap = np.sqrt(np.minimum(*sizes) / np.maximum(*sizes))
    return samples.assign(
        **{key: covariance, pair_key("correlation", *pair): correlation * overlap}
    )


def _fill_correlations(table: Table, samples: Any, pair: tuple[str, str], traits: list[str]) -> Any:
    """The errors' correlations. A sample that cannot give its own takes its line's mean.

    That is a sample that takes a pooled variance, or whose individuals are no more than the
    traits: their correlations would say that some combination of the means has no error.
    """
    import pandas as pd

    own = samples[pair_key("correlation", *pair)].clip(-1, 1)
    errors = [samples[trait_key("trait_mean_se", name)] for name in pair]
    is_seen = samples[[trait_key("trait_mean", name) for name in pair]].notna().all(axis=1)
    is_seen &= (errors[0] > 0) & (errors[1] > 0)
    sizes = samples.reindex(columns=[trait_key("individuals", name) for name in traits])
    flags = samples.reindex(columns=[trait_key("is_pooled", name) for name in traits])
    is_pooled = is_seen & ((flags > 0).any(axis=1) | (sizes.min(axis=1) <= len(traits)))
    for row in samples.loc[is_seen & own.isna() & ~is_pooled, "row"][:1]:
        raise ValueError(
            f"{table.place(row)} has means of {' and '.join(pair)}, but not how they are "
            "correlated. Fill that in, with 0 if different individuals were measured."
        )
    freedom = (sizes.min(axis=1) - 1).where(is_seen & own.notna(), 0)
    sums = pd.DataFrame({"total": freedom * own, "freedom": freedom})
    sums = sums.groupby(samples["line"], observed=True).transform("sum")
    if count := is_pooled.sum():
        table.notes.append(f"{count:,} samples take the mean correlation of {' and '.join(pair)}.")
    return own.mask(is_pooled, sums["total"] / sums["freedom"]).where(is_seen).fillna(0)
