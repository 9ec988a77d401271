"""Posts to the user's webhook, and finds its address in settings that cannot be read."""

from __future__ import annotations

import asyncio
import difflib
import os
import re
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from lossflow.analysis.settings import Config
from lossflow.errors import InputError
from lossflow.ingest.sources.secrets import masked_webhook, revealed

_COMMENT = re.compile(r"(^|\s)#.*")
_KEY_WITH_URL = re.compile(r"""([\w-]+)["']?\s*:\s*["']?(?=https?://|\$\{)((?:\$\{\w+\}|[^\s"',}])+)""")
# `webhok` and `web_hook` are as alike as this; `webhook_old` is not.
LIKENESS = 0.85


@dataclass(frozen=True)
class Reply:
    """`answered` says that the receiver was reached. `fault` never holds the address, which is a secret."""

    fault: str | None
    answered: bool = False

    @property
    def delivered(self) -> bool:
        return self.fault is None


_TOO_SLOW = Reply("It did not answer within service.webhook_seconds.")


def post(url: str, payload: Mapping[str, Any], seconds: float) -> Reply:
    """One try, which ends within `seconds` whatever the receiver does."""
    reply: Future[Reply] = Future()
    # A thread of its own, since a notebook already runs an event loop, and the look-up of a name cannot be cancelled.
    threading.Thread(target=lambda: reply.set_result(asyncio.run(_post(url, payload, seconds))), daemon=True).start()
    try:
        return reply.result(seconds)
    except TimeoutError:
        return _TOO_SLOW


async def _post(url: str, payload: Mapping[str, Any], seconds: float) -> Reply:
    try:
        # httpx's own limits apply to each read, so a trickle would outlast them. The reply's body is never read.
        async with (
            asyncio.timeout(seconds),
            httpx.AsyncClient(timeout=None) as client,
            client.stream("POST", revealed(url), json=payload) as response,
        ):
            return Reply(None if response.is_success else f"It answered with status {response.status_code}.", True)
    except TimeoutError:
        return _TOO_SLOW
    except InputError as error:
        return Reply(f"Its address is not known: {error.problems[0].message}.")
    except Exception as error:
        # A webhook must never fail the work that it reports.
        return Reply(f"It could not be reached ({type(error).__name__}).")


def _text_of(config: Config) -> str:
    if isinstance(config, Mapping):
        return repr(config)
    with suppress(OSError):
        if isinstance(config, str | os.PathLike) and Path(config).is_file():
            # Without its zero bytes, a URL in UTF-16 reads as in UTF-8.
            return _COMMENT.sub("", Path(config).read_bytes().replace(b"\0", b"").decode(errors="ignore"))
    return ""


def named_in(config: Config) -> str | None:
    """The masked webhook of settings that may have any fault, even in their syntax or in that very key."""
    urls = {key.lower(): url for key, url in _KEY_WITH_URL.findall(_text_of(config))}
    closest = difflib.get_close_matches("webhook", urls, n=1, cutoff=LIKENESS)
    return masked_webhook(urls[closest[0]]) if closest else None
