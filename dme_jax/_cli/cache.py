"""The folder in which JAX keeps compiled programs between runs."""

import os
import re
import stat
import sys
from pathlib import Path

import jax

# How JAX's warning of an entry that it cannot read begins. It names the program, but not the file.
UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)': "


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]


def choose_cache() -> list[str]:
    """Give JAX a folder that is safe, or none. The result is a note, if one was refused.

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
        danger = _danger(folder.stat())
    except (OSError, RuntimeError):  # With nowhere to keep programs, do without.
        jax.config.update("jax_compilation_cache_dir", None)
        return []
    jax.config.update("jax_compilation_cache_dir", None if danger else str(folder))
    note = (
        f"The cache of compiled programs in {folder} is not used, as {danger}. To start sooner, "
        "set JAX_COMPILATION_CACHE_DIR to a new folder of your own."
    )
    return [note] if danger else []


def _danger(status: os.stat_result) -> str:
    """How others could change a folder, if they can."""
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
    """Many systems give each user a group of the same name, and let it write to new folders."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(status.st_gid), pwd.getpwuid(status.st_uid).pw_name
    except KeyError:
        return False
    return {group.gr_name, *group.gr_mem} == {user}


def discard_unreadable(warning: object) -> bool:
    """Whether this is JAX's warning of a damaged entry, and that program's entries are now gone.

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
