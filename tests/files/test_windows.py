"""What Windows does otherwise, simulated: code pages, line ends, open files, drives and case."""

import io
import ntpath
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli import console, main
from dme_jax._cli.outputs import Outputs
from dme_jax._files.genomic.calls import file as calls
from dme_jax._files.writing import atomic_write

LINES = "times = [0]\nforces.population_size = 9\nstart.frequency = 0.5\n[lines.'β-Łódź']\n"


def open_under(folder):
    links = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
    return [link for link in links if link.startswith(os.path.realpath(folder))]


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="It lists open files as Linux does.")
def test_the_vcf_reader_neither_reopens_nor_removes_an_open_file(vcf, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    clashes = []

    def watched(function):
        return lambda *given, **options: (
            clashes.append([x for x in open_under(scratch) if ".vcf" in x]),
            function(*given, **options),
        )[1]

    monkeypatch.setattr(calls, "_reader", watched(calls._reader))
    monkeypatch.setattr(os, "unlink", watched(os.unlink))
    sites = dme.read_vcf(vcf("a b", ["1 1 . A T GT 0/1 1/1"]), times=[0, 5], sites="1:1")
    assert_allclose(sites.observations.frequency, [0.5, 1])
    assert len(clashes) >= 2 and not any(clashes) and not list(scratch.iterdir())


@pytest.mark.parametrize("code_page", ["cp1252", "cp932"])
def test_redirected_output_is_utf8_with_plain_line_ends(saved, monkeypatch, code_page):
    def output(*words):
        stream = io.TextIOWrapper(io.BytesIO(), encoding=code_page, newline="\r\n")
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", io.StringIO())
        monkeypatch.setattr(sys, "argv", ["dme", *words])
        with pytest.raises(SystemExit, match="0"):
            main.main()
        stream.flush()
        return stream.buffer.getvalue()

    table = output("simulate", str(saved(LINES, "m.toml")), "--observe", "frequency")
    assert b"\r" not in table and list(dme.read_observations(saved(table))) == ["β-Łódź"]
    assert "h²" in output("init", "--help").decode()


def test_no_file_is_opened_in_the_default_encoding(saved, tmp_path):
    saved("line,gen,mean,se\nβ,0,1,0.1\nβ,1,2,0.1\nβ,2,2,0.1\n")
    code = "import warnings; warnings.filterwarnings('error', '', EncodingWarning, 'dme_jax')\n"
    code += "import dme_jax as dme; from dme_jax._cli.main import app\n"
    code += "app(['init', 'data.csv'], standalone_mode=False)\n"
    code += "dme.save(dme.read_model('data.toml', 'data.csv'), 'm.toml'); dme.load('m.toml')"
    flags = ["-X", "warn_default_encoding"]
    child = subprocess.run(
        [sys.executable, *flags, "-c", code],
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
    )
    assert child.returncode == 0 and (tmp_path / "m.toml").exists(), child.stderr
    # lazy_loader reads this one in the default encoding.
    assert Path(dme.__file__).with_suffix(".pyi").read_bytes().isascii()


def test_a_draft_that_cannot_be_removed_does_not_hide_the_failure(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "The file is being used by another process")

    monkeypatch.setattr(Path, "unlink", refuse)
    with pytest.raises(ValueError, match="^The real cause"), atomic_write(tmp_path / "a.csv"):
        raise ValueError("The real cause")


def test_an_input_under_another_name_is_not_overwritten(saved, tmp_path, monkeypatch):
    os.link(data := saved("gen,mean\n0,1\n"), alias := tmp_path / "alias.csv")
    with pytest.raises(ValueError, match="is an input"):
        Outputs(alias).check(data)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ValueError, match="another output"):
        Outputs(tmp_path / "fit.csv", derived=tmp_path / "Fit.csv").check()


def test_init_names_a_design_on_another_drive_in_full(saved, tmp_path, monkeypatch):
    pools = saved("X 1 A 6:4:0:0:0:0 2:8:0:0:0:0\nX 2 A 5:5:0:0:0:0 3:8:0:0:0:0\n", "a.sync")
    design = saved("gen,rep\n0,1\n5,1\n")
    words = ["init", str(pools), "--design", str(design), "-o", str(tmp_path / "m.toml")]
    relpath = ntpath.relpath
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", lambda *_: relpath("D:\\design.csv", "C:\\work"))
        result = CliRunner().invoke(main.app, [*words, "--loci", "2"])
    assert result.exit_code == 0, result.stderr
    assert f'design = "{design.as_posix()}"' in (tmp_path / "m.toml").read_text(encoding="utf-8")


def test_a_suggested_command_suits_the_command_prompt(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    line = console.command_line("fit", "C:\\runs\\a.toml", "my data.csv", "R&D.csv")
    assert line == 'dme fit C:\\runs\\a.toml "my data.csv" "R&D.csv"'
