"""A format such as `#,##0,` shows thousands. Amounts must end in the unit that their header or a setting names."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from lossflow.ingest.formats.cells import Shown
from lossflow.ingest.formats.grid import Grid
from lossflow.ingest.formats.money import amount_unit
from lossflow.ingest.formats.number_formats import Scaled
from lossflow.notes import Note, reading, warning


class _AsShown(Shown):
    """It keeps what was stored, since a setting may yet overrule the header."""

    __slots__ = ("stored",)
    stored: Scaled


class Settled(NamedTuple):
    cells: pd.Series
    note: Note


def with_scales_settled(grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    for header, column in cells.items():
        if (settled := settle_scale(column, header, header, "its header")) is not None:
            cells = cells.assign(**{header: settled.cells})
            grid.readings.append(settled.note)
    return cells


def settle_scale(column: pd.Series, header: str, label: str, source: str) -> Settled | None:
    """None if no format scales it. `label` names the unit, and `source` says where that stands."""
    if column.dtype != object or not any(isinstance(cell, Scaled | _AsShown) for cell in column):
        return None
    cells = [cell.stored if isinstance(cell, _AsShown) else cell for cell in column]
    scaled = [cell for cell in cells if isinstance(cell, Scaled)]
    unit = amount_unit(label)
    # What a stored 1 is worth by the word beside it: 1,500 shown as `1.5 m` is stored in thousands.
    stored_units = {cell.word / cell.divisor for cell in scaled if cell.word}
    abbreviated = [cell for cell in scaled if cell.abbreviates]
    if abbreviated and unit.scale:
        note = warning(
            "scale_of_format_in_doubt",
            f"The format of '{header}' scales some sizes and not others, so numbers are read as stored, and in the "
            f"unit that {source} names: {abbreviated[0]:,.15g} {unit}.",
        )
    elif abbreviated or (not unit.scale and len(stored_units) < 2):
        note = reading(
            "scale_of_format_ignored",
            f"The format of '{header}' shows a scale that {source} does not name, so numbers are read as stored, "
            f"such as {scaled[0]:,.15g}.",
        )
    else:
        cells = [_as_shown(cell, unit.size) if isinstance(cell, Scaled) else cell for cell in cells]
        reason = f"{source} names a scale" if unit.scale else "its formats name several scales"
        note = reading(
            "scale_of_format_applied",
            f"'{header}' is read as its format shows it, since {reason}: "
            f"the stored {scaled[0]:,.15g} is {_as_shown(scaled[0], unit.size):,.15g}.",
        )
    return Settled(pd.Series(cells, column.index, object), note)


def _as_shown(cell: Scaled, unit: float) -> Shown:
    worth = cell.word / unit if cell.word else 1
    shown = _AsShown(cell * worth / cell.divisor, cell.unit, cell.currency, cell.merged)
    shown.stored = cell
    return shown
