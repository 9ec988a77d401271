"""Whether a history is wide or long. A header decides only if the cells under it bear it out."""

from __future__ import annotations

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import match_headers, without_unit
from lossflow.ingest.formats.money import amount_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import holds_counts, holds_numbers, quoted
from lossflow.models.core.names import name_key
from lossflow.schemas.history import HISTORY_COLUMNS
from lossflow.schemas.inputs import HistorySettings

LONG_COLUMNS = {name: column for name, column in HISTORY_COLUMNS.items() if name != "period"}
COUNTS = ("defaults", "obligors")


def known_columns(table: Table, period: str, settings: HistorySettings, problems: list[Problem]) -> dict[str, str]:
    """The headers of the long form's columns. A wide table's series may be called Industry, Value or Cohort."""
    stated = {str(name): header for name, header in settings.columns.items() if name != "period"}
    headers = [header for header in table.headers if header != period]
    found = match_headers(headers, LONG_COLUMNS, stated, "history.columns", problems)
    if "sector" in found and "sector" not in stated and table.text(period).is_unique:
        cells = table.text(found["sector"])
        if holds_numbers(cells) and cells.nunique() > 1:
            del found["sector"]
    if "sector" in found:
        return found
    listed = set(map(name_key, [*settings.sectors, *settings.sector_map, *settings.recovery.values()]))
    for name in set(COUNTS) & set(found) - set(stated):
        is_count = holds_counts(table, found[name]) or amount_unit(found[name]).is_stated
        if not is_count or name_key(without_unit(found[name])) in listed:
            del found[name]
    if not listed.isdisjoint(name_key(without_unit(header)) for header in headers if header not in found.values()):
        found.pop("obligors", None)
    return found


def is_long(columns: dict[str, str]) -> bool:
    """Without a column of sectors, a table of counts is the long form of one sector."""
    if set(COUNTS) <= set(columns):
        return True
    return "default_rate" in columns and ("sector" in columns or "obligors" in columns)


def likely_sectors(table: Table, period: str) -> str | None:
    """The first column that would tell apart the rows of one period, as a long table's sectors do."""
    periods = table.text(period)
    for header in table.headers:
        names = table.text(header)
        if (
            header != period
            and 1 < names.nunique() <= len(names) / 2
            and not (periods + "|" + names).duplicated().any()
        ):
            return header
    return None


def unknown_long_form(table: Table, period: str, columns: dict[str, str]) -> Problem | None:
    """The one thing wrong with a long table whose headers are not known, if it looks like one."""
    periods = table.text(period)
    sector = columns.get("sector") or likely_sectors(table, period)
    if sector is None or periods.is_unique or table.text(sector).nunique() == 1:
        return None
    lacking = [] if "sector" in columns else ["sector"]
    if "default_rate" not in columns and not set(COUNTS) <= set(columns):
        lacking.append("default_rate, or both defaults and obligors")
    others = [header for header in table.headers if header not in (period, *columns.values())]
    return Problem(
        f"has a row for each period and '{sector}', but no column is known as {', nor as '.join(lacking)}",
        f"Name them with the setting history.columns; the other headers are {quoted(others) or 'none'}",
    )
