"""A first model of a trait: a selection experiment, or a series whose selection is unknown."""

import collections
import math
from typing import Any

import numpy as np

from ...data import seen_times
from .answers import Answers
from .commented import CommentedToml, rounded
from .findings import Findings, are_contrasted, controls_among
from .forces import FORCES, START, set_gradients, set_size

_OF_ANY_TRAIT = ("population_size", "heritability", "phenotypic_variance", "loci", "differential")


def draft_experiment(file: CommentedToml, found: Findings, answers: Answers) -> None:
    """Estimate the heritability from the differentials that were applied."""
    answers.require_only(
        (*_OF_ANY_TRAIT, "scored", "sexes", "variance_change"), "measured differentials"
    )
    column, options = found.columns["mean"], found.dataset.options
    if not any(found.totals.values()):
        raise ValueError(
            f"No line has a differential in the column {column}. Name the right column with "
            "--differential, or give --differential none."
        )
    if answers.population_size is None:
        raise ValueError(
            "This is a selection experiment, and its drift depends on the effective number of "
            "parents in each line. Give that with --population-size. It is not a sample size."
        )
    set_size(file, answers)
    if "parents" in options and answers.differential is None:
        source = f"The differentials are those of the parents marked in {options['parents']}."
    else:
        scale = " They must be of its logarithm." if options.get("log") else ""
        source = (
            f"The column {column} is taken as the selection differential on this trait, in the "
            f"generation of its row.{scale} If it is not, give --differential."
        )
    file.set(FORCES, "selection.mean", {"column": column}, file.found(source))
    # A line that was sampled only once, such as the base, is a control for nothing.
    once = {name for name, (first, last) in found.dataset.spans.items() if first == last}
    totals = {name: total for name, total in found.totals.items() if total or name not in once}
    for name in controls_among(totals):
        how = "only small differentials" if totals[name] else "no differentials"
        file.remark(FORCES, file.found(f"The line {name!r} has {how}, so it is a control."))
    if "variance_change" in found.columns:
        comment = "The parents' variance less that of their generation, for the Bulmer effect."
        change = {"column": found.columns["variance_change"]}
        file.set(FORCES, "selection.variance_change", change, comment)
    else:
        file.remark(FORCES, "With no selection.variance_change, there is no Bulmer effect.")
    if answers.sexes is not None:
        file.set(FORCES, "selection.sexes", answers.sexes, "From --sexes.")
    if answers.scored is None:
        file.remark(
            FORCES, "For sharper errors, add `scored`: the number measured in a generation."
        )
    else:
        file.set(FORCES, "scored", answers.scored, "From --scored.")

    guess = 0.3 if answers.heritability is None else answers.heritability
    file.set(START, "heritability", {"free": guess}, "To be estimated, from this first guess.")
    _set_phenotypic(file, found, answers, of_base=True)
    _set_loci(file, answers)
    _set_noise(file, found, are_contrasted(totals))


def draft_series(file: CommentedToml, found: Findings, answers: Answers) -> None:
    """Estimate a steady gradient, and whatever of V_A and N is not given."""
    answers.require_only((*_OF_ANY_TRAIT, "control"), "a trait without differentials")
    size, step = answers.population_size, _step_variance(found)
    knows_total = answers.phenotypic_variance is not None or _has_spreads(found)
    if answers.heritability is not None or (size is not None and knows_total):
        is_free = answers.heritability is None
        comment = "To be estimated." if is_free else "From --heritability."
        heritability = {"free": 0.3} if is_free else answers.heritability
        file.set(START, "heritability", heritability, comment)
        total = _set_phenotypic(file, found, answers, of_base=False)
        additive = (answers.heritability or 0.3) * total
    else:
        additive = step * (size if size and math.isfinite(size) else 100)
        comment = "V_A, to be estimated."
        if size is None:
            comment = file.found(
                "With neither --population-size nor --heritability, the series fixes only V_A/N "
                "and the trend βV_A. The fit gives those as derived values."
            )
        file.set(START, "additive", {"free": rounded(additive)}, comment)
    set_size(file, answers, guess=max(additive / step, 10))
    control = found.control(answers)
    set_gradients(file, found, control)
    file.remark(
        FORCES, "For an optimum, put free values of `stabilizing` and `optimum` in its place."
    )
    _set_loci(file, answers)
    if answers.loci is None and max(last for _, last in found.dataset.spans.values()) > (size or 0):
        comment = "Hold V_A steady, as if mutation made up for what drift removes."
        file.set(START, "constant", True, comment)
    _set_noise(file, found, control is not None and len(found.lines) > 1)


def _step_variance(found: Findings) -> float:
    """The squared change of the mean in a generation, as a first guess of V_A/N."""
    squares = span = 0.0
    for line in found.lines.values():
        seen = ~np.isnan(means := line.quantities["trait_mean"])
        squares += np.sum(np.diff(means[seen]) ** 2)
        span += np.sum(np.diff(line.times[seen]))
    if not (squares and span):
        raise ValueError("The trait's mean never changes. Give samples from at least two times.")
    return squares / span


def _has_spreads(found: Findings) -> bool:
    return found.spreads is not None and bool((found.spreads["variance"] > 0).any())


def _set_phenotypic(file: CommentedToml, found: Findings, answers: Answers, of_base: bool) -> float:
    """V_P: the user's, or that of the samples of generation 0, or else that of all samples."""
    if answers.phenotypic_variance is not None:
        file.set(START, "phenotypic", answers.phenotypic_variance, "From --phenotypic-variance.")
        return answers.phenotypic_variance
    if not _has_spreads(found):
        raise ValueError(
            "The model needs the trait's phenotypic variance, which was not found. Give it with "
            "--phenotypic-variance, or name columns with --variance and --sample-size."
        )
    samples: Any = found.spreads
    base = samples.loc[samples["time"] == 0]
    of_base = of_base and bool((base["variance"] > 0).any())
    samples = base if of_base else samples
    total = rounded(np.average(samples["variance"], weights=samples["individuals"] - 1), 4)
    comment = (
        f"V_P is {total:g}, pooled from {found.spread_source} in the {len(samples):,} "
        f"sample{'s' * (len(samples) > 1)} of {'generation 0' if of_base else 'all generations'}."
    )
    file.set(START, "phenotypic", total, file.found(comment))
    return total


def _set_loci(file: CommentedToml, answers: Answers) -> None:
    if answers.loci is None:
        file.remark(
            START, "There are infinitely many loci, unless you give their number as `loci`."
        )
    else:
        file.set(START, "loci", answers.loci, "From --loci.")


def _are_simultaneous(found: Findings) -> bool:
    """Whether each line shares most of its later times with another."""
    times = [set(seen_times(line)) - {0} for line in found.lines.values()]
    counts = collections.Counter(time for own in times for time in own)
    return all(2 * sum(counts[time] > 1 for time in own) > len(own) for own in times if own)


def _set_noise(file: CommentedToml, found: Findings, is_contrasted: bool) -> None:
    """The initial mean, what all lines share, and any noise that the table does not measure."""
    first, mean, _ = found.earliest("trait_mean")
    if is_contrasted and _are_simultaneous(found):
        comment = (
            "The lines were measured together and selected differently, so only their differences "
            "are fitted. Whatever moves them all, such as the year or the greenhouse, drops out."
        )
        file.set(("fit",), "shared_variance.trait_mean", math.inf, file.found(comment))
        sample = "the base sample" if first == 0 else f"generation {first:g}"
        comment = f"The mean of {sample}. It is fixed, as differences say nothing of it."
        file.set((), "initial_trait_mean", rounded(mean, 6), comment)
    else:
        comment = "To be estimated, from the first sample's mean."
        file.set((), "initial_trait_mean", {"free": rounded(mean, 6)}, comment)
        if found.columns:
            comment = (
                "With no control or opposed line measured at the same times, a trend in the "
                "environment would pass for a response."
            )
            file.remark(("fit",), file.found(comment))
    if not any("trait_mean" in line.standard_errors for line in found.lines.values()):
        comment = (
            "The means have no standard errors, so their noise is estimated. If the table has "
            "them, give --standard-error, or --variance and --sample-size."
        )
        spans = [np.diff(np.unique(seen_times(line))) for line in found.lines.values()]
        guess = _step_variance(found) * np.concatenate(spans).mean() / 4
        noise = {"free": rounded(guess)}
        file.set(("fit",), "extra_variance.trait_mean", noise, file.found(comment))
    for name, (begins, ends) in found.dataset.spans.items() if len(found.lines) > 1 else ():
        if begins == ends:
            comment = f"The line {name!r} has only one sample. Check that its name is not a slip."
            file.remark(START, file.found(comment))
        elif begins > 0:
            comment = (
                f"The line {name!r} is first seen in generation {begins:g}, and is taken to come "
                "from the base. If it split from another, give it a start with `line` and `at`."
            )
            file.remark(START, file.found(comment))
