"""A first model of allele frequencies, or of the loss of heterozygosity."""

import math

from .findings import Findings
from .flags import InitFlags
from .forces import FORCES, START, set_gradients, set_size
from .toml_writer import CommentedToml, round_significant

_EDGE = 0.01  # A first guess stays this far from loss and fixation, where nothing would move it.


def draft_frequencies(file: CommentedToml, found: Findings, flags: InitFlags) -> None:
    """Estimate a steady gradient on the counted allele."""
    flags.require_only(("population_size", "loci", "control"), "allele frequencies")
    is_scan = bool(found.dataset.options.get("per_site"))
    if is_scan and flags.population_size is None and not found.has_source:
        raise ValueError(
            "One site says little of the population size. Give it with --population-size. To "
            "estimate it from the sites, give a guess, mark it free, and fit with --estimate-size."
        )
    set_size(file, flags)
    set_gradients(file, found, found.control(flags))
    first, p, is_exact = found.earliest("frequency")
    if is_scan:
        file.set((), "start", "uniform", "Each site's first frequency is unknown.")
        file.set(("null",), "selection", 0, "What each site is tested against.")
    elif first == 0 and is_exact:
        file.set(START, "frequency", p, "As in generation 0, which has no error of measurement.")
    else:
        guess = round_significant(min(max(p, _EDGE), 1 - _EDGE))
        file.set(START, "frequency", {"free": guess}, "To be estimated.")
    if not is_scan or (flags.loci or 1) > 1:  # A uniform start has no [start] for a comment.
        _set_loci(file, flags.loci or 1)


def draft_heterozygosity(file: CommentedToml, found: Findings, flags: InitFlags) -> None:
    """Estimate the population size from neutral loci."""
    flags.require_only(("population_size", "loci"), "heterozygosity")
    if flags.loci is None:
        raise ValueError(
            "Heterozygosity is a mean over loci, and drifts less the more there are. Give their "
            "number with --loci: 1 for a single locus, or fewer than the sites if they are linked."
        )
    set_size(file, flags)
    file.comment(FORCES, file.report("The loci are taken as neutral, with no mutation."))
    first, level, is_exact = found.earliest("heterozygosity")
    is_known, level = first == 0 and is_exact, min(level, 0.5)
    comment = "As in generation 0, which has no error." if is_known else "To be estimated."
    if not level:
        raise ValueError("The heterozygosity begins at 0, so drift has nothing to remove.")
    if flags.loci == 1 or (is_known and level == 0.5):
        p = (1 - math.sqrt(1 - 2 * level)) / 2
        guess = {"free": round_significant(min(p, 0.5 - _EDGE)), "upper": 0.5}
        file.set(START, "frequency", p if is_known else guess, comment)
    else:
        file.set(START, "frequency", 0.5, "Either allele is as likely to be the counted one.")
        guess = {"free": round_significant(min(level, 0.5 - _EDGE))}
        file.set(START, "heterozygosity", level if is_known else guess, comment)
    _set_loci(file, flags.loci)


def _set_loci(file: CommentedToml, count: float) -> None:
    if count == 1:
        file.comment(START, "The data are of one locus. For a mean over several, give --loci.")
    else:
        file.set(("loci",), "effects", [1])
        file.set(("loci",), "counts", [count], "Unlinked loci, from --loci.")
