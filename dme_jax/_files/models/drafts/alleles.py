"""A first model of allele frequencies, or of the loss of heterozygosity."""

import math

from .answers import Answers
from .commented import CommentedToml, rounded
from .findings import Findings
from .forces import FORCES, START, set_gradients, set_size

_EDGE = 0.01  # A first guess stays this far from loss and fixation, where nothing would move it.


def draft_frequencies(file: CommentedToml, found: Findings, answers: Answers) -> None:
    """Estimate a steady gradient on the counted allele."""
    answers.require_only(("population_size", "loci", "control"), "allele frequencies")
    is_scan = bool(found.dataset.options.get("per_site"))
    if is_scan and answers.population_size is None:
        raise ValueError(
            "One site says little of the population size. Give it with --population-size. To "
            "estimate it from the sites, give a guess, mark it free, and fit with --estimate-size."
        )
    set_size(file, answers)
    set_gradients(file, found, found.control(answers))
    first, p, is_exact = found.earliest("frequency")
    if is_scan:
        file.set((), "start", "uniform", "Each site's first frequency is unknown.")
        file.set(("null",), "selection", 0, "What each site is tested against.")
    elif first == 0 and is_exact:
        file.set(START, "frequency", p, "As in generation 0, which has no error of measurement.")
    else:
        guess = rounded(min(max(p, _EDGE), 1 - _EDGE))
        file.set(START, "frequency", {"free": guess}, "To be estimated.")
    if not is_scan or (answers.loci or 1) > 1:  # A uniform start leaves no [start] to remark in.
        _set_loci(file, answers.loci or 1)


def draft_heterozygosity(file: CommentedToml, found: Findings, answers: Answers) -> None:
    """Estimate the population size from neutral loci."""
    answers.require_only(("population_size", "loci"), "heterozygosity")
    if answers.loci is None:
        raise ValueError(
            "Heterozygosity is a mean over loci, and drifts less the more there are. Give their "
            "number with --loci: 1 for a single locus, or fewer than the sites if they are linked."
        )
    set_size(file, answers)
    file.remark(FORCES, file.found("The loci are taken as neutral, with no mutation."))
    first, level, is_exact = found.earliest("heterozygosity")
    is_known, level = first == 0 and is_exact, min(level, 0.5)
    comment = "As in generation 0, which has no error." if is_known else "To be estimated."
    if not level:
        raise ValueError("The heterozygosity begins at 0, so drift has nothing to remove.")
    if answers.loci == 1 or (is_known and level == 0.5):
        p = (1 - math.sqrt(1 - 2 * level)) / 2
        guess = {"free": rounded(min(p, 0.5 - _EDGE)), "upper": 0.5}
        file.set(START, "frequency", p if is_known else guess, comment)
    else:
        file.set(START, "frequency", 0.5, "Either allele is as likely to be the counted one.")
        guess = {"free": rounded(min(level, 0.5 - _EDGE))}
        file.set(START, "heterozygosity", level if is_known else guess, comment)
    _set_loci(file, answers.loci)


def _set_loci(file: CommentedToml, count: float) -> None:
    if count == 1:
        file.remark(START, "The data are of one locus. For a mean over several, give --loci.")
    else:
        file.set(("loci",), "effects", [1])
        file.set(("loci",), "counts", [count], "Unlinked loci, from --loci.")
