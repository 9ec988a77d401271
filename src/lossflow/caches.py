"""Where libraries may keep their caches, on a host whose install and home may be read-only.

numba runs what it finds in its cache. So a cache goes only where no other account can have put anything.
"""

# The mathematics imports this module, and must not depend on pathlib.
# ruff: noqa: PTH100, PTH103, PTH110, PTH111, PTH117, PTH118, PTH120

from __future__ import annotations

import atexit
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

OWNER_ONLY = 0o700


def is_writable(folder: str) -> bool:
    """Makes the folder if it is missing."""
    try:
        os.makedirs(folder, OWNER_ONLY, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _above(path: str) -> Iterator[str]:
    while path != (parent := os.path.dirname(path)):
        yield (path := parent)


@cache
def _own_group() -> int | None:
    """Many systems give each account a group of its name, and let that group write its folders."""
    import grp
    import pwd

    with suppress(KeyError):
        group = grp.getgrgid(os.getegid())
        if group.gr_name == pwd.getpwuid(os.geteuid()).pw_name and not group.gr_mem:
            return group.gr_gid
    return None


def _is_guarded(path: str, *, may_be_shared: bool) -> bool:
    """In a shared folder with the sticky bit, such as /tmp, others can add entries but not replace ours."""
    try:
        found = os.lstat(path)
    except FileNotFoundError:
        return True
    except OSError:
        return False
    others_write = stat.S_IWOTH if found.st_gid == _own_group() else stat.S_IWOTH | stat.S_IWGRP
    closed = stat.S_ISLNK(found.st_mode) or not found.st_mode & others_write
    return found.st_uid in (0, os.geteuid()) and (closed or (may_be_shared and bool(found.st_mode & stat.S_ISVTX)))


def _is_private(folder: str) -> bool:
    """Whether only this account and root can change the folder or the way to it. Windows has no such modes."""
    return sys.platform == "win32" or all(
        _is_guarded(path, may_be_shared=False) and all(_is_guarded(step, may_be_shared=True) for step in _above(path))
        for path in (folder, os.path.realpath(folder))
    )


def is_usable(folder: str) -> bool:
    """Whether the folder is private and writable. It is judged again once made, in case another account was quicker."""
    return os.path.isabs(folder) and _is_private(folder) and is_writable(folder) and _is_private(folder)


@cache
def _fallback_root() -> str:
    lasting = os.path.join(tempfile.gettempdir(), "lossflow" if sys.platform == "win32" else f"lossflow-{os.geteuid()}")
    if is_usable(lasting):
        return lasting
    passing = tempfile.mkdtemp(prefix="lossflow-")
    atexit.register(shutil.rmtree, passing, ignore_errors=True)
    return passing


def fallback(library: str) -> str:
    """A folder of this account's among the temporary files. If another has taken its name, one for this process."""
    folder = os.path.join(_fallback_root(), library)
    os.makedirs(folder, OWNER_ONLY, exist_ok=True)
    return folder


def _in_home(library: str) -> str:
    return os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), library)


@cache
def for_numba(source_folder: str, chosen: str) -> str | None:
    """numba's own order of places, less those that are not private. None if no place is left.

    The empty text is numba's word for `__pycache__`, which deserves the same trust as the source beside it.
    """
    if chosen and is_usable(os.path.abspath(chosen)):
        return os.path.abspath(chosen)
    if is_writable(os.path.join(source_folder, "__pycache__")):
        return ""
    if is_usable(_in_home("numba")):
        return _in_home("numba")
    with suppress(OSError):
        if is_usable(folder := fallback("numba")):
            return folder
    return None


def prepare_matplotlib() -> None:
    """Call before importing it. On a read-only home it would complain, and list the fonts anew in every process."""
    if "matplotlib" in sys.modules:
        return
    if chosen := os.environ.get("MPLCONFIGDIR"):
        settings = cached = os.path.abspath(chosen)
    elif sys.platform == "linux":
        settings = os.path.join(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "matplotlib")
        cached = _in_home("matplotlib")
    else:
        return
    if not (is_usable(cached) and os.path.isabs(settings) and is_writable(settings)):
        # Commands that draw nothing come here too, and must work without any folder.
        with suppress(OSError):
            os.environ["MPLCONFIGDIR"] = fallback("matplotlib")


def prefect_home() -> str:
    """Call before importing Prefect. A home that the user named need only be writable: a team may share it."""
    chosen = os.environ.get("PREFECT_HOME")
    home = os.path.expanduser(chosen or "~/.prefect")
    if is_writable(home) if chosen else is_usable(home):
        return os.path.abspath(home)
    # A profile in a read-only home still names the team's server.
    profiles = os.path.join(home, "profiles.toml")
    if os.path.exists(profiles):
        os.environ.setdefault("PREFECT_PROFILES_PATH", profiles)
    os.environ["PREFECT_HOME"] = fallback("prefect")
    return os.environ["PREFECT_HOME"]
