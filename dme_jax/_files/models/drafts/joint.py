"""A first model of the counts of many sites, fitted together."""

from .findings import Findings
from .flags import InitFlags
from .forces import FORCES, set_size
from .toml_writer import CommentedToml


def draft_sites(file: CommentedToml, found: Findings, flags: InitFlags) -> None:
    """Estimate selection on the trait that the sites' effects describe, or else N."""
    flags.require_only(("population_size",), "the counts of many sites")
    has_effects = found.dataset.loci is not None
    if not (has_effects or found.has_source) and flags.population_size is not None:
        raise ValueError(
            "With --population-size, neutral sites leave nothing to estimate. Leave it out, or "
            "give --effects to estimate selection on a trait."
        )
    file.set((), "start", "uniform", "Each site's first frequency is unknown.")
    set_size(file, flags)
    if has_effects:
        comment = "The selection gradient β on the trait, per unit of the effects."
        file.set(FORCES, "selection", {"free": 0}, comment)
    else:
        file.comment(FORCES, file.report("The sites are taken as neutral and unlinked."))
