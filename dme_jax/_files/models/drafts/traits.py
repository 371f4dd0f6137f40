"""A first model of traits: a selection experiment, or a series whose selection is unknown."""

import collections
import math

import numpy as np

from ...._model.data.sample_variances import degrees_of_freedom, log_moments
from ...._model.genetics.traits import by_key, trait_key
from ...data import observed_times
from .findings import Findings
from .flags import InitFlags
from .forces import FORCES, START, set_gradients, set_size
from .phenotypes import as_toml_matrix, has_variances, set_phenotypic
from .selection import are_contrasted, controls_among
from .toml_writer import CommentedToml, round_significant, toml_key

_OF_ANY_TRAIT = ("population_size", "heritability", "phenotypic_variance", "loci", "differential")


def draft_experiment(file: CommentedToml, found: Findings, flags: InitFlags) -> None:
    """Estimate the heritability, or G, from the differentials that were applied."""
    flags.require_only(
        (*_OF_ANY_TRAIT, "scored", "sexes", "variance_change"), "measured differentials"
    )
    if not np.any(list(found.totals.values())):
        column = " or ".join(dict.fromkeys(own["mean"] for own in found.columns.values()))
        raise ValueError(
            f"No line has a differential in the column {column}. Name the right column with "
            "--differential, or give --differential none."
        )
    # A sample of one sex, or of one year, need not hold all of a generation's parents.
    options = found.dataset.options
    is_counted = "parents" in options and flags.sexes != 1 and "generation_time" not in options
    if flags.population_size is not None:
        set_size(file, flags)
    elif is_counted and all(total.any() for total in found.totals.values()):
        comment = (
            "N is the number of parents marked in each generation. If the effective size is "
            "lower, as when they contribute unequally, give it with --population-size."
        )
        file.set(FORCES, "population_size", {"column": "number_chosen"}, file.report(comment))
    else:
        raise ValueError(
            "This is a selection experiment, and its drift depends on the effective number of "
            "parents in each line. Give that with --population-size. It is not a sample size."
        )
    for trait in found.traits:
        _set_differential(file, found, flags, trait)
    # A line that was sampled only once, such as the base, is a control for nothing.
    once = {name for name, (first, last) in found.dataset.spans.items() if first == last}
    totals = {name: x for name, x in found.totals.items() if x.any() or name not in once}
    for name in controls_among(totals):
        how = "only small differentials" if totals[name].any() else "no differentials"
        file.comment(FORCES, file.report(f"The line {name!r} has {how}, so it is a control."))
    if flags.scored is not None:
        file.set(FORCES, "scored", flags.scored, "From --scored.")
    elif is_counted:
        comment = "The number scored is that of the individuals in each generation."
        file.set(FORCES, "scored", {"column": "number_scored"}, file.report(comment))
    else:
        file.comment(
            FORCES, "For sharper errors, add `scored`: the number measured in a generation."
        )

    guess = 0.3 if flags.heritability is None else flags.heritability
    if any(found.traits):
        additive = as_toml_matrix(guess * set_phenotypic(file, found, flags, of_base=True), found)
        comment = f"G, to be estimated. The first guess is {guess:g} times the phenotypic matrix."
        file.set(START, "additive", {"free": additive}, comment)
    else:
        file.set(START, "heritability", {"free": guess}, "To be estimated, from this first guess.")
        set_phenotypic(file, found, flags, of_base=True)
    _set_loci(file, flags)
    _set_noise(file, found, are_contrasted(totals))


def _set_differential(file: CommentedToml, found: Findings, flags: InitFlags, trait: str) -> None:
    options, key = found.dataset.options, toml_key("selection", trait)
    if (columns := found.columns.get(trait)) is None:
        comment = (
            f"There is no differential on {trait}, so it is taken to change only as a correlated "
            "response. Its own genetic variance then shows only in its drift."
        )
        file.comment(FORCES, file.report(comment))
        return
    if "parents" in options and columns["mean"] == "differential":
        whose = f" on {trait}" * bool(trait)
        marks = ", ".join(map(str, np.atleast_1d(options["parents"])))
        source = f"The differentials{whose} are those of the parents marked in {marks}."
    else:
        scale = " They must be of its logarithm." if options.get("log") else ""
        source = (
            f"The column {columns['mean']} is taken as the selection differential on "
            f"{trait or 'this trait'}, in the generation of its row.{scale} If it is not, give "
            f"--differential{' TRAIT=COLUMN' * bool(trait)}."
        )
    file.set(FORCES, f"{key}.mean", {"column": columns["mean"]}, file.report(source))
    if "variance_change" in columns:
        comment = "The parents' variance less that of their generation, for the Bulmer effect."
        file.set(FORCES, f"{key}.variance_change", {"column": columns["variance_change"]}, comment)
    else:
        file.comment(FORCES, f"With no {key}.variance_change, there is no Bulmer effect.")
    if flags.sexes is not None:
        file.set(FORCES, f"{key}.sexes", flags.sexes, "From --sexes.")


def draft_series(file: CommentedToml, found: Findings, flags: InitFlags) -> None:
    """Estimate steady gradients, and whatever of V_A or G, and of N, is not given."""
    flags.require_only((*_OF_ANY_TRAIT, "control"), "a trait without differentials")
    size, is_named = flags.population_size, any(found.traits)
    if is_named:  # Neither h² nor P says how the traits are correlated genetically.
        known = ("population_size", "loci", "differential", "control")
        flags.require_only(known, "named traits without differentials")
    steps = np.array([_step_variance(found, trait) for trait in found.traits])
    knows_total = flags.phenotypic_variance is not None or has_variances(found)
    if flags.heritability is not None or (size is not None and knows_total):
        is_free = flags.heritability is None
        comment = "To be estimated." if is_free else "From --heritability."
        heritability = {"free": 0.3} if is_free else flags.heritability
        file.set(START, "heritability", heritability, comment)
        total = set_phenotypic(file, found, flags, of_base=False)
        additive = (flags.heritability or 0.3) * total
    else:
        additive = np.diag(steps) * (size if size and math.isfinite(size) else 100)
        comment = f"{'G' if is_named else 'V_A'}, to be estimated."
        if size is None:
            lacking = (
                "Without --population-size, the series fixes only G/N and the trend Gβ."
                if is_named
                else "With neither --population-size nor --heritability, the series fixes only "
                "V_A/N and the trend βV_A."
            )
            comment = file.report(f"{lacking} The fit gives those as derived values.")
        file.set(START, "additive", {"free": as_toml_matrix(additive, found)}, comment)
        if found.has_variances_as_data:
            raise ValueError(
                "To fit the samples' variances the model needs V_P, which a first model has only "
                "for one trait, with --heritability or --population-size. Give one of those, or "
                "--no-variances-as-data."
            )
    set_size(file, flags, guess=max(additive[0, 0] / steps[0], 10))
    control = found.control(flags)
    set_gradients(file, found, control)
    file.comment(
        FORCES, "For an optimum, put free values of `stabilizing` and `optimum` in its place."
    )
    _set_loci(file, flags)
    if flags.loci is None and max(last for _, last in found.dataset.spans.values()) > (size or 0):
        comment = "Hold V_A steady, as if mutation made up for what drift removes."
        file.set(START, "constant", True, comment)
    _set_noise(file, found, control is not None and len(found.lines) > 1)


def _step_variance(found: Findings, trait: str) -> float:
    """The squared change of the mean in a generation, as a first guess of V_A/N."""
    squares = span = 0.0
    for line in found.lines.values():
        seen = ~np.isnan(means := line.quantities[trait_key("trait_mean", trait)])
        squares += np.sum(np.diff(means[seen]) ** 2)
        span += np.sum(np.diff(line.times[seen]))
    if not (squares and span):
        mean = f"mean of {trait}" if trait else "trait's mean"
        raise ValueError(f"The {mean} never changes. Give samples from at least two times.")
    return squares / span


def _set_loci(file: CommentedToml, flags: InitFlags) -> None:
    if flags.loci is None:
        file.comment(
            START, "There are infinitely many loci, unless you give their number as `loci`."
        )
    else:
        file.set(START, "loci", flags.loci, "From --loci.")


def _are_simultaneous(found: Findings) -> bool:
    """Whether each line shares most of its later times with another."""
    times = [set(observed_times(line)) - {0} for line in found.lines.values()]
    counts = collections.Counter(time for own in times for time in own)
    return all(2 * sum(counts[time] > 1 for time in own) > len(own) for own in times if own)


def _set_noise(file: CommentedToml, found: Findings, is_contrasted: bool) -> None:
    """Set the initial means, the lines' shared variance, and any extra variance."""
    is_relative = is_contrasted and _are_simultaneous(found)
    if is_relative:
        comment = (
            "The lines were measured together and selected differently, so only their differences "
            "are fitted. Whatever moves them all, such as the year or the greenhouse, drops out."
        )
        file.set(("fit",), "shared_variance.trait_mean", math.inf, file.report(comment))
    elif found.columns:
        comment = (
            "With no control or opposed line measured at the same times, a trend in the "
            "environment would pass for a response."
        )
        file.comment(("fit",), file.report(comment))
    for trait in found.traits:
        _set_initial_mean(file, found, trait, is_relative)
        _set_extra_variance(file, found, trait)
        _set_scatter_of_variances(file, found, trait)
    if len(found.traits) > 1 and not any(x.error_correlations for x in found.lines.values()):
        comment = (
            "The traits' errors of measurement are taken as independent. If the means are of the "
            "same individuals, name a column with --covariance or --correlation."
        )
        file.comment(("data",), file.report(comment))
    for name, (begins, ends) in found.dataset.spans.items() if len(found.lines) > 1 else ():
        if begins == ends:
            comment = f"The line {name!r} has only one sample. Check that its name is not a slip."
            file.comment(START, file.report(comment))
        elif begins > 0:
            comment = (
                f"The line {name!r} is first seen in generation {begins:g}, and is taken to come "
                "from the base. If it split from another, give it a start with `line` and `at`."
            )
            file.comment(START, file.report(comment))


def _set_initial_mean(file: CommentedToml, found: Findings, trait: str, is_fixed: bool) -> None:
    first, mean, _ = found.earliest(trait_key("trait_mean", trait))
    key, mean = toml_key("initial_trait_mean", trait), round_significant(mean, 6)
    if is_fixed:
        sample = "the base sample" if first == 0 else f"generation {first:g}"
        file.set(
            (), key, mean, f"The mean of {sample}. It is fixed, as differences say nothing of it."
        )
    else:
        file.set((), key, {"free": mean}, "To be estimated, from the first sample's mean.")


def _set_extra_variance(file: CommentedToml, found: Findings, trait: str) -> None:
    if any(
        trait_key("trait_mean", trait) in by_key(x.standard_errors) for x in found.lines.values()
    ):
        return
    comment = (
        f"The means{f' of {trait}' * bool(trait)} have no standard errors, so their noise is "
        "estimated. If the table has them, give --standard-error, or --variance and --sample-size."
    )
    spans = [np.diff(np.unique(observed_times(line))) for line in found.lines.values()]
    guess = _step_variance(found, trait) * np.concatenate(spans).mean() / 4
    key = toml_key("extra_variance.trait_mean", trait)
    file.set(("fit",), key, {"free": round_significant(guess)}, file.report(comment))


def _set_scatter_of_variances(file: CommentedToml, found: Findings, trait: str) -> None:
    """Free an extra variance for sample variances that jump about more than sampling explains."""
    key, squares, expected = trait_key("phenotypic_variance", trait), [], []
    for line in (line for line in found.lines.values() if key in line.quantities):
        seen = ~np.isnan(values := line.quantities[key])
        errors = by_key(line.standard_errors)[key]
        bias, variances = log_moments(degrees_of_freedom(values[seen], errors[seen]))
        squares += [*np.diff(np.log(values[seen]) - bias) ** 2]
        expected += [*(variances[1:] + variances[:-1])]
    # The mean of n such ratios has a variance of about 3/n.
    if squares and np.mean(np.divide(squares, expected)) > 1 + 3 * math.sqrt(3 / len(squares)):
        comment = (
            "The samples' variances differ from one to the next by more than their sizes explain, "
            "so the extra variance of their logarithms is estimated."
        )
        guess = round_significant(abs(np.mean(squares) - np.mean(expected)) / 2)
        place = toml_key("extra_variance.phenotypic_variance", trait)
        file.set(("fit",), place, {"free": guess}, file.report(comment))
