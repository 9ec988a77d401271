"""Holds a table to the totals that its sender states: in the settings, in a control file, or by a query."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from pydantic import ValidationError

from lossflow import notes
from lossflow.errors import InputError, Problem
from lossflow.ingest.sources.files import CONTROL_SUFFIX, control_file_of
from lossflow.ingest.sources.opening import Source, Sources
from lossflow.ingest.sources.remote import is_database
from lossflow.ingest.sources.secrets import is_url
from lossflow.models.core.fields import problems_of
from lossflow.notes import Notes
from lossflow.schemas.control import Control, Totals
from lossflow.schemas.inputs import Reading

ROLE = "control"
# Their own readers check these, since only they can tell loans from total rows, or a row of numbers from a header.
CHECKED_LATER = ("portfolio", "deal", "correlations", "transitions", "ratings")
# The role of a first look at a table, which finds out its kind.
FIRST_LOOK = "input"
# Three short lines are expected. Anything larger is some other file.
LARGEST_CONTROL_BYTES = 2**16
# Summing floats loses about 1e-16 of the sum at each step, and sums in pairs take few steps.
SUMMING_NOISE = 1e-14
KEYS = "`rows`, `exposure` or `sha256`"


@dataclass(frozen=True)
class Statement:
    """Totals, and who states them, as a message says it."""

    origin: str
    totals: Totals


@dataclass(frozen=True)
class Controls:
    """All that is stated of one table. `sha256` is that of its bytes, where a checksum is stated."""

    statements: tuple[Statement, ...] = ()
    sha256: str | None = None
    tolerance: float = 0.0
    is_checked_later: bool = False

    def check_rows(self, name: str, rows: int) -> Notes:
        """A reading for each statement, or the refusal of the table. Nothing for one that is checked later."""
        return () if self.is_checked_later else self._check(name, rows, None)

    def check_loans(self, name: str, rows: int, exposure: float) -> Notes:
        """The same, for the loans as the file states them: before exclusions, quarantine and conversion."""
        return self._check(name, rows, exposure)

    def check_matrix(self, name: str, rows: int) -> Notes:
        """The same, for a matrix or a scale, once it is known whether its first row is a header."""
        return self._check(name, rows, None)

    def _check(self, name: str, rows: int, exposure: float | None) -> Notes:
        faults = [fault for statement in self.statements for fault in self._faults(statement, name, rows, exposure)]
        if faults:
            raise InputError(faults)
        return tuple(
            notes.reading("control_totals_met", f"Matches {statement.origin}: {_in_words(statement.totals)}.")
            for statement in self.statements
        )

    def _faults(self, statement: Statement, name: str, rows: int, exposure: float | None) -> Iterator[Problem]:
        totals = statement.totals
        remedy = "Get the table again, or correct the control total"
        if totals.rows not in (None, rows):
            found = f"{rows:,} {'row' if exposure is None else 'loan'}{'' if rows == 1 else 's'}"
            yield Problem(f"holds {found}, but {statement.origin} states {totals.rows:,}", remedy, name)
        if totals.exposure is not None:
            if exposure is None:
                message = f"{statement.origin} states an exposure, which only a portfolio or a deal has"
                yield Problem(message, "State `rows` or `sha256` instead", name)
            elif not abs(exposure - totals.exposure) <= self.tolerance + SUMMING_NOISE * abs(exposure):
                message = f"its exposure is {_amount(exposure)}, but {statement.origin} states"
                rounded = f"{remedy}. If the total is rounded, raise the setting control.tolerance"
                yield Problem(f"{message} {_amount(totals.exposure)}", rounded, name)
        if totals.sha256 is not None:
            if self.sha256 is None:
                message = f"{statement.origin} states a checksum, which only a file or a download has"
                yield Problem(message, "State `rows` or `exposure` instead", name)
            elif self.sha256 != totals.sha256.lower():
                message = f"its SHA-256 is {self.sha256}, but {statement.origin} states {totals.sha256}"
                yield Problem(message, remedy, name)


def find_controls(source: Source | None, role: str, reading: Reading, sources: Sources) -> Controls:
    """What is stated of a table. `source` is None for a DataFrame."""
    if role == FIRST_LOOK:
        return Controls()
    control = reading.control or Control()
    statements = tuple(_statements(source, role, control, sources))
    if control.required and not statements:
        raise _missing(source, role)
    has_a_checksum = any(statement.totals.sha256 for statement in statements)
    is_delivered_as_bytes = source is not None and not is_database(source.location)
    sha256 = source.sha256 if source and has_a_checksum and is_delivered_as_bytes else None
    return Controls(statements, sha256, control.tolerance, role in CHECKED_LATER)


def _statements(source: Source | None, role: str, control: Control, sources: Sources) -> Iterator[Statement]:
    if given := control.model_dump(include=set(Totals.model_fields), exclude_none=True):
        yield Statement("the setting `control`", Totals(**given))
    for location in dict.fromkeys(filter(None, (_file_beside(source, sources), control.path))):
        file = sources.open(location, ROLE)
        yield Statement(f"the control file {file.name}", _totals(_parsed(file), file.name))
    if control.query is not None:
        if source is None or not is_database(source.location):
            name = source.name if source else role
            raise InputError("is no database, so control.query cannot be run", "Remove that setting", source=name)
        try:
            answer = sources.open(source.location, ROLE, Reading(query=control.query))
        except InputError as error:
            remedy = "Check the setting control.query"
            raise InputError(replace(problem, remedy=remedy) for problem in error.problems) from None
        yield Statement("the control query", _totals(_only_row(answer), "control.query"))


def _file_beside(source: Source | None, sources: Sources) -> str | None:
    if source is None or is_url(source.location):
        return None
    # A run follows links before it reads, so a calculation looks where they lead too.
    followed = [] if sources.archived is not None else [os.path.realpath(source.location)]
    paths = (path + CONTROL_SUFFIX for path in (source.location, *followed))
    return next((path for path in paths if sources.has_file(path, ROLE)), None)


def _missing(source: Source | None, role: str) -> InputError:
    if source is not None and is_database(source.location):
        remedy = "Set control.query, or control.rows"
    elif source is None or is_url(source.location):
        remedy = "Set control.path to its control file, or control.rows"
    else:
        remedy = f"Put {control_file_of(Path(source.location)).name} beside it, with a line such as `rows: 1000`"
    return InputError("has no control total, and one is required", remedy, source=source.name if source else role)


def _parsed(file: Source) -> dict[str, Any]:
    """Every value stays text, since a checksum can look like a number."""
    try:
        root = yaml.compose(file.content, yaml.BaseLoader) if len(file.content) <= LARGEST_CONTROL_BYTES else None
    except (yaml.YAMLError, RecursionError):
        root = None
    pairs = root.value if isinstance(root, yaml.MappingNode) else []
    stated = {
        key.value.lower(): value.value
        for key, value in pairs
        if isinstance(key, yaml.ScalarNode) and isinstance(value, yaml.ScalarNode)
    }
    if not stated or len(stated) < len(pairs):
        remedy = f"Write one line for each of {KEYS} that you state, such as `rows: 1000`"
        raise InputError("is not a control file", remedy, source=file.name)
    return stated


def _only_row(answer: Source) -> dict[str, Any]:
    """A NULL is what a sum over no rows gives, so it does not pass for a total that is left unstated."""
    frame = pd.read_parquet(io.BytesIO(answer.content))
    if len(frame) != 1 or frame.isna().any(axis=None):
        message = "gives a NULL" if len(frame) == 1 else f"gives {len(frame):,} rows"
        raise InputError(message, "Make it give one row, with the totals of this table", source="control.query")
    return {header.lower(): str(value) for header, value in frame.iloc[0].items()}


def _totals(stated: dict[str, Any], name: str) -> Totals:
    try:
        return Totals.model_validate(stated)
    except ValidationError as failure:
        remedy = f"State {KEYS}, with numbers as plain digits and a decimal point"
        raise InputError(Problem(problem.message, remedy, name) for problem in problems_of(failure)) from None


def _in_words(totals: Totals) -> str:
    parts = (
        totals.rows is not None and f"{totals.rows:,} row{'' if totals.rows == 1 else 's'}",
        totals.exposure is not None and f"an exposure of {_amount(totals.exposure)}",
        totals.sha256 is not None and f"SHA-256 {totals.sha256.lower()}",
    )
    return ", ".join(part for part in parts if part)


def _amount(value: float) -> str:
    """With every digit that a float holds, since a cent can decide."""
    return f"{value:,.15g}"
