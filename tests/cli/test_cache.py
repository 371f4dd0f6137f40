"""The command line's cache of compiled programs: whose folder it trusts, and damaged entries."""

import os
import sys
import types

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from dme_jax._cli.console import command_context

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Folders have no modes there.")
SETTINGS = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


@pytest.fixture(params=["default", "given"])
def folder(request, tmp_path, monkeypatch):
    before = {name: getattr(jax.config, name) for name in SETTINGS}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (path := tmp_path / "dme-jax").mkdir(mode=0o700)
    jax.config.update(SETTINGS[0], str(path) if request.param == "given" else None)
    yield path
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def command(name="doubled"):
    """As a new process would, it finds a program in the cache or else compiles it."""

    def function(x):
        return 2 * x

    function.__name__ = name
    compilation_cache.reset_cache()
    with command_context():
        jax.config.update(SETTINGS[1], 0)
        assert jax.jit(function)(np.float64(21)) == 42


def test_a_folder_of_ones_own_is_used_quietly(folder, capsys):
    folder.chmod(0o755)
    command()
    assert list(folder.iterdir()) and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("mode", "stranger", "cause"),
    [
        (0o777, 0, "anyone may write"),
        (0o1777, 0, "anyone may write"),
        (0o770, 0, "its group may write"),
        (0o700, 1, "another user owns"),
    ],
)
def test_a_folder_that_others_can_change_is_not_used(
    folder, mode, stranger, cause, capsys, monkeypatch
):
    folder.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + stranger)
    monkeypatch.setattr("grp.getgrgid", lambda _: types.SimpleNamespace(gr_name="lab", gr_mem=[]))
    command()
    note = capsys.readouterr().err
    assert not list(folder.iterdir()) and f"{folder} is not used, as {cause}" in note


def test_a_group_of_one_is_no_danger(folder, monkeypatch):
    folder.chmod(0o775)
    monkeypatch.setattr("grp.getgrgid", lambda _: types.SimpleNamespace(gr_name="me", gr_mem=[]))
    monkeypatch.setattr("pwd.getpwuid", lambda _: types.SimpleNamespace(pw_name="me"))
    command()
    assert list(folder.iterdir())


@pytest.mark.parametrize("kept", [0, 100])
def test_a_truncated_entry_is_replaced(folder, kept, capsys):
    command()
    (entry,) = folder.iterdir()
    command("other")
    (folder / "jit_doubled-notes.txt").touch()
    entry.write_bytes(entry.read_bytes()[:kept])
    command()
    assert entry.stat().st_size > kept and len(list(folder.iterdir())) == 3
    mended = entry.stat().st_mtime_ns
    command()
    assert entry.stat().st_mtime_ns == mended and not capsys.readouterr().err
