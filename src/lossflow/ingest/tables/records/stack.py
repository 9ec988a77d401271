"""The tables of records, one under the other. Each column is read through its distinct texts, which are few."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lossflow.errors import InputError, Problem
from lossflow.frames import TEXT
from lossflow.ingest.formats.table import as_text
from lossflow.ingest.tables import records
from lossflow.ingest.tables.records.columns import Part
from lossflow.models.core.arrays import Bools, Ints
from lossflow.notes import Note, reading, warning
from lossflow.schemas.records import Codes, looked_up

# A fault may be in millions of rows. So many are named, and the message gives their number.
ROWS_NAMED = 200


class Coded(NamedTuple):
    """A column as its distinct texts, and each row's place among them."""

    codes: Codes
    texts: pd.Series

    def each(self, values: Sequence[Any] | NDArray[Any], dtype: type) -> NDArray[Any]:
        """For each row, the value that stands for its text."""
        return looked_up(np.asarray(values, dtype=dtype), self.codes)

    def among(self, texts: Collection[str]) -> Bools:
        return self.each(self.texts.isin(list(texts)).to_numpy(), np.bool_)


@dataclass(eq=False)
class Stack:
    """`notes` and `problems` gather what is found as the columns are read."""

    parts: Sequence[Part]
    notes: list[Note] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    @cached_property
    def sizes(self) -> Ints:
        return np.array([len(part.table.cells) for part in self.parts], dtype=np.int64)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def name(self) -> str:
        others = len(self.parts) - 1
        return self.parts[0].table.name + (f" and {others:,} more" if others else "")

    def __len__(self) -> int:
        return int(self.sizes.sum())

    def has(self, name: str) -> bool:
        return any(name in part.headers for part in self.parts)

    def rows_of(self, chosen: Sequence[bool]) -> Bools:
        """Whether each row is in one of the chosen parts."""
        return np.repeat(np.array(chosen, dtype=bool), self.sizes)

    def rows_with(self, name: str) -> Bools:
        return self.rows_of([name in part.headers for part in self.parts])

    def coded(self, name: str) -> Coded:
        """A table that lacks the column has blanks, or for the date, that of its name."""
        chunks: list[pa.Array] = []
        for part in self.parts:
            if name in part.headers:
                column = pa.array(_texts(part.table.cells[part.headers[name]]), pa.large_string())
            else:
                text = (part.day or "") if name == "date" else ""
                column = pa.repeat(pa.scalar(text, pa.large_string()), len(part.table.cells))
            chunks += column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        return _encoded(chunks)

    def note(self, code: str, message: str) -> None:
        self.notes.append(reading(code, message).prefixed(self.name))

    def warn(self, code: str, message: str) -> None:
        self.notes.append(warning(code, message).prefixed(self.name))

    def complain(self, is_faulty: Bools, name: str, message: str, remedy: str) -> None:
        places = np.flatnonzero(is_faulty)
        if len(places) > ROWS_NAMED:
            message += f" ({len(places):,} rows in all)"
        for place in places[:ROWS_NAMED]:
            number = int(np.searchsorted(self.starts, place, side="right")) - 1
            part = self.parts[number]
            row = int(part.table.cells.index[place - self.starts[number]])
            self.problems.append(Problem(message, remedy, part.table.name, row, part.headers.get(name)))

    def fault(self, message: str, remedy: str) -> None:
        """Of the records as a whole."""
        self.problems.append(Problem(message, remedy, self.name))

    def refusal(self, message: str, remedy: str) -> InputError:
        self.fault(message, remedy)
        return InputError(self.problems)

    def refuse_if_faulty(self) -> None:
        if self.problems:
            raise InputError(self.problems)


def _encoded(chunks: list[pa.Array]) -> Coded:
    numbered = None
    if sum(map(len, chunks)) >= records.ROWS_WORTH_COMPILING:
        from lossflow.ingest.tables.records.kernels import number_texts

        numbered = number_texts(chunks)
    if numbered is None:
        # The chunks of the result share one dictionary.
        encoded = pa.chunked_array(chunks).dictionary_encode().chunks
        numbered = np.concatenate([chunk.indices.to_numpy() for chunk in encoded]), encoded[-1].dictionary
    codes, texts = numbered
    return Coded(codes, texts.to_pandas(types_mapper={pa.large_string(): TEXT}.get))


def _texts(cells: pd.Series) -> pd.Series:
    """Times of day go first, or each of a million rows could be a text of its own."""
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        cells = cells.dt.tz_localize(None).dt.normalize()
    return as_text(cells).fillna("")


def counted(count: int, noun: str) -> str:
    """As '1 obligor' and '1,200 obligors'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
