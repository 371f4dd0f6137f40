"""Frequency spectra of unlinked sites, drawn about their expectations."""

import numpy as np

from .._methods.registry import METHODS
from .._model.data.spectrum import Spectrum
from .._model.model import Model
from .._model.starts import InfiniteSites
from .._prediction.spectra import solve_spectra, without_ends
from .interface import Times


def draw_spectra(
    model: Model, times: Times, copies: int, rng: np.random.Generator
) -> Spectrum | list[Spectrum]:
    """A spectrum at each time, each of sites of its own. For one time it is not in a list."""
    if model.forces.feeds_back or model.is_stabilizing or model.forces.is_random:
        raise ValueError(
            "`spectrum` draws independent sites, but stabilising selection, selection on "
            "individuals and random forces tie them together. Use `per_locus` and `sample_size`."
        )
    expected = np.asarray(solve_spectra(METHODS["diffusion"], model, times, copies))
    if isinstance(model.start, InfiniteSites):
        counts = without_ends(rng.poisson(expected))  # pyright: ignore[reportArgumentType]
    else:
        sites = round(float(np.sum(model.loci.counts)))
        counts = rng.multinomial(sites, expected / expected.sum(axis=1, keepdims=True))
    spectra = [Spectrum(row, time) for row, time in zip(counts, times, strict=True)]
    return spectra if len(spectra) > 1 else spectra[0]
