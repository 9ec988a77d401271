"""The store's snapshots as one table of records. A calibration archives it, and so replays without their runs."""

from __future__ import annotations

import json

import pandas as pd
import pyarrow as pa

from lossflow.errors import InputError
from lossflow.ingest.formats.frames import frame_cells
from lossflow.ingest.formats.table import Table
from lossflow.ingest.sources.opening import HISTORY, Sources
from lossflow.ingest.tables.records.columns import Part
from lossflow.notes import Notes, notes_document, notes_from
from lossflow.schemas.inputs import Reading

# What stands for its path. Those of the files that a calibration records are absolute, so none is the same.
STORED = "stored snapshots"
_NOTES = b"lossflow.notes"
_HEADERS = {name: name for name in ("obligor_id", "sector", "rating", "default")} | {"date": "as_of"}


def stored_bytes(records: pd.DataFrame, notes: Notes) -> bytes:
    """As Parquet, with what is to be said of the choice of runs."""
    from pyarrow import parquet

    table = pa.Table.from_pandas(records, preserve_index=False)
    sink = pa.BufferOutputStream()
    parquet.write_table(table.replace_schema_metadata({_NOTES: json.dumps(notes_document(notes))}), sink)
    return bytes(sink.getvalue())


def stored_part(sources: Sources) -> Part:
    """The settings for reading the user's own tables do not apply to this one."""
    from pyarrow import parquet

    if not sources.has_opened(STORED, HISTORY):
        raise InputError("the store's snapshots cannot be read here", "Use lossflow.cohorts, estimate or calibrate")
    content = parquet.read_table(pa.BufferReader(sources.open(STORED, HISTORY).content))
    notes = notes_from(json.loads(content.schema.metadata[_NOTES]))
    cells = frame_cells(content.select(list(_HEADERS.values())).to_pandas())
    return Part(Table(STORED, cells, Reading(), readings=list(notes)), dict(_HEADERS))
