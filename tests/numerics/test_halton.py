"""The Halton sequence, against SciPy's."""

import numpy as np
import pytest
from scipy.stats import qmc

from dme_jax._numerics.halton import halton


@pytest.mark.parametrize(("count", "dimensions"), [(1, 1), (16, 3), (24, 30)])
def test_it_is_scipys_without_the_origin(count, dimensions):
    expected = qmc.Halton(dimensions, scramble=False).random(count + 1)[1:]
    np.testing.assert_allclose(halton(count, dimensions), expected, rtol=1e-14)
