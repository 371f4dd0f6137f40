"""JAX's persistent compilation cache."""

import os
import re
import stat
import sys
from pathlib import Path

import jax

from .._numerics.traces import keep_traces_in

# How JAX's warning of an entry that it cannot read begins. It names the program, but not the file.
UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)': "


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]


def choose_cache() -> list[str]:
    """Point JAX's cache at a safe folder, or switch it off. Return a note if one was refused.

    Whoever can write there decides what a program computes.
    """
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    given = _folder()
    if given is not None and (not given or "://" in given):  # It is off, or not on this computer.
        return []
    try:
        home = given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dme-jax")
        folder = Path(home).resolve()  # A link could be moved once it has been checked.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        danger = _why_unsafe(folder.stat())
    except (OSError, RuntimeError):  # With nowhere to keep programs, do without.
        jax.config.update("jax_compilation_cache_dir", None)
        return []
    jax.config.update("jax_compilation_cache_dir", None if danger else str(folder))
    note = (
        f"The cache of compiled programs in {folder} is not used, as {danger}. To start sooner, "
        "set JAX_COMPILATION_CACHE_DIR to a new folder of your own."
    )
    return [note] if danger else []


def keep_traces() -> None:
    """Keep traced programs beside the compiled ones, if `choose_cache` has checked that folder."""
    folder = _folder()
    is_on = jax.config.jax_enable_compilation_cache  # pyright: ignore[reportAttributeAccessIssue]
    keep_traces_in(folder if is_on and folder and "://" not in folder else None)
    # A program need not record the lines of Python that made each of its operations.
    jax.config.update("jax_traceback_in_locations_limit", 0)


def _why_unsafe(status: os.stat_result) -> str:
    """Why other users could write to a folder, or "" if they cannot."""
    if sys.platform == "win32":  # It reports every folder as open to all, and no owner.
        return ""
    if status.st_uid != os.geteuid():
        return "another user owns that folder"
    if status.st_mode & stat.S_IWOTH:
        return "anyone may write to that folder"
    if status.st_mode & stat.S_IWGRP and not _is_own_group(status):
        return "its group may write to that folder"
    return ""


def _is_own_group(status: os.stat_result) -> bool:
    """Whether the folder's group is the user's private group, as many systems arrange."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(status.st_gid), pwd.getpwuid(status.st_uid).pw_name
    except KeyError:
        return False
    return {group.gr_name, *group.gr_mem} == {user}


def discard_unreadable(warning: object) -> bool:
    """If `warning` is JAX's about a damaged cache entry, delete that entry and return True.

    JAX goes on to compile the program, and would never overwrite the entry.
    """
    found, folder = re.match(UNREADABLE, str(warning)), _folder()
    if not (found and folder):
        return False
    entry = re.compile(re.escape(found[1]) + "-[0-9a-f]+-(cache|atime)")
    try:
        for name in filter(entry.fullmatch, os.listdir(folder)):
            Path(folder, name).unlink(missing_ok=True)
    except OSError:
        return False
    return True
