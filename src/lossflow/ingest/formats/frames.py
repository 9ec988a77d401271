"""Inputs that name their own columns: Parquet files and DataFrames."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa

from lossflow.errors import InputError
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.cells import cell_text
from lossflow.ingest.formats.grid import distinct_headers, trimmed, without_blank_rows

PARQUET = b"PAR1"
# An unnamed index of whole numbers in this range holds periods, and does not just count the rows.
YEARS = range(1800, 2201)


def read_parquet(content: bytes, bounds: Bounds) -> pd.DataFrame:
    """Its size is checked in its footer, before any of it is unpacked."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        footer = file.metadata
        if footer.num_rows > bounds.limits.rows:
            raise bounds.exceeded("rows")
        bounds.check(footer.num_rows, footer.num_columns)
        size = sum(footer.row_group(group).total_byte_size for group in range(footer.num_row_groups))
        bounds.check_size(size)
        if size > bounds.text_bytes:
            raise bounds.too_full()
        return file.read().to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"is a damaged Parquet file ({error})", "Copy it again", source=bounds.name) from None


def frame_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Trimmed cells under distinct headers, with the first record as row 1."""
    index = frame.index
    holds_data = any(index.names) or not pd.api.types.is_integer_dtype(index.dtype)
    if holds_data or (len(index) and index.min() >= YEARS.start and index.max() < YEARS.stop):
        frame = frame.reset_index(drop=bool(set(index.names) & set(frame.columns)))
    headers = distinct_headers(enumerate(map(cell_text, frame.columns), start=1))
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).set_axis(headers, axis=1)
    return without_blank_rows(pd.DataFrame({header: trimmed(column) for header, column in frame.items()}))
