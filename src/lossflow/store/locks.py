"""Waiting for the workspace's locks as a user who may read their files but not write them.

`filelock` opens a lock's file for writing. The system's lock behind it can be shared through a file opened to read.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

POLL_SECONDS = 0.01


@contextmanager
def shared_lock(path: Path, seconds: float) -> Iterator[None]:
    """Wait for whoever holds the `FileLock` at `path`, and keep the next one out.

    It does nothing on Windows, or if the file cannot be read. DuckDB's own lock still guards the store then.
    """
    with ExitStack() as stack:
        with suppress(FileNotFoundError, PermissionError):
            file = stack.enter_context(path.open("rb"))
            deadline = time.monotonic() + seconds
            while not _try_to_share(file.fileno()):
                if time.monotonic() >= deadline:
                    raise Timeout(str(path))
                time.sleep(POLL_SECONDS)
        yield


def _try_to_share(descriptor: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True


def is_held(path: Path) -> bool:
    """Whether a process holds the `FileLock` at `path`. Asking creates no file."""
    try:
        with FileLock(path, timeout=0) if sys.platform == "win32" and path.exists() else shared_lock(path, 0):
            return False
    except Timeout:
        return True
