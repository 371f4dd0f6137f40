"""What tells one of a file's spectra from another."""

from typing import NamedTuple

from ..._model.data.spectrum import Spectrum

ALL = "all"  # The class of sites that are not classified.


class Key(NamedTuple):
    """A spectrum's class of sites, and any population and generation that its file gives it."""

    site_class: str = ALL
    population: str = ""
    time: float | None = None


ByKey = dict[Key, Spectrum]
