"""The flags that name a model's traits. Each is checked before the work begins."""

from collections.abc import Mapping
from typing import Any

from .._errors import unknown_name
from .._files.options.pairs import as_pair, pair_names
from .._files.text import error_context
from .._model.genetics.traits import by_name, trait_key
from .._model.model import Model
from .._model.quantities import QUANTITIES
from .outputs import Outputs

_BY_TRAIT = {name for name, x in QUANTITIES.items() if x.of_trait} | {"effective_selection"}


def traits_of(model: Model | Mapping[str, Model]) -> tuple[str, ...]:
    lines = [model] if isinstance(model, Model) else model.values()
    return next((line.traits for line in lines if line.traits), ())


def plane_traits(traits: tuple[str, ...], given: str | None, outputs: Outputs) -> tuple[str, ...]:
    """The two traits of --plot-plane, if it is wanted."""
    if outputs.plane is None:
        if given is not None:
            raise ValueError("--plane chooses the traits of --plot-plane. Add that.")
        return ()
    if len(traits) < 2:
        raise ValueError("--plot-plane needs two `traits`, but the model has one. Use --plot.")
    with error_context("--plane"):
        return traits[:2] if given is None else as_pair(given, traits)


def trait_coordinates(
    traits: tuple[str, ...], given: str | None, quantity: str, outputs: Outputs
) -> dict[str, str]:
    """The coordinates `trait` and `other_trait` of the slice of a sweep that --plot shows."""
    if given is not None and not (traits and outputs.picture):
        raise ValueError("--plot-trait needs --plot, and a model with `traits`. Leave it out.")
    if given is None:
        if len(traits) > 1 and outputs.picture and quantity in _BY_TRAIT:
            raise ValueError(
                f"--plot shows one trait. Give --plot-trait one of: {', '.join(traits)}."
            )
        return {}
    known = {name: (name, name) for name in traits}
    known |= pair_names(traits) if quantity == "genetic_variance" else {}
    if given not in known:
        raise unknown_name("trait for --plot-trait:", given, known)
    return dict(zip(("trait", "other_trait"), known[given], strict=True))


def by_trait(flag: str, entries: dict[str, Any]) -> dict[str, Any]:
    """A flag's entries, with a dictionary for those named like `trait_mean.gland`."""
    keys = {}
    for entry, value in entries.items():
        name, _, trait = entry.partition(".")
        if trait and name in entries:
            raise ValueError(
                f"{flag} has both {name} and {entry}. Name a trait in each, or in none."
            )
        keys[trait_key(name, trait)] = value
    return by_name(keys)


def by_pair(flag: str, entries: dict[str, float] | None, traits: tuple[str, ...]) -> Any:
    """A flag's entries by their pairs of traits. With only two, a number alone is theirs."""
    if entries is None:
        return None
    if len(traits) < 2:
        raise ValueError(f"{flag} needs two `traits`, but the model has one. Leave it out.")
    with error_context(flag):
        return {
            traits if not name and len(traits) == 2 else as_pair(name, traits): value
            for name, value in entries.items()
        }
