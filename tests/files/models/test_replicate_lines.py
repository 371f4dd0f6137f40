"""A line's table in a model file serves each of that line's replicates."""

import pytest

import dme_jax as dme
from dme_jax._inference.specification import specify

DATA = "line,rep,gen,freq,census\n" + "".join(
    f"{line},{rep},{time},0.5,{size + rep}\n"
    for line, size in (("large", 100), ("small", 10))
    for rep in (0, 1)
    for time in (0, 5)
)
MODEL = """
data.combine = "separate"
start.frequency = 0.5
forces.population_size = 50
[lines.large]
forces.selection = { free = 0.1 }
[lines.small]
forces.selection = -0.2
"""
BRANCH = 'start = { line = "large", at = 0 }\n'
COLUMN = MODEL.replace("50", '{ column = "census" }')


@pytest.fixture
def paired(saved):
    def pair(model, data=DATA):
        series = dme.read_observations(saved(data), combine="separate")
        return specify(dme.read_model(saved(model, "model.toml"), saved(data)), series).models

    return pair


@pytest.mark.parametrize("text", [MODEL, COLUMN], ids=["numbers", "column"])
def test_replicates_share_their_line(paired, text):
    models = paired(text)
    assert list(models) == ["large/0", "large/1", "small/0", "small/1"]
    assert models["large/0"].forces.selection is models["large/1"].forces.selection
    assert models["small/1"].forces.selection == -0.2
    own = paired(text + '[lines."small/1"]\nforces.selection = 0.3\n')
    assert [own[f"small/{i}"].forces.selection for i in (0, 1)] == [-0.2, 0.3]
    branched = paired(text + BRANCH)
    assert [branched[f"small/{i}"].start.line for i in (0, 1)] == ["large/0", "large/1"]


def test_each_replicate_takes_its_own_rows_of_a_column(paired, saved):
    sizes = [float(model.forces.population_size(0)) for model in paired(COLUMN).values()]
    assert sizes == [100, 101, 10, 11]
    saved("line,gen,census\nlarge,0,70\nsmall,0,7\n", "sizes.csv")
    models = paired(COLUMN.replace('"census"', '"census", file = "sizes.csv"'))
    assert [float(model.forces.population_size(0)) for model in models.values()] == [70, 70, 7, 7]


@pytest.mark.parametrize("text", [MODEL, COLUMN], ids=["numbers", "column"])
def test_what_does_not_pair_is_refused(paired, text):
    with pytest.raises(ValueError, match="'small/2' branches from 'large', which stands for"):
        paired(text + BRANCH, DATA.replace("small,1", "small,2"))
    with pytest.raises(ValueError, match="same names|no rows for the line 'small'"):
        paired(text, DATA.replace("small", "smaller"))
