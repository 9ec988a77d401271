"""Inputs that come from no file: downloads, databases and DataFrames."""

from __future__ import annotations

from importlib.util import find_spec

import pandas as pd

from lossflow.errors import InputError
from lossflow.frames import TEXT
from lossflow.ingest.sources.secrets import is_url
from lossflow.schemas.inputs import Limits, Reading


def is_database(location: str) -> bool:
    return is_url(location) and not location.lower().startswith(("http://", "https://"))


def fetch(location: str, reading: Reading | None, limits: Limits) -> bytes:
    """httpx and SQLAlchemy are imported here, so that reading a file does not pay for them."""
    if not is_database(location):
        from lossflow.ingest.sources.downloads import download

        return download(location, reading, limits)
    if find_spec("sqlalchemy") is None:
        raise InputError("reading a database needs SQLAlchemy", "Install lossflow's `database` extra")
    from lossflow.ingest.sources.databases import read_database

    return parquet_bytes(read_database(location, reading or Reading(), limits))


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    """A table that came from no file, in a form that can be archived. Mixed columns become text."""
    frame = frame.rename(columns=str)
    mixed = [
        n for n in frame if frame[n].dtype == object and pd.api.types.infer_dtype(frame[n]) not in ("date", "string")
    ]
    return bytes(frame.astype(dict.fromkeys(mixed, TEXT)).to_parquet())
