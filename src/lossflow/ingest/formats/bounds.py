"""How much of an input is read before it is refused, so that a limit saves memory as well as stopping a figure."""

from __future__ import annotations

from dataclasses import dataclass

from lossflow.errors import InputError
from lossflow.ingest.sources.limits import too_large
from lossflow.schemas.inputs import MEGABYTE, Limits

# Titles, headers and footers are not yet told from records while a file is read. The exact count comes later.
SPARE_ROWS = 10_000
# The width of a sheet in Excel.
MOST_COLUMNS = 16_384
# Few rows can still fill the memory if they are wide enough. No real table comes near these averages.
CELLS_A_ROW = 1000
BYTES_A_ROW = 16_000
# What any limit on rows allows. Either takes less than 300 MB to parse.
LEAST_CELLS = 1_000_000
LEAST_BYTES = 32 * MEGABYTE
# A line or a cell is held whole while it is parsed. This fills every column with 256 characters.
LONGEST_LINE = 4 * MEGABYTE


@dataclass(frozen=True)
class Bounds:
    """The limits on the input called `name`."""

    name: str
    limits: Limits
    header_row: int | None = None

    @property
    def rows(self) -> int:
        """Rows that are not blank. At worst a header repeats above every record."""
        return 2 * self.limits.rows + SPARE_ROWS + (self.header_row or 0)

    @property
    def cells(self) -> int:
        return max(LEAST_CELLS, CELLS_A_ROW * self.limits.rows)

    @property
    def text_bytes(self) -> int:
        return max(LEAST_BYTES, BYTES_A_ROW * self.limits.rows)

    def check(self, rows: int, columns: int) -> None:
        if columns > MOST_COLUMNS:
            raise InputError(
                f"has more than {MOST_COLUMNS:,} columns",
                "Check that its lines end, or export only the columns that are needed",
                source=self.name,
            )
        if rows > self.rows:
            raise self.exceeded("rows")
        if rows * columns > self.cells:
            raise self.too_full()

    def check_size(self, size: int, limit: str = "file_mb") -> None:
        if size > getattr(self.limits, limit) * MEGABYTE:
            raise self.exceeded(limit)

    def check_line(self, length: int) -> None:
        if length >= LONGEST_LINE:
            raise InputError(
                f"has a line or a cell of more than {LONGEST_LINE // MEGABYTE} MB",
                "Check that its lines end, or export only the columns that are needed",
                source=self.name,
            )

    def exceeded(self, limit: str) -> InputError:
        return too_large(self.name, limit, self.limits)

    def too_full(self) -> InputError:
        return InputError(
            f"holds more than the limit of {self.limits.rows:,} rows leaves room for",
            "If that is right, raise the setting input_limits.rows",
            source=self.name,
        )
