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


def masked_webhook(url: str) -> str:
    """Chat services put the secret in the path, so only the host stays."""
    found = re.match(r"(\w+://)(?:[^/]*@)?([^/?]*)(.*)", url)
    if found is None or _VARIABLE.search(url) or found[3] == f"/{MASK}":
        return url
    shown = f"{found[1]}{found[2]}/{MASK}"
    _real_urls[shown] = url
    return shown


def _mask(match: re.Match[str]) -> str:
    secret = match["password"] or match["value"] or ""
    if not secret or secret == MASK or _VARIABLE.fullmatch(secret):
        return match[0]
    _secrets.update((secret, unquote(secret)))
    return f"{match['user'] or match['key']}{MASK}"


def masked(location: str) -> str:
    """Mask a URL's password and keys. A `${VARIABLE}` is no secret, and stays."""
    shown = _SECRET.sub(_mask, location) if is_url(location) else location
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


def without_url_secrets(content: bytes) -> bytes:
    """A settings or parameter file as it is archived, with the secrets in its URLs masked, in comments too."""
    urls = re.findall(r"[\w+.-]+://[^\s\"',\]]+", content.replace(b"\0", b"").decode(errors="ignore"))
    for shown, real in [*_real_urls.items(), *((_SECRET.sub(_mask, url), url) for url in urls)]:
        for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
            content = content.replace(real.encode(encoding), shown.encode(encoding))
    return content


def scrubbed(text: str) -> str:
    """Another library's message without any secret seen so far."""
    for secret in sorted(filter(None, _secrets), key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text
