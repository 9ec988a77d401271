"""Keeps passwords out of logs, the store, reports and Prefect's records.

A URL is masked where it enters, and only the masked form travels. The real one stays in this process.
"""

from __future__ import annotations

import os
import re
from urllib.parse import unquote

from lossflow.errors import InputError

MASK = "***"
_SECRET = re.compile(
    r"^(?P<user>[\w+.-]+://[^:/]*:)(?P<password>.*)(?=@[^@]*$)"
    r"|(?P<key>[?&;][\w-]*(?:password|passwd|pwd|secret|token|key|sig|signature|odbc_connect)=)(?P<value>[^&;]*)",
    re.IGNORECASE,
)
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_real_urls: dict[str, str] = {}
_secrets: set[str] = set()


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+://", location) is not None


def masked(location: str) -> str:
    """Mask a URL's password and keys. A `${VARIABLE}` is no secret, and stays."""

    def mask(match: re.Match[str]) -> str:
        secret = match["password"] or match["value"] or ""
        if not secret or secret == MASK or _VARIABLE.fullmatch(secret):
            return match[0]
        _secrets.update((secret, unquote(secret)))
        return f"{match['user'] or match['key']}{MASK}"

    shown = _SECRET.sub(mask, location) if is_url(location) else location
    if shown != location:
        _real_urls[shown] = location
    return shown


def revealed(location: str) -> str:
    """The URL to connect to, with `${VARIABLE}` taken from the environment."""

    def expand(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"the environment variable {match[1]} is not set", source=location)
        _secrets.add(os.environ[match[1]])
        return os.environ[match[1]]

    return _VARIABLE.sub(expand, _real_urls.get(location, location))


def scrubbed(text: str) -> str:
    """Another library's message without any secret seen so far."""
    for secret in sorted(filter(None, _secrets), key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text
