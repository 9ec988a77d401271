"""The store's tables and views, listed from their declaration for the manual.

`python -m lossflow.store.describe` prints the end of `docs/store.md`, from the heading "Units" on.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from lossflow.store.columns import BOOKKEEPING, UNIT_MEANINGS, Column, Table, View
from lossflow.store.tables import SYSTEM_TABLES, TABLES, VIEWS


def _markdown_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _column_table(columns: Iterable[Column]) -> str:
    rows = [(f"`{column.name}`", column.type, column.unit or "", column.description) for column in columns]
    return _markdown_table(("Column", "Type", "Unit", "Meaning"), rows)


def _section(title: str, declared: Mapping[str, Table | View]) -> list[str]:
    """An index, then the columns of each table or view."""
    index = [(f"[`{name}`](#{name})", entry.meaning) for name, entry in declared.items()]
    blocks = [f"## {title}", _markdown_table(("Name", "Holds"), index)]
    for name, entry in declared.items():
        blocks += [f"### {name}", f"{entry.meaning}.", _column_table(entry.fields)]
    return blocks


def markdown_tables() -> str:
    blocks = [
        "## Units",
        _markdown_table(("Unit", "Meaning"), UNIT_MEANINGS.items()),
        *_section("Views", VIEWS),
        *_section("Tables", TABLES),
        "## Bookkeeping columns",
        "Each of the tables above ends with these columns, which tie its rows to the chain.",
        _column_table(BOOKKEEPING),
        *_section("System tables", SYSTEM_TABLES),
    ]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    print(markdown_tables(), end="")
