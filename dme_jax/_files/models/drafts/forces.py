"""The forces that several kinds of first model share."""

from .answers import Answers
from .commented import CommentedToml, rounded
from .findings import Findings

FORCES, START = ("forces",), ("start",)


def set_size(file: CommentedToml, answers: Answers, guess: float = 100) -> None:
    """N, which is the user's or else free, and never a sample size."""
    if answers.population_size is None:
        comment = "No --population-size is given, so it is estimated from the drift."
        file.set(FORCES, "population_size", {"free": rounded(guess, 2)}, file.found(comment))
    else:
        file.set(FORCES, "population_size", answers.population_size, "From --population-size.")


def set_gradients(file: CommentedToml, found: Findings, control: str | None) -> None:
    """A free, steady gradient for each line but the control."""
    comment = "The selection gradient β, to be estimated. Put 0 for drift alone."
    if "" in found.lines:
        file.set(FORCES, "selection", {"free": 0}, comment)
        return
    file.remark(FORCES, "Each line has its own `selection`, below. Put 0 for drift alone.")
    for name in found.lines:
        if name == control:
            said = file.found(f"The line {name!r} is taken as a control, with no selection.")
            file.set(("lines", name), "forces.selection", 0, said)
        else:
            file.set(("lines", name), "forces.selection", {"free": 0})
