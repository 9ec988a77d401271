"""Keeps passwords out of logs, the store, reports and Prefect's records.

A URL is masked where it enters, and only the masked form travels. The real one stays in this process. Two URLs may
differ in nothing but a secret, so each mask carries a tag. It is random, since a hash would let a weak password be
guessed. Messages drop the tags, and the store numbers them.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from secrets import token_hex
from typing import Any
from urllib.parse import quote, unquote

from lossflow.errors import InputError

MASK = "***"
# Enough that two URLs never draw the same tag.
TAG_BYTES = 6
_KEY = r"[?&;][\w-]*(?:password|passwd|pwd|secret|token|key|sig|signature|odbc_connect)="
# A typed password may hold anything, so this masks up to the last `@`, and at times too much.
_SECRET = re.compile(
    rf"^(?P<user>[\w+.-]+://[^:/]*:)(?P<password>.*)(?=@[^@]*$)|(?P<key>{_KEY})(?P<value>[^&;]*)", re.IGNORECASE
)
_PLACE_OF_SECRET = re.compile(rf"^[\w+.-]+://[^:/]*:[^/@]*@|{_KEY}[^&;]*", re.IGNORECASE)
_ANY_MASK = re.compile(r"\*\*\*(?:~[0-9a-f]+)?")
_TAGGED_MASK = re.compile(r"\*\*\*~[0-9a-f]+")
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_PASSWORD = re.compile(r"(?P<user>(?P<scheme>[\w+.-]+)://[^:/]*:)(?P<password>.*)@")
_WEBHOOK = re.compile(r"(?P<scheme>[\w+.-]+://)?(?P<login>[^/?#]*@)?(?P<host>[^/?#]*)(?P<rest>.*)", re.DOTALL)
_REST_OF_URL = r"""(?:\$\{\w+\}|\[[\da-f:]+\]|[^\s"',\]}])+"""
# In running text a quote, comma or space ends a URL, but not its password. Digits there are a port.
_URL_IN_TEXT = re.compile(
    rf"""(?<![\w+.-])[\w+.-]+://(?:[^\s:/]*:(?![\d*]+[/\s"',@:]|\$\{{)(?:(?!://| #).)*@)?{_REST_OF_URL}"""
)
# The value may be quoted, folded onto the next line or commented out, and may lack its scheme.
_WEBHOOK_IN_TEXT = re.compile(
    rf"""web[-_]?ho+k[\w-]*["']?\s*:(?:[\s#>|\["'{{-]|url["']?:)*(?=[^\s"',]*[/?@])({_REST_OF_URL})""", re.IGNORECASE
)
_tags: dict[str, str] = {}
_real_urls: dict[str, str] = {}
_secrets: set[str] = set()
# By attempt, so that the process that stored a run can still fetch what the run's settings name.
masks_of_attempts: dict[str, MaskNumbers] = {}


def is_url(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+://", location) is not None


def _own_mask(url: str) -> str:
    return f"{MASK}~{_tags.setdefault(url, token_hex(TAG_BYTES))}"


def _with_mask(url: str, mask: str) -> str:
    def hide(match: re.Match[str]) -> str:
        secret = match["password"] or match["value"]
        if not secret or _ANY_MASK.fullmatch(secret) or _VARIABLE.fullmatch(secret):
            return match[0]
        _secrets.update((secret, unquote(secret)))
        return f"{match['user'] or match['key']}{mask}"

    return _SECRET.sub(hide, url)


def masked(location: str) -> str:
    """Mask a URL's password and keys. A `${VARIABLE}` is no secret, and stays."""
    if not is_url(location) or _with_mask(location, MASK) == location:
        return location
    hidden = _with_mask(location, _own_mask(location))
    _real_urls[hidden] = location
    return hidden


def _host_alone(url: str, mask: str) -> str:
    """A URL whose secret may lie anywhere. It stays whole only if all but its host is masked or in variables."""
    parts = _WEBHOOK.match(url)
    assert parts is not None  # Each part of the pattern may be empty.
    scheme = parts["scheme"] or ""
    host = parts["host"]
    typed = _ANY_MASK.sub("", _VARIABLE.sub("", (parts["login"] or "") + parts["rest"] + ("" if scheme else host)))
    if not typed.strip("/?:@"):
        return url
    may_be_password = "@" in parts["rest"] and (parts["login"] or ":" in host)
    return f"{scheme}{host}/{mask}" if scheme and not may_be_password else f"{scheme}{mask}"


def masked_webhook(url: str) -> str:
    """Chat services put the secret in the path, so only the host stays."""
    if _host_alone(url, MASK) == url:
        return url
    hidden = _host_alone(url, _own_mask(url))
    _real_urls[hidden] = url
    return hidden


def shown(text: str) -> str:
    """With plain masks, as messages give them."""
    return _TAGGED_MASK.sub(MASK, text)


class MaskNumbers:
    """Masks as one attempt stores them: plain, but `***~2` for a second URL that would look like the first."""

    def __init__(self) -> None:
        self._stored: dict[str, str] = {}

    def applied(self, value: Any) -> Any:
        """A location, or a document that holds some."""
        return _with_texts_changed(value, self._numbered)

    def undone(self, value: Any) -> Any:
        """What was stored, with masks that this process can fetch."""
        tagged = {stored: url for url, stored in self._stored.items()}
        return _with_texts_changed(value, lambda text: tagged.get(text, text))

    def _numbered(self, text: str) -> str:
        # A URL may also have been typed where none belongs, such as for a table's name.
        text = masked(text)
        if not (is_url(text) or text in _real_urls) or not _ANY_MASK.search(text):
            return text
        if text not in self._stored:
            alike = sum(shown(url) == shown(text) for url in self._stored)
            self._stored[text] = _ANY_MASK.sub(f"{MASK}~{alike + 1}" if alike else MASK, text)
        return self._stored[text]


def _with_texts_changed(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_texts_changed(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_texts_changed(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def revealed(location: str) -> str:
    """The URL to connect to, with `${VARIABLE}` taken from the environment."""
    if location not in _real_urls and _ANY_MASK.search(location):
        remedy = "Give the URL in full, or with a ${VARIABLE} in place of the secret"
        raise InputError("its secret was masked, and is kept nowhere", remedy, source=shown(location))

    def value_of(variable: re.Match[str]) -> str:
        if variable[1] not in os.environ:
            raise InputError(f"the environment variable {variable[1]} is not set", "Set it", source=shown(location))
        value = os.environ[variable[1]]
        _secrets.update((value, unquote(value), _escaped(value)))
        return value

    def with_escaped_values(place: re.Match[str]) -> str:
        return _VARIABLE.sub(lambda variable: _escaped(value_of(variable)), place[0])

    url = _with_plain_password(_real_urls.get(location, location))
    # Elsewhere a variable may stand for a host and port, a path or a whole URL, whose signs must keep their meaning.
    return _VARIABLE.sub(value_of, _PLACE_OF_SECRET.sub(with_escaped_values, url))


def _with_plain_password(url: str) -> str:
    """No part of a typed password may pass for the host, which would be looked up, and named in the error."""
    found = _PASSWORD.match(url)
    if found is None or _VARIABLE.fullmatch(found["password"].partition("@")[0]):
        return url
    password = found["password"]
    if not re.search(r"[/?#]", password):
        return found["user"] + password.replace("@", "%40") + url[found.end("password") :]
    # A database's password runs to the `@`. In a web address the first `/` ends the host and port.
    is_misread = found["scheme"].lower() in ("http", "https") and not re.match(r"(\d+|\$\{\w+\})[/?#]", password)
    if "@" in password or is_misread:
        raise InputError(
            "it is not clear where the URL's password ends and its host begins",
            "Put a ${VARIABLE} in place of the password, and write any @ after the host as %40",
            source=found["user"] + MASK,
        )
    return url


def _escaped(secret: str) -> str:
    """As a URL must hold it. lossflow 0.1 needed it escaped beforehand, and such a value stays as it is."""
    has_only_escapes = re.fullmatch(r"([^%@]*%[0-9a-fA-F]{2})+[^%@]*", secret) and "\ufffd" not in unquote(secret)
    return quote(secret, safe="%+" if has_only_escapes else "", errors="surrogateescape")


def without_url_secrets(content: bytes, *, refused: bool = False) -> bytes:
    """A settings or parameter file as it is archived, with the secrets in its URLs masked, in comments too.

    In a file that was `refused`, any URL may be a misplaced webhook.
    """
    text = content.replace(b"\0", b"").decode(errors="ignore")
    urls = _URL_IN_TEXT.findall(text)
    webhooks = _WEBHOOK_IN_TEXT.findall(text) + (urls if refused else [])
    masks = {url: _with_mask(url, MASK) for url in urls}
    # A webhook that is one word, such as `off`, may be part of any other word.
    masks |= {real: shown(hidden) for hidden, real in _real_urls.copy().items() if not real.isalpha()}
    masks |= {url: _host_alone(url, MASK) for url in webhooks}
    # The longest first: where one URL starts with another, the end of its secret would be left.
    for real, hidden in sorted(masks.items(), key=lambda pair: len(pair[0]), reverse=True):
        for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
            content = content.replace(real.encode(encoding), hidden.encode(encoding))
    return re.sub(_TAGGED_MASK.pattern.encode(), MASK.encode(), content)


def with_urls_masked(text: str) -> str:
    """A message that may quote a URL as it was typed."""

    def hide(found: re.Match[str]) -> str:
        url = found[0].rstrip(".:)")  # These signs are the sentence's.
        return _with_mask(url, MASK) + found[0].removeprefix(url)

    return shown(_URL_IN_TEXT.sub(hide, text))


def scrubbed(text: str) -> str:
    """Another library's message without any secret seen so far."""
    text = with_urls_masked(text)
    for secret in sorted(filter(None, _secrets.copy()), key=len, reverse=True):
        text = text.replace(secret, MASK)
    return text
