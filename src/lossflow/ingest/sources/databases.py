"""Tables and queries in the user's own database."""

from __future__ import annotations

import re
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import sqlalchemy as sa

from lossflow.errors import InputError, TransientError
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.patience import retried, within
from lossflow.ingest.sources.secrets import revealed, scrubbed, shown
from lossflow.schemas.inputs import Limits, Reading

# Few enough to hold beyond the limit, and enough that the round trips do not count.
BATCH_ROWS = 10_000
# How long a server may take to hear that a query is no longer wanted.
CANCEL_SECONDS = 5
# SQLSTATE: a lost connection, a deadlock or conflict, no connection free, a lock not available, a shutdown.
PASSING_STATES = ("08", "40", "53300", "55P03", "57P")
PASSING_IN_SQLITE = ("SQLITE_BUSY", "SQLITE_LOCKED")
# Drivers give no SQLSTATE when they fail to connect, so their words must tell.
_LOGIN_REFUSED = re.compile(
    r"authentication failed|no password supplied|pg_hba\.conf|does not exist|not permitted to log in"
    r"|permission denied|access denied|unknown database|login failed|ORA-01017|ORA-28000|unable to open database",
    re.IGNORECASE,
)
_SERVER_BUSY_OR_GONE = re.compile(r"too many|connection slots|closed|terminat|timeout|shutting down", re.IGNORECASE)


def read_database(location: str, reading: Reading, limits: Limits) -> pd.DataFrame:
    """The rows of the reading's table or query. A lost connection starts the query again."""
    name = shown(location)
    if (reading.table is None) == (reading.query is None):
        raise InputError("a database URL needs one of the settings `table` and `query`", "Set just one", source=name)
    query = _Query(_engine(revealed(location), name), _statement(reading), name, limits)
    try:
        return retried(query.answer, limits.download_retries, f"{name}: no answer")
    except TimeoutError:
        raise TransientError(
            f"{name}: the query timed out after {limits.query_seconds:g} seconds. "
            "If it needs longer, raise the setting input_limits.query_seconds."
        ) from None


def _engine(url: str, name: str) -> sa.Engine:
    try:
        engine = sa.create_engine(url, poolclass=sa.NullPool)
    except (sa.exc.ArgumentError, ImportError, ValueError) as error:
        raise InputError(_words(error), "Check the URL, and install its driver", source=name) from None
    file = engine.url.database
    is_plain_file = engine.name == "sqlite" and file != ":memory:" and "uri" not in engine.url.query
    # SQLite would make an empty database there.
    if is_plain_file and file and not Path(file).exists():
        raise InputError("there is no such database file", "Check the URL", source=name)
    return engine


def _statement(reading: Reading) -> sa.Executable:
    if reading.query is not None:
        return sa.text(reading.query)
    schema, _, table = (reading.table or "").rpartition(".")
    return sa.select(sa.text("*")).select_from(sa.table(table, schema=schema or None))


class _Query:
    """One statement, which may be asked several times and is cancelled when nobody waits for it."""

    def __init__(self, engine: sa.Engine, statement: sa.Executable, name: str, limits: Limits) -> None:
        self.engine = engine
        self.statement = statement
        self.name = name
        self.limits = limits
        self._driver_connection: Any = None

    def answer(self) -> pd.DataFrame:
        try:
            rows, headers = within(self.limits.query_seconds, self._fetch)
        except (TimeoutError, KeyboardInterrupt):
            with suppress(Exception):
                within(CANCEL_SECONDS, lambda _: self._cancel())
            raise
        return _frame(rows, headers)

    def _cancel(self) -> None:
        """Under the names that psycopg, most other drivers and SQLite have for it."""
        for method in ("cancel_safe", "cancel", "interrupt"):
            if hasattr(self._driver_connection, method):
                getattr(self._driver_connection, method)()
                return

    def _connect(self) -> sa.Connection:
        try:
            connection = self.engine.connect()
        except sa.exc.DBAPIError as error:
            if _is_refused_login(error.orig):
                remedy = "Check the user, the password and the database's name"
                raise InputError(f"no connection: {_words(error)}", remedy, source=self.name) from None
            if isinstance(error, sa.exc.ProgrammingError):
                raise InputError(_words(error), "Check the URL", source=self.name) from None
            raise TransientError(f"no connection: {_words(error)}") from None
        self._driver_connection = connection.connection.dbapi_connection
        return connection

    def _fetch(self, given_up: threading.Event) -> tuple[list[tuple[Any, ...]], list[str]]:
        rows: list[tuple[Any, ...]] = []
        try:
            # The transaction is never committed. Without a cursor on the server, drivers fetch every row at once.
            with self._connect() as connection:
                if given_up.is_set():
                    raise TimeoutError
                with connection.execution_options(stream_results=True).execute(self.statement) as result:
                    headers = list(result.keys())
                    if len(set(headers)) < len(headers):
                        raise InputError("the query gives two columns one name", "Rename one with AS", source=self.name)
                    while batch := result.fetchmany(min(BATCH_ROWS, self.limits.rows + 1 - len(rows))):
                        rows += map(tuple, batch)
                        if len(rows) > self.limits.rows:
                            raise too_large(self.name, "rows", self.limits)
                        if given_up.is_set():
                            raise TimeoutError
        except sa.exc.SQLAlchemyError as error:
            if isinstance(error, sa.exc.DBAPIError) and _may_pass(error):
                raise TransientError(_words(error)) from None
            raise InputError(_words(error), "Check the setting `table` or `query`", source=self.name) from None
        return rows, headers


def _words(error: Exception) -> str:
    """The driver's first line, which leaves out the statement."""
    return scrubbed(str(getattr(error, "orig", None) or error)).strip().partition("\n")[0].removesuffix(".")


def _is_refused_login(error: BaseException | None) -> bool:
    """Asking again with a wrong password only gets the account locked."""
    if _LOGIN_REFUSED.search(str(error)):
        return True
    # A PostgreSQL server may speak another language, but its client knows that it came as far as the password.
    came_to_password = getattr(getattr(error, "pgconn", None), "used_password", False)
    return came_to_password and not _SERVER_BUSY_OR_GONE.search(str(error))


def _may_pass(error: sa.exc.DBAPIError) -> bool:
    state = getattr(error.orig, "sqlstate", None) or getattr(error.orig, "pgcode", None) or ""
    in_sqlite = getattr(error.orig, "sqlite_errorname", "")
    return error.connection_invalidated or state.startswith(PASSING_STATES) or in_sqlite.startswith(PASSING_IN_SQLITE)


def _frame(rows: list[tuple[Any, ...]], headers: list[str]) -> pd.DataFrame:
    # As objects, long whole-number ids survive beside NULLs, which would turn them into floats.
    frame = pd.DataFrame(rows, columns=headers, dtype=object)
    for header in headers:
        if pd.api.types.infer_dtype(frame[header]) in ("floating", "decimal", "mixed-integer-float"):
            frame[header] = pd.to_numeric(frame[header])
    return frame
