"""What tells one of a file's spectra from another."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..._model.data.spectrum import Spectrum

ALL = "all"  # The class of sites that are not classified.


class Key(NamedTuple):
    """A spectrum's class of sites, and any population and generation that its file gives it."""

    site_class: str = ALL
    population: str = ""
    time: float | None = None


ByKey = dict[Key, Spectrum]


def class_by_value(classes: Mapping[str, str], plain: Callable[[str], str] = str) -> dict[str, str]:
    """The class that the option `classes` gives to each of a file's values, as `plain` has them."""
    found: dict[str, str] = {}
    for name, values in classes.items():
        for value in values.split("|"):
            if (first := found.setdefault(plain(value), name)) != name:
                raise ValueError(
                    f"`classes` puts {value} in both {first} and {name}, but a site has one class. "
                    "Take it out of one."
                )
    return found
