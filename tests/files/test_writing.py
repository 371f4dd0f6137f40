"""Files are written whole or not at all, and text stays text."""

import openpyxl
import pandas as pd
import pytest

import dme_jax as dme
from dme_jax._files.writing import atomic_write, write_table

NAMES = ["=1+1", "+a", "-b", "@c", "'=d", "$e$", "#f", "# g", 'h "i", j']
FRAME = pd.DataFrame({"line": NAMES, "time": 0, "trait_mean": -1.5})


def test_a_failure_leaves_the_old_file_alone(saved):
    path = saved("old")
    with pytest.raises(RuntimeError), atomic_write(path) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_permissions_and_links_are_as_usual(saved, tmp_path):
    usual = saved("")
    write_table(FRAME, tmp_path / "new.csv")
    assert (tmp_path / "new.csv").stat().st_mode == usual.stat().st_mode
    usual.chmod(0o600)
    (tmp_path / "link.csv").symlink_to(usual)
    write_table(FRAME, tmp_path / "link.csv")
    assert usual.read_text() and usual.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["a.csv", "a.TSV", "a.xlsx"])
def test_names_read_back(tmp_path, name):
    write_table(FRAME.set_index("line"), tmp_path / name)
    lines = dme.read_observations(tmp_path / name)
    assert {name: line.trait_mean[0] for name, line in lines.items()} == dict.fromkeys(NAMES, -1.5)


def test_text_is_never_a_formula(tmp_path, capsys):
    frame = FRAME.rename(columns={"time": "=t"})
    write_table(frame)
    assert capsys.readouterr().out.startswith("line,'=t,trait_mean\n'=1+1,0,-1.5\n'+a,")
    write_table(frame, tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert [sheet[cell].data_type for cell in ("B1", "A2", "C2")] == ["s", "s", "n"]


@pytest.mark.parametrize(("name", "message"), [("a.png", "End a table"), ("no/a.csv", "folder")])
def test_bad_paths(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        write_table(FRAME, tmp_path / name)
