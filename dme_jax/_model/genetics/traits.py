"""The names of several traits, and values that are given for each.

A model without `traits` has one trait, whose name is "".
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from ..._errors import unknown_name, wrong

UNNAMED = ("",)


def as_traits(traits: Any) -> tuple[str, ...] | None:
    if traits is None:
        return None
    names = tuple(traits) if isinstance(traits, Iterable) and not isinstance(traits, str) else ()
    if not names or not all(isinstance(name, str) and name for name in names):
        raise wrong("traits", traits, 'a list of names, such as ("gland", "bract")')
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"traits lists {name!r} twice. Give each trait a name of its own.")
    return tuple(map(str, names))


def trait_key(name: str, trait: str) -> str:
    """The key of a force or a quantity for one trait, such as `selection[gland]`."""
    return f"{name}[{trait}]" if trait else name


def split_key(key: str) -> tuple[str, str]:
    """The inverse of `trait_key`."""
    name, _, rest = key.partition("[")
    return name, rest[:-1]


def dotted_key(key: str) -> str:
    """A key as a user types it, such as `trait_mean.gland`."""
    return ".".join(filter(None, split_key(key)))


def axis_label(key: str) -> str:
    """A key as the label of an axis, such as "mean of gland"."""
    name, trait = split_key(key)
    name = name.replace("_", " ")
    return (
        f"{name.removeprefix('trait ')} {'on' if 'select' in name else 'of'} {trait}"
        if trait
        else name
    )


def by_key(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with each mapping from traits flattened into a key for each trait."""
    return {
        trait_key(name, trait): one
        for name, value in values.items()
        for trait, one in (value.items() if isinstance(value, Mapping) else [("", value)])
    }


def by_name(values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `by_key`."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        name, trait = split_key(key)
        nested[name] = nested.get(name, {}) | {trait: value} if trait else value
    return nested


def for_each(name: str, given: Any, check: Callable[[str, Any], Any]) -> Any:
    """`check(name, given)`, or a dictionary of that for each trait of a mapping."""
    if not isinstance(given, Mapping):
        return check(name, given)
    for trait in given:
        if not (isinstance(trait, str) and trait):
            raise wrong(f"A key of {name}", trait, "the name of a trait")
    return {str(trait): check(f"{name}[{trait!r}]", value) for trait, value in given.items()}


def require_traits(name: str, given: Any, traits: Collection[str] | None) -> None:
    """Raise if `given` is a mapping with other names than those of these traits."""
    for trait in given if isinstance(given, Mapping) else ():
        if not traits:
            raise ValueError(
                f"{name} has a value for the trait {trait!r}, but the model has no `traits`. "
                f"List them, as in Model(..., traits={tuple(given)})."
            )
        if trait not in traits:
            raise unknown_name(f"trait in {name}:", trait, traits)


def plane_of(traits: tuple[str, ...] | None, first: str | None, second: str | None) -> list[int]:
    """The places of two traits. One that is not named is the earliest of the others."""
    if len(traits or ()) < 2 or traits is None:
        raise ValueError("A plane needs two traits, but the model has one. Use plot().")
    for name in (first, second):
        if name is not None and name not in traits:
            raise unknown_name("trait", name, traits)
    if first is not None and first == second:
        raise ValueError(f"Both traits are {first!r}. Name two different ones.")
    spare = (name for name in traits if name not in (first, second))
    return [traits.index(name or next(spare)) for name in (first, second)]
