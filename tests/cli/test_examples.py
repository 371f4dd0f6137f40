"""The simulated examples give back what they were simulated with."""

import io

import pandas as pd
import pytest
from typer.testing import CliRunner

from dme_jax._cli.main import app

TRUTHS = {
    "fossil": {"optimum": 2, "stabilizing": 0.3, "population_size": 250},
    "ancient": {"selection": 0.025},
}


@pytest.mark.parametrize("name", TRUTHS)
def test_intervals_hold_the_truth(name, tmp_path):
    result = CliRunner().invoke(app, ["example", name, "--directory", str(tmp_path)])
    assert result.exit_code == 0 and "Simulated" in result.stderr and "Warning" not in result.stderr
    table = pd.read_csv(io.StringIO(result.stdout), index_col=0)
    for parameter, truth in TRUTHS[name].items():
        assert 0 < table.lower[parameter] < truth < table.upper[parameter] < 3 * truth
