"""Signatures by OpenSSH's `ssh-keygen -Y`, which also reaches keys in an agent or on a hardware token."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from lossflow.errors import InputError, LossflowError

# A signature that the same key made for something else, such as a git commit, has another namespace.
NAMESPACE = "lossflow"


def is_installed() -> bool:
    return shutil.which("ssh-keygen") is not None


def _ssh_keygen(operation: str, *arguments: str | Path, text: str | None = None) -> subprocess.CompletedProcess[bytes]:
    if not is_installed():
        raise LossflowError("Signatures need OpenSSH's ssh-keygen, which is not on the PATH. Install its client.")
    given = None if text is None else text.encode()
    return subprocess.run(["ssh-keygen", "-Y", operation, *arguments], input=given, capture_output=True, check=False)


@contextmanager
def _as_file(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="lossflow-") as folder:
        path = Path(folder, "text")
        path.write_bytes(text.encode())
        yield path


def sign(statement: str, key: Path) -> str:
    """`key` is a private key, or the public half of one that an agent holds."""
    if not key.is_file():
        raise InputError("there is no such key", "Give an SSH key, such as ~/.ssh/id_ed25519", source=str(key))
    # The statement goes by file, so that the terminal stays free for the passphrase.
    with _as_file(statement) as path:
        result = _ssh_keygen("sign", "-n", NAMESPACE, "-f", key.absolute(), path)
        if result.returncode:
            said = result.stderr.decode(errors="replace").strip().rpartition("\n")[2].removesuffix(".")
            raise InputError(f"ssh-keygen could not sign with this key: {said}", source=str(key))
        return path.with_suffix(".sig").read_text("ascii")


def is_sound(statement: str, signature: str) -> bool:
    """Whether some key signed this statement. Whose key it is takes a list of allowed signers."""
    with _as_file(signature) as path:
        return _ssh_keygen("check-novalidate", "-n", NAMESPACE, "-s", path, text=statement).returncode == 0


def _at(moment: datetime) -> str:
    # Older releases of OpenSSH take local time only.
    return f"-Overify-time={moment.astimezone():%Y%m%d%H%M%S}"


def principals(signature: str, signers: Path, moment: datetime) -> list[str]:
    """The names that a list of allowed signers gave the signature's key at that moment."""
    with _as_file(signature) as path:
        result = _ssh_keygen("find-principals", "-f", signers.absolute(), "-s", path, _at(moment))
    return [] if result.returncode else result.stdout.decode(errors="replace").splitlines()


def is_signed_by(principal: str, statement: str, signature: str, signers: Path, moment: datetime) -> bool:
    with _as_file(signature) as path:
        arguments = ("-n", NAMESPACE, "-f", signers.absolute(), "-I", principal, "-s", path, _at(moment))
        return _ssh_keygen("verify", *arguments, text=statement).returncode == 0
