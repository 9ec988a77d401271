"""A result as lines and tables, shown as plain text in a terminal and as HTML in a notebook."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from lossflow.notes import Note, Notes, of_weight
from lossflow.reports.formats import NOTHING, printable, significant, words

_NUMERIC = re.compile(rf"[-+−±]?[\d.,]+( ?[a-z%×]{{0,2}}| to .*| ± .*)|{NOTHING}|")
NOTE_LABELS = {"reading": "Note", "warning": "Warning"}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return significant(value, 4)
    return NOTHING if value is None else " ".join(str(value).split())


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @classmethod
    def of(cls, rows: Sequence[Mapping[str, Any]], keys: Sequence[str] = ()) -> Table:
        """A table of documents: their given keys, or all those of the first."""
        keys = keys or list(rows[0] if rows else ())
        return cls([words(key) for key in keys], [[row.get(key) for key in keys] for row in rows])

    def _columns(self) -> Iterator[tuple[str, list[str], bool]]:
        """Each column's header, its cells, and whether they are all numbers."""
        for header, *cells in zip(self.headers, *(map(_cell, row) for row in self.rows), strict=True):
            yield header, cells, all(map(_NUMERIC.fullmatch, cells))

    def lines(self) -> list[str]:
        columns = []
        for header, cells, numeric in self._columns():
            width = max(map(len, (header, *cells)))
            align = str.rjust if numeric else str.ljust
            columns.append([align(text, width) for text in (header, "-" * width, *cells)])
        return ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]

    def html(self) -> str:
        columns = []
        for header, cells, numeric in self._columns():
            style = f'style="text-align:{"right" if numeric else "left"}"'
            body = (f"<td {style}>{_escaped(cell)}</td>" for cell in cells)
            columns.append([f"<th {style}>{_escaped(header)}</th>", *body])
        head, *rows = (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
        return f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"


Block = str | Table


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def note_line(note: Note) -> str:
    about = f" ({note.part})" if note.part else ""
    return f"{NOTE_LABELS[note.weight]}{about}: {note}"


def note_lines(notes: Notes) -> list[str]:
    """The warnings come last, where the eye lands."""
    return [note_line(note) for note in (*of_weight(notes, "reading"), *of_weight(notes, "warning"))]


class Summary(str):
    """Plain text, which a notebook shows with real tables. A table without rows is left out."""

    _blocks: tuple[Block, ...]

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> Summary:
        kept = tuple(block for block in blocks if isinstance(block, str) or block.rows)
        lines: list[str] = []
        for block in kept:
            if isinstance(block, str):
                lines.append(block)
            else:
                space_above = [""] if lines and lines[-1] else []
                lines += [*space_above, *block.lines(), ""]
        summary = cls(printable("\n".join(lines).rstrip()))
        summary._blocks = kept
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        parts = (f"<p>{_escaped(block)}</p>" if isinstance(block, str) else block.html() for block in self._blocks)
        return f"<div>{''.join(parts)}</div>"


class Summarised:
    """A result that says in `blocks` how it reads, and so prints the same in a terminal and a notebook."""

    if TYPE_CHECKING:

        @property
        def notes(self) -> Notes: ...

    def blocks(self) -> Iterable[Block]:
        """The figures, as lines and tables."""
        raise NotImplementedError

    def lines_of_notes(self) -> list[str]:
        return note_lines(self.notes)

    def closing(self) -> Iterable[str]:
        """Lines that follow the notes, such as where a report is."""
        return ()

    def summary(self) -> Summary:
        """The figures with their readings and warnings, as the command line prints them."""
        return Summary.of([*self.blocks(), *self.lines_of_notes(), *self.closing()])

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
