"""A first model of frequency spectra: a history, and a distribution of effects for each class."""

import numpy as np

from ...._errors import unknown_name
from ...._model.data.spectrum import Spectrum, require_variable_sites
from ...spectra.reader import Spectra
from ...tables.cells import plain_name
from .findings import Findings
from .flags import InitFlags
from .forces import FORCES, START
from .toml_writer import CommentedToml, round_significant

_FLAGS = (
    "population_size",
    "neutral",
    "mutation_rate",
    "total_mutation_rate",
    "epochs",
    "distortion",
)
_NEUTRAL = {
    "neutral",
    "syn",
    "synonymous",
    "silent",
    "4",
    "4fold",
    "fourfold",
    "intron",
    "intergenic",
}
_USUAL_SIZE, _USUAL_RATE = 10_000, 1e-8  # They set the units where the user gives no others.
_SPAN = 10  # The sample is this many times N₀ generations from the start. No older step would show.
_NO_RATE = (
    "No --mutation-rate is given, so sizes, times and effects are known only relative to an "
    f"ancestral size that is set to {_USUAL_SIZE:,}."
)
_STRENGTH = -500  # A first guess of the mean 2Ns.


def draft_spectra(file: CommentedToml, found: Findings, flags: InitFlags) -> None:
    """Estimate a stepwise history, and a gamma distribution in each class but the neutral one."""
    flags.require_only(_FLAGS, "frequency spectra")
    read, options = found.dataset.read[0], found.dataset.options
    assert isinstance(read, Spectra)
    if len(read.populations) > 1:
        raise ValueError(
            f"The data are of {', '.join(read.populations)}, and a model is of one population. "
            "Choose it with `populations`."
        )
    samples = {name: own if isinstance(own, list) else [own] for name, own in read.items()}
    for name, own in samples.items():
        require_variable_sites(f"The spectrum {name!r}", own[-1])
    latest = {name: own[-1] for name, own in samples.items()}
    neutral = _neutral_class(file, list(latest), flags)
    counts, rate = _sites_and_rate(latest, flags)
    size, rate = _set_start(file, _theta(latest[neutral]) / counts[neutral], rate, flags)
    end = max(one.time for one in latest.values())
    if end < _guess(size) and "sampled_at" not in options:
        end = options["sampled_at"] = round_significant(_SPAN * _guess(size), 1)
    _set_history(file, size, end, flags)
    file.set(FORCES, "selection", 1, "So that a site's effect is its selection coefficient s.")
    file.set(FORCES, "mutation", rate)
    for name, count in counts.items():
        effects = {"mean": {"free": round_significant(_STRENGTH / 2 / _guess(size), 1)}}
        gamma = {"distribution": "gamma", **effects, "shape": {"free": 0.2}}
        comment = "Fitnesses are 1, 1 + s and 1 + 2s." if name != neutral else ""
        file.set(("lines", name, "loci"), "effects", 0 if name == neutral else gamma, comment)
        file.set(("lines", name, "loci"), "counts", round_significant(count, 7))
    if flags.total_mutation_rate:
        file.comment(START, "Times each class's `counts`, it is the --total-mutation-rate.")
    if flags.distortion:
        file.set(
            ("fit",), "distortion", True, "A free factor for each entry, shared by all classes."
        )
    elif not any(one.folded for one in latest.values()):
        comment = "The share of sites whose ancestral allele is wrong."
        file.set(("fit",), "misidentified", {"free": 0.01}, comment)


def _neutral_class(file: CommentedToml, names: list[str], flags: InitFlags) -> str:
    if flags.neutral is not None and flags.neutral not in names:
        raise unknown_name("class for --neutral:", flags.neutral, names)
    called = [name for name in names if plain_name(name.rpartition("_")[2]) in _NEUTRAL]
    called = [name for name in called if "nonsyn" not in plain_name(name)]
    chosen = [flags.neutral] if flags.neutral else called if names[1:] else names
    if len(chosen) != 1:
        raise ValueError(f"Which of {', '.join(names)} is neutral? Name it with --neutral.")
    if flags.distortion and not names[1:]:
        raise ValueError("--distortion needs a neutral and a selected class. Leave it out.")
    others = ", and the others' effects as gamma distributed" * (len(names) > 1)
    file.comment((), file.report(f"The class {chosen[0]!r} is taken as neutral{others}."))
    return chosen[0]


def _sites_and_rate(
    spectra: dict[str, Spectrum], flags: InitFlags
) -> tuple[dict[str, float], float | None]:
    """Each class's count of sites, and their mutation rate if it is known."""
    totals, rate = flags.total_mutation_rate, flags.mutation_rate
    if not all(0 < x < np.inf for x in [*(totals or {}).values(), 1 if rate is None else rate]):
        raise ValueError("A mutation rate must be a finite number above 0.")
    if totals is None:
        if lacking := [name for name, one in spectra.items() if one.sites is None]:
            raise ValueError(
                f"The number of sites that could have varied is not known: {', '.join(lacking)}. "
                f"Give it as `total_sites` {','.join(f'{name}=...' for name in lacking)}, or as "
                "`total_sites` sum if the first entries count all the sites that do not vary. Or "
                "give each class's --total-mutation-rate."
            )
        return {name: one.sites or 0 for name, one in spectra.items()}, rate
    totals = (
        dict.fromkeys(spectra, totals[""]) if {*totals} == {""} and len(spectra) == 1 else totals
    )
    if totals.keys() != spectra.keys():
        wanted = ",".join(f"{name}=..." for name in spectra)
        raise ValueError(f"Give --total-mutation-rate for each class, as {wanted}.")
    rate = rate or _USUAL_RATE
    return {name: totals[name] / rate for name in spectra}, rate


def _theta(spectrum: Spectrum) -> float:
    """Watterson's estimate, from the entries that are not masked."""
    k, n = np.flatnonzero(~spectrum.masked[1:-1]) + 1, spectrum.copies
    mirrored = spectrum.folded * (2 * k < n) / (n - k)
    return spectrum.variable_sites / (1 / k + mirrored).sum()


def _guess(value: float | dict) -> float:
    return value["free"] if isinstance(value, dict) else value


def _set_start(
    file: CommentedToml, theta: float, rate: float | None, flags: InitFlags
) -> tuple[float | dict, float | dict]:
    """Set N₀ and the mutation rate, of which one is free, from θ per site. Return the two."""
    size = flags.population_size
    if size is not None and rate is not None:
        raise ValueError(
            "The spectra give 4 × N × the mutation rate, so each of the two gives the other. Leave "
            "out --population-size, or the rate."
        )
    if rate is None:
        said = "" if size else _NO_RATE
        size = size or _USUAL_SIZE
        first, mutation = size, {"free": round_significant(theta / 4 / size, 2)}
    else:
        said = "The mutation rate is given, so the ancestral size is estimated."
        first, mutation = {"free": round_significant(theta / 4 / rate, 2)}, rate
    if flags.distortion:  # It takes up any factor, so nothing is left to estimate them from.
        first, mutation = _guess(first), _guess(mutation)
        said = "Distortion stands in for a history. Read the effects as 2Ns, in the derived shares."
    first, mutation = (
        x | {"name": name, "shared": 1} if isinstance(x, dict) else x
        for name, x in (("ancestral_size", first), ("mutation", mutation))
    )
    file.set(
        START, "infinite_sites", True, "The steady flow of new mutations, before generation 0."
    )
    file.set(START, "population_size", first, said and file.report(said))
    file.set(START, "selection", 1)
    file.set(START, "mutation", mutation, "For each site, in each generation.")
    return first, mutation


def _set_history(file: CommentedToml, first: float | dict, end: float, flags: InitFlags) -> None:
    if flags.distortion and flags.epochs:
        raise ValueError("--distortion stands in for a history. Leave out --epochs.")
    steps = 0 if flags.distortion else (flags.epochs or 2) - 1
    if not steps:
        file.set(FORCES, "population_size", first)
        return
    ages = min(0.5 * _guess(first), end / 2) / 4.0 ** np.arange(steps)
    sizes = [{"free": round_significant(2 ** (i + 1) * _guess(first), 2)} for i in range(steps)]
    times = [{"free": end - round_significant(age, 1)} for age in ages]
    said = (
        f"The size has {steps + 1} epochs. Time runs forwards, to the sample in generation {end:g}."
    )
    history = {"steps": [first, *sizes], "at": times}
    file.set(FORCES, "population_size", history, file.report(said))
