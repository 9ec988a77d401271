"""The checksum of lossflow itself, which is the same however it was installed."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

# In a checkout these lie beside `src`, and an editable install may leave them there.
PACKAGES_APART = ("data", "flows", "reports", "schemas", "tasks")
# What a wheel holds. Compiled code and an editor's leftovers are no part of it.
SHIPPED_SUFFIXES = (".py", ".typed", ".html", ".css", ".js", ".yaml", ".csv")


def code_checksum() -> str:
    """SHA-256 over the name and content of every file, with line ends as on Unix."""
    checksum = hashlib.sha256()
    for name, path in sorted(package_files().items()):
        content = path.read_bytes().replace(b"\r\n", b"\n")
        checksum.update(f"{name} {hashlib.sha256(content).hexdigest()}\n".encode())
    return checksum.hexdigest()


def package_files() -> dict[str, Path]:
    """By their names in a wheel."""
    files = dict(_files_of("lossflow"))
    for package in PACKAGES_APART:
        files.update(_files_of(f"lossflow.{package}"))
    return files


def _files_of(package: str) -> Iterator[tuple[str, Path]]:
    found = find_spec(package)
    for root in (found and found.submodule_search_locations) or ():
        for folder, inner, names in os.walk(root, followlinks=True):
            inner[:] = [name for name in inner if name != "__pycache__" and not name.startswith(".")]
            for name in names:
                if name.endswith(SHIPPED_SUFFIXES) and not name.startswith("."):
                    path = Path(folder, name)
                    yield "/".join((*package.split("."), *path.relative_to(root).parts)), path
