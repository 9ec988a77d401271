"""Inputs behind a URL: downloads, and tables in the user's own database."""

from __future__ import annotations

import logging
import time

import httpx
import pandas as pd

from lossflow.errors import InputError, TransientError
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.secrets import revealed, scrubbed
from lossflow.schemas.inputs import MEGABYTE, Limits, Reading

PASSING_STATUSES = (408, 425, 429)
FIRST_PAUSE_SECONDS = 0.5
# httpx logs each request's URL, keys included, at INFO.
logging.getLogger("httpx").setLevel(logging.WARNING)


def fetch(location: str, reading: Reading, limits: Limits) -> bytes:
    if location.lower().startswith(("http://", "https://")):
        return _download(location, limits)
    return parquet_bytes(_query(location, reading, limits))


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    """A table that came from no file, in a form that can be archived. Mixed columns become text."""
    frame = frame.rename(columns=str)
    mixed = [
        n for n in frame if frame[n].dtype == object and pd.api.types.infer_dtype(frame[n]) not in ("date", "string")
    ]
    return bytes(frame.astype(dict.fromkeys(mixed, "str")).to_parquet())


def _download(location: str, limits: Limits) -> bytes:
    for attempt in range(limits.download_retries + 1):
        time.sleep(FIRST_PAUSE_SECONDS * (2**attempt - 1))
        try:
            return _download_once(location, limits)
        except (httpx.InvalidURL, httpx.TooManyRedirects, httpx.UnsupportedProtocol) as error:
            raise InputError(scrubbed(str(error)), "Check the URL", source=location) from None
        except (httpx.HTTPError, TransientError) as error:
            fault = scrubbed(str(error)) or type(error).__name__
    raise TransientError(f"{location}: no download in {limits.download_retries + 1} attempts: {fault}.")


def _download_once(location: str, limits: Limits) -> bytes:
    deadline, content = time.monotonic() + limits.download_seconds, bytearray()
    with httpx.stream("GET", revealed(location), timeout=limits.download_seconds, follow_redirects=True) as response:
        answer = f"the server answered {response.status_code} {response.reason_phrase}"
        if response.is_server_error or response.status_code in PASSING_STATUSES:
            raise TransientError(answer)
        if not response.is_success:
            raise InputError(answer, "Check the URL", source=location)
        for chunk in response.iter_bytes():
            content += chunk
            if len(content) > limits.download_mb * MEGABYTE:
                raise too_large(location, "download_mb", limits)
            if time.monotonic() > deadline:
                raise TransientError(f"timed out after {limits.download_seconds:g} seconds")
    return bytes(content)


def _query(location: str, reading: Reading, limits: Limits) -> pd.DataFrame:
    try:
        import sqlalchemy as sa
    except ImportError:
        raise InputError("reading a database needs SQLAlchemy", "Install lossflow's `database` extra") from None
    if (reading.table is None) == (reading.query is None):
        raise InputError("a database URL needs one of the settings `table` and `query`", source=location)
    schema, _, table = (reading.table or "").rpartition(".")
    everything = sa.select(sa.text("*")).select_from(sa.table(table, schema=schema or None))
    try:
        engine = sa.create_engine(revealed(location), poolclass=sa.NullPool)
        connection = engine.connect()
    except (sa.exc.ArgumentError, ImportError, ValueError) as error:
        raise InputError(scrubbed(str(error)), "Check the URL, and install its driver", source=location) from None
    except sa.exc.DBAPIError as error:
        raise TransientError(f"{location}: no connection: {scrubbed(str(error.orig)).strip()}") from None
    try:
        # The transaction is never committed.
        with connection:
            result = connection.execute(everything if reading.query is None else sa.text(reading.query))
            rows, names = result.fetchmany(limits.rows + 1), list(result.keys())
    except sa.exc.SQLAlchemyError as error:
        fault = scrubbed(str(getattr(error, "orig", error))).splitlines()[0]
        raise InputError(fault, "Check the setting `table` or `query`", source=location) from None
    if len(rows) > limits.rows:
        raise too_large(location, "rows", limits)
    if len(set(names)) < len(names):
        raise InputError("the query gives two columns one name", "Rename one with AS", source=location)
    # As objects, long whole-number ids survive beside NULLs, which would turn them into floats.
    frame = pd.DataFrame([tuple(row) for row in rows], columns=names, dtype=object)
    for name in names:
        if pd.api.types.infer_dtype(frame[name]) in ("floating", "decimal", "mixed-integer-float"):
            frame[name] = pd.to_numeric(frame[name])
    return frame
