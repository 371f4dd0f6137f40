"""The forces that several kinds of first model share."""

from .findings import Findings
from .flags import InitFlags
from .toml_writer import CommentedToml, round_significant, toml_key

FORCES, START = ("forces",), ("start",)


def set_size(file: CommentedToml, flags: InitFlags, guess: float = 100) -> None:
    """Set N to the user's value, or else make it free. It is never taken from a sample size."""
    if flags.population_size is None:
        comment = "No --population-size is given, so it is estimated from the drift."
        file.set(
            FORCES, "population_size", {"free": round_significant(guess, 2)}, file.report(comment)
        )
    else:
        file.set(FORCES, "population_size", flags.population_size, "From --population-size.")


def set_gradients(file: CommentedToml, found: Findings, control: str | None) -> None:
    """Set a free, constant selection gradient on each trait, in each line but the control."""
    keys = [toml_key("selection", trait) for trait in found.traits]
    if "" in found.lines:
        file.comment(FORCES, "The selection gradient β, to be estimated. Put 0 for drift alone.")
        for key in keys:
            file.set(FORCES, key, {"free": 0})
        return
    file.comment(FORCES, "Each line has its own `selection`, below. Put 0 for drift alone.")
    for name in found.lines:
        if name == control:
            said = file.report(f"The line {name!r} is taken as a control, with no selection.")
            file.comment(("lines", name), said)
        for key in keys:
            file.set(("lines", name), f"forces.{key}", 0 if name == control else {"free": 0})
