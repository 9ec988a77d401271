"""Posts events to the user's webhook."""

from __future__ import annotations

import logging
import time
from collections.abc import Mapping
from typing import Any

import httpx

from lossflow.errors import InputError
from lossflow.ingest.sources.secrets import revealed

PAUSES = (0, 1, 3)


def post(url: str, payload: Mapping[str, Any]) -> None:
    """A webhook that is down must not fail the work that it reports. `text` is what chat services show."""
    body = {**payload, "text": f"{payload['event']}: {payload['message']}"}
    for pause in PAUSES:
        time.sleep(pause)
        try:
            httpx.post(revealed(url), json=body, timeout=10).raise_for_status()
        except (httpx.HTTPError, httpx.InvalidURL, InputError) as error:
            fault = type(error).__name__
        else:
            return
    logging.getLogger("lossflow").warning("The webhook did not take the event %s (%s).", payload["event"], fault)
