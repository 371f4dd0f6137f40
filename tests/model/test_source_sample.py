"""A sample of the source of migrants, in `Observations`."""

import math

import numpy as np
import pytest

from dme_jax import Observations

ONE = {"frequency": [0.1, 0.5], "sample_sizes": 20}
TWO = {"frequency": [[0.1, 0.2], [0.5, 0.6]], "sample_sizes": 20}


def test_a_locus_with_no_sample_has_no_frequency_and_no_copies():
    for frequency, size in (([0.3, np.nan], 40), ([0.3, 0.0], [40, 0])):
        observed = Observations([0, 9], **TWO, source_frequency=frequency, source_sample_size=size)
        np.testing.assert_array_equal(observed.source_frequency, [0.3, np.nan])
        np.testing.assert_array_equal(observed.source_sample_size, [40, 0])


def test_the_table_repeats_the_source_at_each_time():
    observed = Observations([0, 9], **TWO, source_frequency=[0.3, 0.4], source_sample_size=math.inf)
    assert observed.to_dataframe()["source_frequency"].tolist() == [0.3, 0.4, 0.3, 0.4]


@pytest.mark.parametrize(
    ("series", "frequency", "size", "message"),
    [
        (ONE, 0.3, None, "Give both"),
        (ONE, None, 40, "Give both"),
        (ONE, 1.3, 40, "source_frequency is 1.3"),
        (ONE, 0.3, -1, "source_sample_size is -1"),
        (ONE, 0.3, np.nan, "source_sample_size is nan"),
        (ONE, [0.3, 0.4], 40, "the same at all times"),
        (TWO, [0.3, 0.4, 0.5], 40, "is of 2 loci"),
        ({"trait_mean": [1, 2]}, 0.3, 40, "goes with allele counts"),
    ],
)
def test_a_faulty_sample_is_refused(series, frequency, size, message):
    with pytest.raises(ValueError, match=message):
        Observations([0, 9], **series, source_frequency=frequency, source_sample_size=size)
