"""Reading spectra from files of any format."""

import collections
import itertools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._errors import unknown_name
from ..._model.data.spectrum import Spectrum
from ..._plots.notebook import as_html
from ..._progress import show_progress
from ..genomic.calls.file import is_vcf
from ..options.of_spectra import SpectrumOptions
from ..options.registry import check_option, option_group, require_known
from ..tables.cells import to_number
from ..tables.table import name_of
from ..text import detect_encoding, error_context, first_bytes
from ..writing import is_same_file
from .keys import ByKey, Key, class_by_value
from .programs import detect_program, read_dadi, read_polydfe
from .table import read_table
from .vcf import count_spectra

FORMATS = ("dadi", "polydfe", "spectra-table", "spectra-vcf")

_LISTED = 12
# An empty upper half is no chance if the entry just below it has this many sites.
_SURELY_FOLDED = 5


class Spectra(dict[str, Any]):
    """Spectra by name, with a list for a name that has several times. Printing it sums them up.

    Attributes:
        notes: What was chosen or left out in reading them.
        populations: The populations that they are of, if the file names any.
    """

    notes: tuple[str, ...] = ()
    populations: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [
            f"Spectrum {name!r}: {_describe(one)}."
            for name, own in self.items()
            for one in (own if isinstance(own, list) else [own])
        ]
        more = [f"And {len(lines) - _LISTED:,} more spectra."] if lines[_LISTED:] else []
        return "\n".join([*self.notes, *lines[:_LISTED], *more])

    def _repr_html_(self) -> str:
        return as_html(*str(self).split("\n"))


def masked_entries(spectrum: Spectrum) -> Int[np.ndarray, " masked"]:
    """The numbers of copies that are left out, among those that a variable site could have."""
    end = spectrum.copies // 2 + 1 if spectrum.folded else -1
    return np.flatnonzero(spectrum.masked[1:end]) + 1


def _describe(spectrum: Spectrum) -> str:
    masked = masked_entries(spectrum)
    parts = [
        f"{spectrum.variable_sites:,.0f} variable sites"
        + (f" of {spectrum.sites:,.0f}" if spectrum.sites else ""),
        f"{spectrum.copies:,} gene copies",
        "folded" if spectrum.folded else "unfolded",
        f"{spectrum.blocks:,} blocks" if spectrum.blocks else "",
        f"{masked.size:,} masked {'entry' if masked.size == 1 else 'entries'}" * bool(masked.size),
        f"in generation {spectrum.time:g}" * bool(spectrum.time),
    ]
    return ", ".join(filter(None, parts))


def read_spectra(path: Any, **options: Any) -> Spectra:
    """Site frequency spectra, from a dadi or polyDFE file or a table, or counted from a VCF file.

    Args:
        path: The file, or a DataFrame. A list gives several: a file for each class of sites, or a
            VCF file for each chromosome.
        **options: The manual lists all under "Files of spectra". The main ones are:

            - `classes`, `populations`: those to keep. A mapping renames classes, or adds them up.
            - `total_sites`: for each class, the number of sites that could have varied.
            - `project`, `folded`, `mask`: as `Spectrum.project`, `fold` and `mask`.
            - `sampled_at`: the model's generation in which the last sample was taken.
            - `class_by`, `regions`, `ancestral`, `block_size`, `design`: for a VCF file.

    Returns:
        A dictionary of `Spectrum` by class, which prints what was read and left out. With several
        populations a name is like "YRI_missense". With several times it has a list of spectra.
    """
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(path, list | tuple) and path:
        more = check_option("more_files", options.get("more_files", ()))
        path, options["more_files"] = path[0], [*path[1:], *more]
    with error_context(name_of(path)), show_progress("Reading"):
        format = spectra_format(path, options.pop("format", None))
        require_known(options, format)
        given, notes, lengths = option_group(SpectrumOptions, options), list[str](), None
        paths = [path, *given.more_files]
        for first, second in itertools.combinations(filter(name_of, paths), 2):
            if is_same_file(first, second):
                raise ValueError(f"{second} is given twice. List each file once.")
        if given.project is not None and given.project < 2:
            raise ValueError(f"project is {given.project}. Give 2 gene copies or more.")
        if format == "spectra-vcf":
            spectra, lengths = count_spectra(paths, options, notes)
        else:
            spectra = _read_saved(paths, format, options, notes)
            spectra = _choose_populations(spectra, given.populations)
            spectra = _detect_folding(spectra, given.folded, notes)
            spectra = _choose_classes(spectra, given.classes, notes)
        spectra = _with_sites(spectra, given.total_sites, lengths)
        last = max(key.time or 0 for key in spectra)
        shift = 0 if given.sampled_at is None else given.sampled_at - last
        if given.sampled_at is not None and min(key.time or 0 for key in spectra) + shift < 0:
            raise ValueError(
                f"sampled_at is {given.sampled_at:g}, which puts a sample before generation 0."
            )
        return _by_name({k: _adjust(k, one, given, shift) for k, one in spectra.items()}, notes)


def spectra_format(path: Any, given: Any = None) -> str:
    """The format of a file that is known to hold spectra."""
    if given is not None:
        format = check_option("format", str(given).lower())
        format = f"spectra-{format}" if format in ("table", "vcf") else format
        if format not in FORMATS:
            raise unknown_name("format of spectra", format, FORMATS)
        return format
    if hasattr(path, "itertuples"):
        return "spectra-table"
    return "spectra-vcf" if is_vcf(first_bytes(path)) else program_of(path) or "spectra-table"


def program_of(path: Any) -> str | None:
    """The program whose own format for spectra a file has, if any."""
    start = first_bytes(path, 2**20)
    text = start.decode(detect_encoding(start) or "latin-1", errors="replace").replace("\r", "\n")
    is_dadi = os.fspath(path).lower().removesuffix(".gz").endswith(".fs")
    return detect_program(text) or ("dadi" if is_dadi else None)


def _read_saved(paths: list, format: str, options: dict[str, Any], notes: list[str]) -> ByKey:
    spectra: ByKey = {}
    blocks: dict[str, int] = {}
    for i, path in enumerate(paths):
        with error_context(name_of(path) if i else ""):
            if format == "spectra-table":
                own = read_table(path, options, notes, blocks)
            else:
                own = (read_dadi if format == "dadi" else read_polydfe)(path, notes)
            for key in own.keys() & spectra.keys():
                raise ValueError(f"An earlier file has the class {key.site_class} too. Rename one.")
        spectra |= own
    return spectra


def _choose_populations(spectra: ByKey, wanted: tuple[str, ...]) -> ByKey:
    known = dict.fromkeys(key.population for key in spectra if key.population)
    for name in (name for name in wanted if name not in known):
        if not known:
            raise ValueError("The file names no populations. Leave out `populations`.")
        raise unknown_name("population", name, known)
    return {key: one for key, one in spectra.items() if not wanted or key.population in wanted}


def _detect_folding(spectra: ByKey, folded: bool | None, notes: list[str]) -> ByKey:
    """Mark as folded the spectra that were saved with zeros above n/2, as fastDFE saves them."""
    if folded is False and any(one.folded for one in spectra.values()):
        raise ValueError("folded is false, but the file's spectra are folded. Leave it out.")
    if folded is not None or any(one.folded for one in spectra.values()):
        return spectra
    halves = [np.split(x.total, [x.copies // 2 + 1]) for x in spectra.values()]
    if any((upper > 0).any() or upper.size < 2 for _, upper in halves):
        return spectra
    # The upper half of an unfolded spectrum may be masked, for doubt of the ancestral allele.
    is_masked = any(np.isnan(upper[:-1]).any() for _, upper in halves)
    if is_masked or not any(lower[-1] >= _SURELY_FOLDED for lower, _ in halves):
        raise ValueError(
            "No site has more than half of the copies, so the spectra may be folded. Set `folded` "
            "to true if they count the minor allele, or to false."
        )
    notes.append("No site has more than half of the copies, so the spectra are read as folded.")
    return {key: Spectrum(x.counts, folded=True, sites=x.sites) for key, x in spectra.items()}


def _choose_classes(spectra: ByKey, classes: dict[str, str] | None, notes: list[str]) -> ByKey:
    if classes is None:
        return spectra
    known, chosen = dict.fromkeys(key.site_class for key in spectra), collections.defaultdict(list)
    listed = class_by_value(classes)
    for old, name in listed.items():
        if old not in known:
            raise unknown_name("class", old, known)
        for key in (key for key in spectra if key.site_class == old):
            chosen[key._replace(site_class=name)].append(spectra[key])
    if unused := [name for name in known if name not in listed]:
        notes.append(f"Classes not used: {', '.join(unused)}.")
    return {key: _add_up(key.site_class, parts) for key, parts in chosen.items()}


def _add_up(name: str, parts: list[Spectrum]) -> Spectrum:
    if len({(part.counts.shape, part.folded) for part in parts}) > 1:
        raise ValueError(f"The parts of {name} differ in their copies, blocks or folding.")
    sites = [part.sites or 0 for part in parts]
    counts = np.sum([part.counts for part in parts], axis=0)
    return Spectrum(counts, folded=parts[0].folded, sites=sum(sites) if all(sites) else None)


def _with_sites(
    spectra: ByKey, given: dict[str, str] | None, lengths: Mapping[str, float] | None
) -> ByKey:
    """The spectra with the user's numbers of sites. `lengths` are those of the classes' regions."""
    if given is None:
        return spectra
    classes, spectra = dict.fromkeys(key.site_class for key in spectra), dict(spectra)
    if len(given) == 1 and (only := next(iter(given))) == given[only]:
        if only != "sum" and len(classes) > 1:
            raise ValueError(
                f"total_sites is {only}, but there are {len(classes)} classes. Give each its own, "
                f"as {','.join(f'{name}=...' for name in classes)}."
            )
        given = dict.fromkeys(classes, only)
    for name in (name for name in given if name not in classes):
        raise unknown_name("class in total_sites:", name, classes)
    for key, one in spectra.items():
        if (text := given.get(key.site_class)) is not None:
            with error_context(f"total_sites of {key.site_class}"):
                sites = _sum_sites(key, one, lengths) if text == "sum" else to_number(text)
                if sites is None:
                    raise ValueError(f"It is {text!r}. Give a number, or sum.")
                spectra[key] = Spectrum(one.counts, folded=one.folded, sites=sites)
    return spectra


def _sum_sites(key: Key, spectrum: Spectrum, lengths: Mapping[str, float] | None) -> float:
    if lengths is not None:
        return lengths[key.site_class]
    if not spectrum.total[0] > 0:
        raise ValueError(
            "The sites that do not vary are not counted here, so there is no sum. Give a number."
        )
    return float(np.nansum(spectrum.total))


def _adjust(key: Key, spectrum: Spectrum, given: SpectrumOptions, shift: float) -> Spectrum:
    with error_context(key.site_class):
        spectrum = spectrum.fold() if given.folded else spectrum
        if given.project not in (None, spectrum.copies):
            spectrum = spectrum.project(given.project or 0)
        if not all(map(str.isdecimal, given.mask)):
            raise ValueError(f"mask is {','.join(given.mask)}. List whole numbers of copies.")
        return spectrum.mask(*map(int, given.mask)).at((key.time or 0) + shift)


def _by_name(spectra: ByKey, notes: list[str]) -> Spectra:
    populations = tuple(dict.fromkeys(key.population for key in spectra if key.population))
    named = collections.defaultdict[str, list[Spectrum]](list)
    for key, spectrum in sorted(spectra.items(), key=lambda item: item[0].time or 0):
        named[f"{key.population}_" * (len(populations) > 1) + key.site_class].append(spectrum)
    result = Spectra({name: own if own[1:] else own[0] for name, own in named.items()})
    result.notes, result.populations = tuple(dict.fromkeys(notes)), populations
    return result
