"""The spectra of a fit: their checks, and the entries of each that are used."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._errors import wrong
from ..._model.data.spectrum import (
    Spectrum,
    folding_matrix,
    projection_matrix,
    require_variable_sites,
)
from ..._model.numbers import HostModule
from ..._model.unknowns.free import Value

Spectra = Mapping[str, tuple[Spectrum, ...]]


class SpectrumData(NamedTuple):
    """Each line's spectra, and the two nuisances. `misidentified` holds templates."""

    spectra: Spectra
    misidentified: Mapping[str, Value]
    distortion: bool


def _named(spectra: Spectra) -> list[tuple[str, Spectrum]]:
    """Each spectrum, with the words that tell a user which it is."""
    return [
        (f" of {line!r}" * bool(line) + f" at generation {one.time:g}" * bool(own[1:]), one)
        for line, own in spectra.items()
        for one in own
    ]


def _require_one_design(spectra: Sequence[tuple[str, Spectrum]]) -> None:
    """Raise unless these spectra, of one time, can share the factors of distortion."""
    (name, first), *rest = spectra
    if not rest:
        raise ValueError(
            f"With distortion, the spectrum{name} is the only one of its time, so the factors "
            "would fit it exactly. Give a neutral and a selected spectrum the same `time`."
        )
    for other, one in rest:
        if one.copies != first.copies:
            raise ValueError(
                f"With distortion, spectra share a factor for each entry, but that{name} has "
                f"n = {first.copies} and that{other} n = {one.copies}. Give them one n, with "
                f"project({min(first.copies, one.copies)})."
            )
        if one.folded != first.folded:
            raise ValueError(
                f"With distortion, spectra share a factor for each entry, but of those{name} "
                f"and{other} only one is folded. Use fold() on the other."
            )


def require_fittable(spectra: Spectra, misidentified: Mapping[str, Any], distortion: Any) -> None:
    """Raise unless the spectra go with one another, and with the nuisances."""
    if not isinstance(distortion, bool | np.bool_):
        raise wrong("distortion", distortion, "True or False")
    if not spectra and (distortion or misidentified):
        name = "distortion" if distortion else "misidentified"
        raise ValueError(f"`{name}` is for spectra, but the observations hold none. Leave it out.")
    named = _named(spectra)
    for name, one in named:
        require_variable_sites(f"The spectrum{name}", one)
        if (count := one.blocks or 1) != (first := named[0][1].blocks or 1):
            raise ValueError(
                f"The spectrum{named[0][0]} is in {first} block{'s' * (first > 1)}, and that{name} "
                f"in {count}. Linkage ties them together, so give all a row for each of the same "
                "blocks, even where it is 0."
            )
    for name, one in _named({line: spectra[line] for line in misidentified}):
        if one.folded:
            raise ValueError(
                f"The spectrum{name} is folded, so it does not depend on which allele is "
                "ancestral. Leave out `misidentified`, or give it only for the unfolded lines."
            )
    for time in dict.fromkeys(one.time for _, one in named) if distortion else ():
        _require_one_design([(name, one) for name, one in named if one.time == time])


class Sample(HostModule):
    """How one spectrum was taken from a population.

    Attributes:
        time: Its generation.
        copies: Its n.
        entries: The numbers of copies of the entries that are used.
        readout: A spectrum of the size that is solved for, times this, gives those entries.
    """

    time: float = eqx.field(static=True)
    copies: int = eqx.field(static=True)
    entries: Int[np.ndarray, " entries"]
    readout: Float[np.ndarray, "solved entries"]

    @classmethod
    def of(cls, spectrum: Spectrum, solved_copies: int, *, has_ends: bool) -> "Sample":
        """`has_ends` says whether the model gives the numbers of sites that do not vary."""
        copies, k = spectrum.copies, np.arange(spectrum.copies + 1)
        readout = folding_matrix(copies) if spectrum.folded else np.eye(copies + 1)
        if solved_copies > copies:
            readout = projection_matrix(solved_copies, copies) @ readout
        entries = k[~spectrum.masked & (has_ends | (k % copies > 0))]
        return cls(spectrum.time, copies, entries, readout[:, entries])
