import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import hypergeom

import dme_jax as dme
from dme_jax._model.data.spectrum import misidentify, projection_matrix

NAN = np.nan
COUNTS = [900, 40, 21, 11, 9, 7, 30]


def test_a_projection_is_the_mean_over_every_subsample():
    expected = np.zeros(5)
    subsamples = list(itertools.combinations(range(6), 4))
    for (k, sites), subsample in itertools.product(enumerate(COUNTS), subsamples):
        expected[sum(copy < k for copy in subsample)] += sites / len(subsamples)
    projected = dme.Spectrum(COUNTS, time=7, sites=2000).project(4)
    np.testing.assert_allclose(projected.counts, expected)
    assert (projected.time, projected.sites, projected.copies) == (7, 2000, 4)


def test_a_large_projection_is_hypergeometric():
    k = np.array([0, 1, 700, 1999, 2000])
    expected = hypergeom.pmf(np.arange(41), 2000, k[:, None], 40)
    np.testing.assert_allclose(projection_matrix(2000, 40)[k], expected, rtol=1e-9, atol=1e-300)


def test_folding_adds_the_two_halves_and_counts_the_middle_once():
    np.testing.assert_equal(dme.Spectrum(COUNTS).fold().counts, [930, 47, 30, 11, NAN, NAN, NAN])
    odd = dme.Spectrum([NAN, 5, 3, 2, 1, 8]).fold()
    np.testing.assert_equal(odd.counts, [NAN, 6, 5, NAN, NAN, NAN])
    np.testing.assert_equal(odd.fold().counts, odd.counts)


@pytest.mark.parametrize("copies", [3, 4, 6])
def test_folding_and_projecting_commute_in_each_block(copies):
    spectrum = dme.Spectrum([COUNTS, COUNTS[::-1], np.ones(7)]).mask(0, 6)
    first, second = spectrum.fold().project(copies), spectrum.project(copies).fold()
    np.testing.assert_allclose(first.counts, second.counts)
    assert first.folded and first.blocks == 3 and not first.masked[1]


def test_a_masked_entry_masks_those_that_it_would_add_to():
    spectrum = dme.Spectrum(np.ma.masked_array(COUNTS, [0, 1, 0, 0, 0, 0, 0]))
    assert spectrum.variable_sites == 48
    assert spectrum.project(4).masked.tolist() == [True, True, False, False, False]
    assert np.flatnonzero(~spectrum.mask(4).fold().masked).tolist() == [0, 3]


def test_misidentified_sites_move_to_the_mirrored_entry():
    np.testing.assert_allclose(misidentify(np.array([0, 10, 4, 0, 0]), 0.1), [0, 9, 4, 1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dme.Spectrum([5, -1, 2, 0]), "with 1 copies is -1, but a count cannot be neg"),
        (lambda: dme.Spectrum([[5, 1, 2], [1, 1, np.inf]]), "2 copies is inf in block 1"),
        (lambda: dme.Spectrum([5, 1]), r"shape \(2,\)"),
        (lambda: dme.Spectrum([9, 5, 3, 2], folded=True), "have sites above 1 of 3"),
        (lambda: dme.Spectrum([[5, NAN, 2], [1, 1, 1]]), "NaN in only some blocks"),
        (lambda: dme.Spectrum(COUNTS, time=-1), "time is -1"),
        (lambda: dme.Spectrum(COUNTS, sites=50), "sites is 50, but 88 sites vary"),
        (lambda: dme.Spectrum(COUNTS).project(8), "only make the sample smaller"),
        (lambda: dme.Spectrum(COUNTS).mask(7), "from 0 to 6"),
        (lambda: dme.Spectrum([9, 0, 0, 4]).plot(), "no variable sites"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_plot_sets_the_variable_sites_beside_the_neutral_spectrum():
    figure = dme.Spectrum([NAN, 6, 3, 2, 50]).fold().plot()
    observed, neutral = figure.axes[0].lines
    np.testing.assert_allclose(observed.get_xydata(), [[1, 8], [2, 3]])
    np.testing.assert_allclose(neutral.get_xydata(), [[1, 8], [2, 3]])
    plt.close(figure)
