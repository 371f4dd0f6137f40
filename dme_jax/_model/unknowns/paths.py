"""Where a number lies in a model. Code compares these paths, and only prints their names."""

import enum
from typing import NamedTuple

from ..forces import NAMED_DOMAINS, PAIRED
from ..genetics.traits import split_key

Entry = tuple[int, ...]  # An index into an array. It is empty for the whole array.


class Section(enum.Enum):
    """The part of a model, or the option of `fit`, that holds a number."""

    FORCES = "forces"
    START = "start"
    LOCI = "loci"
    MODEL = "model"  # The model's own fields, such as `initial_trait_mean`.
    EXTRA_VARIANCE = "extra_variance"
    SHARED_VARIANCE = "shared_variance"
    SPECTRA = "spectra"  # The options of `fit` for spectra.


class ParameterPath(NamedTuple):
    """The address of a number or an array. `str` gives its name, such as `selection.gland.at[0]`.

    Users type those names, and saved fits and sweeps hold them, so they must not change.

    Attributes:
        section: The part of the model.
        field: The force or the argument there. For the options of `fit` it is a quantity.
        trait: The trait, if the value was given for one of several.
        within: The fields that lead on from there, such as a schedule's `at`.
        entry: The index of one number in an array.
    """

    section: Section
    field: str
    trait: str = ""
    within: tuple[str, ...] = ()
    entry: Entry = ()

    def __str__(self) -> str:
        is_plain = self.section in (Section.FORCES, Section.MODEL, Section.SPECTRA)
        prefix = "" if is_plain else self.section.value
        words = filter(None, (prefix, self.field, self.trait, *self.within))
        return entry_name(".".join(words), self.entry)

    @property
    def without_trait(self) -> "ParameterPath":
        """The path that the number would have in a model of one trait."""
        return self._replace(trait="")

    @property
    def without_entry(self) -> "ParameterPath":
        """The path of the whole array."""
        return self._replace(entry=())

    @property
    def is_genetic(self) -> bool:
        """Whether it describes the founders' loci or variances."""
        is_variance = self.section is Section.MODEL and self.field == "environmental_variance"
        return is_variance or self.section in (Section.START, Section.LOCI)

    @property
    def is_inherited(self) -> bool:
        """Whether a `Branch` takes it from its founding line."""
        return self.section in (Section.START, Section.LOCI, Section.MODEL)

    @property
    def is_noise(self) -> bool:
        """Whether it is one of the variances that are options of `fit`."""
        return self.section in NOISE_SECTIONS


NOISE_SECTIONS = (Section.EXTRA_VARIANCE, Section.SHARED_VARIANCE)
INITIAL_TRAIT_MEAN = ParameterPath(Section.MODEL, "initial_trait_mean")
MISIDENTIFIED = ParameterPath(Section.SPECTRA, "misidentified")


def force_path(field: str, *within: str) -> ParameterPath:
    return ParameterPath(Section.FORCES, field, within=within)


def start_path(field: str) -> ParameterPath:
    return ParameterPath(Section.START, field)


def path_of_key(key: str) -> ParameterPath:
    """The path for a key of `Forces.named`, such as `selection.kept[gland]`."""
    name, trait = split_key(key)
    if name not in NAMED_DOMAINS and name != PAIRED:  # A user's name may hold any character.
        return force_path(key)
    return force_path(*name.split("."))._replace(trait=trait)


def entry_name(name: str, entry: Entry) -> str:
    """The name of an array's entry, such as `start.additive[0,1]`."""
    return f"{name}[{','.join(map(str, entry))}]" if entry else name
