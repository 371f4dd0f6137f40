"""Stores that are in use, full, or on Windows."""

import errno
import io
import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_cli import run
from inference.scans.test_scan_counts import locus, sites
from numpy.testing import assert_allclose
from sweeps.test_stores import FLAT, LEFT, swept

import dme_jax as dme
from dme_jax._batches import storing
from dme_jax._inference.scans import scan
from dme_jax._inference.scans import store as scan_store
from dme_jax._sweeps import members
from dme_jax._sweeps.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::dme_jax.FitWarning")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(members, "_BLOCK", 2)
    monkeypatch.setattr(scan, "_BLOCK", (2, 2))


def scanning(store, **options):
    return dme.fit_each(locus(dme.Free(0.0)), sites(4, p=0.3), store=store, **options)


def sweeping(store, **options):
    return swept(dme.Ramp(*FLAT), store, **options)


def assert_whole(result):
    if isinstance(result, pd.DataFrame):
        pd.testing.assert_frame_equal(result, scanning(None))
    else:
        assert_allclose(result.heterozygosity[:, 1], LEFT, rtol=1e-5)


either = pytest.mark.parametrize("work", [scanning, sweeping])


@either
def test_a_second_run_is_told_that_the_store_is_in_use(work, tmp_path, monkeypatch):
    store, refused = tmp_path / "kept", []

    def second(*_):
        with pytest.raises(ValueError, match="is in use by another") as refusal:
            work(store)
        refused.append(refusal)

    # The second starts just as the first is making the store, and again after each block.
    owner, name = (scan_store, "_own_seed") if work is scanning else (Store, "_create")
    making = getattr(owner, name)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *given: second() or making(*given))
        assert_whole(work(store, progress=second))
    assert len(refused) == 3 and not list(tmp_path.rglob("*.lock"))
    assert_whole(work(store))


def test_another_process_holds_a_store_only_while_it_lives(tmp_path):
    code = (
        "import pathlib, sys; from dme_jax._batches.storing import exclusive_lock\n"
        "with exclusive_lock(path := pathlib.Path(sys.argv[1]), path / '.lock', 'scan'):\n"
        "    print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            scanning(tmp_path)
        holder.kill()
    assert (tmp_path / ".lock").exists()
    assert_whole(scanning(tmp_path))


def fill_disk(patch):
    opening = io.open

    def full(file, mode="r", *more, **options):
        opened = opening(file, mode, *more, **options)
        if set(mode) & set("wx"):
            opened.close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opened

    patch.setattr(io, "open", full)


@either
def test_a_run_resumes_after_the_disk_was_full(work, tmp_path, monkeypatch):
    store, done = tmp_path / "kept", []
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*Make room"):
        fill_disk(patch)
        work(store)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Make room.*will resume"):
        work(store, progress=lambda *_: fill_disk(patch))
    assert_whole(work(store, progress=lambda count, _: done.append(count)))
    assert done == [4] and not list(tmp_path.rglob("*.part"))


def test_the_command_line_gives_one_line_for_a_full_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.sync").write_text("2L\t1\tA\t30:20:0:0:0:0\t25:25:0:0:0:0\n")
    run("init a.sync --times 0,10 --per-site --population-size 300")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)
    last = run("fit a.toml a.sync --each --store kept", 1).stderr.splitlines()[-1]
    assert last.startswith("Error: The store kept cannot be written") and "will resume" in last


@pytest.fixture
def windows(monkeypatch):
    """Its locks, and its refusal to replace a folder, or to replace or remove an open file."""
    fcntl = pytest.importorskip("fcntl")
    if not Path("/proc/self/fd").exists():
        pytest.skip("It needs Linux's list of open files.")

    def locking(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    def strict(function):
        def checked(*paths, **options):
            held = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
            if os.path.isdir(paths[-1]) or held & set(map(os.path.realpath, paths)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **options)

        return checked

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(storing, "sys", types.SimpleNamespace(platform="win32"))
    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, strict(getattr(os, name)))


@either
def test_an_empty_folder_becomes_a_store_on_windows(work, tmp_path, windows):
    (store := tmp_path / "sélection β").mkdir()

    def second(*_):
        with pytest.raises(ValueError, match="in use"):
            work(store)

    assert_whole(work(store, progress=second))
    assert not list(tmp_path.rglob("*.lock"))
    if work is scanning:
        block = store / "sites-0.npz"
        block.write_bytes(block.read_bytes()[:100])
    assert_whole(work(store))


@either
def test_a_file_system_without_locks_still_serves(work, tmp_path, monkeypatch):
    def lacking(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lacking)
    assert_whole(work(tmp_path / "kept"))
