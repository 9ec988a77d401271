"""Chooses the sheet of a workbook that holds the table, and reads no more of the others than it takes to choose."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from lossflow.errors import InputError, LossflowError, Problem
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.grid import HEADER_SEARCH_ROWS, SURE_MATCHES, Doubt, Grid, header_matches, name_list
from lossflow.ingest.formats.ranges import CellRange
from lossflow.ingest.formats.sheet import NewSheet, Sheet, Workbook
from lossflow.models.core.names import name_key, suggestion

# The last row of a sheet in xls, and in xlsx and ods. An export that reaches it was cut off or goes on elsewhere.
LAST_ROWS = (2**16, 2**20)


def read_sheet(workbook: Workbook, wanted: str | None, area: CellRange, bounds: Bounds, known: Collection[str]) -> Grid:
    if wanted is None:
        sheet, others = _likeliest(workbook, area, bounds, known)
    else:
        sheet = _named(workbook, wanted, area, bounds)
        others = []
    if sheet.refusal is not None:
        raise sheet.refusal
    grid = sheet.grid()
    if others:
        grid.note("sheet_chosen", f"Read the sheet '{sheet.title}' of {len(others) + 1}.")
    if tables := [_described(other) for other in others if _holds_a_table(other)]:
        grid.note("sheets_not_read", f"Other sheets hold tables too, and are not read: {name_list(tables)}.")
        message = f"the sheet '{sheet.title}' was read, and not {name_list(tables)}"
        grid.doubts.append(Doubt((), Problem(message, "If that is the wrong one, choose with the setting `sheet`")))
    if sheet.hidden:
        grid.note("hidden_sheet_read", f"The sheet '{sheet.title}' is hidden, and is read all the same.")
    if sheet.rows and sheet.rows[-1] in LAST_ROWS and len(sheet.rows) > sheet.rows[-1] / 2:
        grid.warn(
            "sheet_full", f"The table ends in row {sheet.rows[-1]:,}, as a full sheet does, so it may be cut off."
        )
    return grid


def _sheets(workbook: Workbook, new_sheet: NewSheet, name: str) -> Iterator[Sheet]:
    try:
        yield from workbook(new_sheet)
    except (LossflowError, MemoryError):
        raise
    except Exception as error:
        # A damaged file raises anything from KeyError to XML errors.
        raise InputError(
            f"cannot be opened as a workbook ({error})", "Save it again as xlsx, without a password", source=name
        ) from None


def _named(workbook: Workbook, wanted: str, area: CellRange, bounds: Bounds) -> Sheet:
    titles = []

    def new_sheet(title: str) -> Sheet | None:
        titles.append(title)
        return Sheet(title, area, bounds) if name_key(title) == name_key(wanted) else None

    alike = []
    for sheet in _sheets(workbook, new_sheet, bounds.name):
        if sheet.title == wanted and sheet.refusal is not None:
            raise sheet.refusal
        alike.append(sheet)
    found = [sheet for sheet in alike if sheet.title == wanted] or alike
    if len(found) != 1:
        fault = "more than one sheet" if found else "no sheet"
        raise InputError(
            f"has {fault} '{wanted}'{suggestion(wanted, titles)}", "Correct the setting `sheet`", source=bounds.name
        )
    return found[0]


def _likeliest(
    workbook: Workbook, area: CellRange, bounds: Bounds, known: Collection[str]
) -> tuple[Sheet, list[Sheet]]:
    """The sheet with a table under known headers, and the first rows of the others."""
    titles = []

    def new_sheet(title: str) -> Sheet:
        # The first sheet is usually the one, so it is read whole at once.
        titles.append(title)
        return Sheet(title, area, bounds, head_only=len(titles) > 1)

    matches: dict[Sheet, int] = {}
    for sheet in _sheets(workbook, new_sheet, bounds.name):
        matches[sheet] = max(header_matches(sheet.grid(HEADER_SEARCH_ROWS).cells, known), default=0)
        if sheet.refusal is not None and matches[sheet] >= SURE_MATCHES:
            raise sheet.refusal
    sheets = list(matches)
    if not sheets:
        raise InputError("has no sheets", "Check the export", source=bounds.name)
    likely = list(filter(_holds_a_table, sheets)) or [sheet for sheet in sheets if sheet.rows][:1] or sheets[:1]
    for least in (SURE_MATCHES, 1):
        likely = [sheet for sheet in likely if matches[sheet] >= least] or likely
    if len(likely) > 1:
        raise InputError(
            f"has tables on the sheets {', '.join(map(_described, likely))}",
            "Choose with the setting `sheet`",
            source=bounds.name,
        )
    [chosen] = likely
    others = [sheet for sheet in sheets if sheet is not chosen]
    return (_named(workbook, chosen.title, area, bounds) if chosen.head_only and chosen.is_cut else chosen), others


def _holds_a_table(sheet: Sheet) -> bool:
    """Two rows of two cells at least."""
    return bool((sheet.grid(2 * HEADER_SEARCH_ROWS).cells.notna().sum(axis=1) > 1).sum() > 1)


def _described(sheet: Sheet) -> str:
    return f"{sheet.title} (hidden)" if sheet.hidden else sheet.title
