"""A first model of gene flow, for data that hold a sample of its source."""

from .findings import Findings
from .toml_writer import CommentedToml, round_significant

_MIGRATION = ("forces", "migration")
_REPLACED = 0.2  # The share that the first guess replaces over the whole series.


def set_migration(file: CommentedToml, found: Findings) -> None:
    """Set a free, steady rate of inflow, and say how to make it a pulse."""
    span = max(last for _, last in found.dataset.spans.values())
    said = "The data have a source, so a steady rate of migration from it is estimated."
    if found.dataset.options.get("per_site"):
        said += " --estimate-size takes it from all the sites, and then holds it in the scan."
    elif not any(line.loci for line in found.lines.values()):
        said += " One locus can hardly tell that from selection, so put in a rate if you know it."
    guess = round_significant(_REPLACED / max(span, 1), 1)
    file.set(_MIGRATION, "rate", {"free": guess}, file.report(said))
    pulse = f"pulses = [{{ at = {round(span / 2)}, share = {{ free = {_REPLACED} }} }}]"
    file.comment(_MIGRATION, "For one pulse at a known generation, write in place of `rate`:")
    file.comment(_MIGRATION, pulse)
