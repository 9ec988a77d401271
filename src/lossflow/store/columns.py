"""What a stored column, table and view are, and the columns that several tables share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Literal

import pyarrow as pa

SqlType = Literal["VARCHAR", "DOUBLE", "BIGINT", "UINTEGER", "BOOLEAN", "BLOB", "DOUBLE[]", "FLOAT[]", "USMALLINT[]"]


class Unit(StrEnum):
    """The unit of a number, or the form of a text."""

    AMOUNT = "amount"
    FRACTION = "fraction"
    COUNT = "count"
    BYTES = "bytes"
    DATE = "date"
    TIME = "time"
    JSON = "JSON"
    SHA256 = "SHA-256"


UNIT_MEANINGS = {
    Unit.AMOUNT: "Money, in the currency and scale of the run's exposures: see `runs.currency`",
    Unit.FRACTION: "A share of 1: 0.999 is 99.9%",
    Unit.COUNT: "A number of things",
    Unit.BYTES: "A size in bytes",
    Unit.DATE: "ISO text, such as `2026-03-31`",
    Unit.TIME: "ISO text in UTC, such as `2026-04-01T06:00:00.000+00:00`",
    Unit.JSON: "A JSON document as text",
    Unit.SHA256: "A checksum of 64 hexadecimal digits",
}


@dataclass(frozen=True)
class Column:
    """The name and type are part of the store's format. The description and unit are for the manual."""

    name: str
    type: SqlType
    description: str
    unit: Unit | None = None

    def described_as(self, description: str) -> Column:
        """The same column, in a table where its meaning is narrower."""
        return replace(self, description=description)


ARROW_TYPES = {
    "VARCHAR": pa.large_string(),
    "DOUBLE": pa.float64(),
    "BIGINT": pa.int64(),
    "BOOLEAN": pa.bool_(),
    "BLOB": pa.large_binary(),
    "DOUBLE[]": pa.large_list(pa.float64()),
    "FLOAT[]": pa.large_list(pa.float32()),
    "USMALLINT[]": pa.large_list(pa.uint16()),
}


@dataclass(frozen=True)
class Table:
    """`fields` are the table's own columns, without the bookkeeping that ties a row to the chain."""

    meaning: str
    fields: tuple[Column, ...]

    @property
    def columns(self) -> dict[str, str]:
        """Each column's SQL type."""
        return {column.name: column.type for column in self.fields}

    @property
    def schema(self) -> pa.Schema:
        return pa.schema({column.name: ARROW_TYPES[column.type] for column in self.fields})

    def select(self, *names: str) -> tuple[Column, ...]:
        """These columns, for a view that shows them unchanged."""
        by_name = {column.name: column for column in self.fields}
        return tuple(by_name[name] for name in names)


@dataclass(frozen=True)
class View:
    """`fields` are the columns that `sql` gives."""

    meaning: str
    sql: str
    fields: tuple[Column, ...]


RECORD = Column("record", "BIGINT", "The number of the entry in `records` that wrote the row")
# Every row that the chain covers ends with these.
BOOKKEEPING = (
    RECORD,
    Column("position", "BIGINT", "The row's place among those that its record wrote to this table, from 0"),
    Column(
        "row_check", "UINTEGER", "A 32-bit check of the row's values, with which `audit verify` names a changed row"
    ),
)

ATTEMPT_ID = Column("attempt_id", "VARCHAR", "The attempt: `att-`, the time of its start, and a random suffix")
CALIBRATION_ID = Column(
    "calibration_id", "VARCHAR", "The calibration: `cal-`, its version, and the start of its fingerprint"
)
RUN_ID = Column("run_id", "VARCHAR", "The run: `run-`, the time at which it was stored, and a random suffix")
EVENT_ID = Column("event_id", "VARCHAR", "The event")
SUBJECT_ID = Column("subject_id", "VARCHAR", "The id of a run or of a calibration")

ENGINE = Column("engine", "VARCHAR", "The engine that computed the figures")
LEVEL = Column("level", "DOUBLE", "The confidence level of VaR and ES", Unit.FRACTION)
PARAMETERS = Column("parameters", "VARCHAR", "The model's parameters, with the keys of a parameter file", Unit.JSON)
WARNINGS = Column("warnings", "VARCHAR", "A list of the warnings' texts", Unit.JSON)

FILE_ROW = Column(
    "file_row",
    "BIGINT",
    "The row of the portfolio's file, as a spreadsheet counts it. In Parquet, a DataFrame or a query's result, "
    "the first row of data is 1",
)
OBLIGOR_ID = Column("obligor_id", "VARCHAR", "The obligor, as the portfolio names it")
MAIN_SECTOR = Column(
    "sector", "VARCHAR", "The sector in which the obligor has its largest weight; `Specific` if it is in none"
)
EAD = Column("ead", "DOUBLE", "Exposure at default, after any conversion of currency", Unit.AMOUNT)

EXPECTED_LOSS = Column(
    "expected_loss",
    "DOUBLE",
    "Expected loss, Σ PD·EAD·LGD. The migration engines give their mean loss of value instead",
    Unit.AMOUNT,
)
UNEXPECTED_LOSS = Column("unexpected_loss", "DOUBLE", "The standard deviation of the loss", Unit.AMOUNT)
VAR = Column("var", "DOUBLE", "Value at risk: the quantile of the loss at `level`", Unit.AMOUNT)
ES = Column("es", "DOUBLE", "Expected shortfall: the mean loss in the worst 1 − `level` of outcomes", Unit.AMOUNT)
CAPITAL = Column("capital", "DOUBLE", "Economic capital: VaR less expected loss", Unit.AMOUNT)

# The parts of the four risk measures that fall to an obligor, or to a group.
CONTRIBUTIONS = (
    EXPECTED_LOSS.described_as("Its part of expected loss, repeated at each level"),
    UNEXPECTED_LOSS.described_as("Its Euler contribution to unexpected loss, repeated at each level"),
    VAR.described_as("Its Euler contribution to VaR"),
    ES.described_as("Its Euler contribution to ES"),
)


def standard_error(figure: Column) -> Column:
    description = f"The standard error that simulation leaves in `{figure.name}`; null if the engine gives none"
    return Column(f"{figure.name}_se", figure.type, description, figure.unit)
