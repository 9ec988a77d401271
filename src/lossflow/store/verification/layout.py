"""The definitions of tables and views, which can show other figures over untouched rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import duckdb

from lossflow.notes import Notes, warning
from lossflow.store.database import CONFIG, Session
from lossflow.store.tables import VIEWS, create_statements

# Qualified, since a macro in the store could stand in for any function that is not.
_DEFINITIONS = """
    SELECT 'table', schema_name, table_name, sql FROM system.main.duckdb_tables() WHERE NOT internal
    UNION ALL SELECT 'view', schema_name, view_name, sql FROM system.main.duckdb_views() WHERE NOT internal"""
_MACROS = "SELECT function_name FROM system.main.duckdb_functions() WHERE database_name <> 'system'"
_FUNCTIONS = "SELECT function_name FROM system.main.duckdb_functions()"


@dataclass(frozen=True)
class Layout:
    problems: tuple[str, ...]
    notes: Notes


def check_layout(session: Session) -> Layout:
    """Hold the store against an empty one. What an analyst has added beside lossflow's own is no fault."""
    expected, built_in = _of_an_empty_store()
    found = _definitions(session.connection)
    problems = []
    for (kind, name), definition in expected.items():
        if (kind, name) not in found:
            problems.append(f"The {kind} {name} was removed.")
        elif _bare(found[kind, name]) != _bare(definition):
            problems.append(f"The {kind} {name} was redefined.")
    macros = {name.lower() for (name,) in session.connection.execute(_MACROS).fetchall()}
    problems += [f"A macro stands in for DuckDB's function {name}." for name in sorted(macros & built_in)]
    added = [f"{kind} {name}" for kind, name in sorted(found.keys() - expected.keys())]
    notes = [warning("not_in_chain", f"The {thing} is not lossflow's, and was not checked.") for thing in added]
    in_doubt = [name for name in VIEWS if found.get(("view", name)) != expected["view", name]]
    return Layout(tuple(problems or _view_problems(session, in_doubt)), tuple(notes))


@cache
def _of_an_empty_store() -> tuple[dict[tuple[str, str], str], set[str]]:
    """Its definitions, and the names of DuckDB's own functions."""
    with duckdb.connect(config=CONFIG) as empty:
        empty.execute(";".join(create_statements()))
        return _definitions(empty), {name for (name,) in empty.execute(_FUNCTIONS).fetchall()}


def _definitions(connection: duckdb.DuckDBPyConnection) -> dict[tuple[str, str], str]:
    return {
        (kind, name if schema == "main" else f"{schema}.{name}"): sql
        for kind, schema, name, sql in connection.execute(_DEFINITIONS).fetchall()
    }


def _bare(definition: str) -> str:
    """Without brackets, quotes and spaces, in which DuckDB's versions differ when they print one definition."""
    return re.sub(r'[()"\s]', "", definition)


def _view_problems(session: Session, names: Sequence[str]) -> Iterator[str]:
    """Brackets alone can change a view, so where they differ its rows are compared."""
    for name in names:
        shown = f"(SELECT * FROM {name})"
        true = f"({VIEWS[name].sql})"
        try:
            if session.first(f"SELECT 1 FROM (({shown} EXCEPT ALL {true}) UNION ALL ({true} EXCEPT ALL {shown}))"):
                yield f"The view {name} was redefined."
        except (duckdb.ProgrammingError, duckdb.DataError) as error:
            yield f"The view {name} cannot be read: {str(error).splitlines()[0]}"
