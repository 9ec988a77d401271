"""The auditor's tools: verifying the store, and querying it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.arguments import public
from lossflow.errors import InputError
from lossflow.ingest.sources.opening import Location
from lossflow.pipeline.loading import open_store
from lossflow.reports.summaries import Block
from lossflow.store import verify as chain
from lossflow.store.bundle import opened_bundle
from lossflow.store.database import Store


@dataclass(frozen=True, eq=False)
class Verification(Answer):
    """`head` is the latest record's hash. `excerpt` says that this is a bundle, which holds only some rows."""

    ok: bool
    problems: tuple[str, ...]
    records: int
    head: str
    excerpt: bool

    def to_frame(self) -> pd.DataFrame:
        """A row for each problem."""
        return pd.DataFrame({"problem": pd.Series(self.problems, dtype="str")})

    def blocks(self) -> Iterator[Block]:
        yield from self.problems
        scope = "The bundle's rows and files, and its" if self.excerpt else "Every row and file, and the"
        yield f"{scope} chain of {self.records:,} records, are intact." if self.ok else "Verification failed."
        yield f"Head: {self.head}"


@contextmanager
def opened(workspace: Location | None) -> Iterator[Store]:
    """The store of a workspace, or of a bundle's file."""
    if workspace is not None and Path(workspace).is_file():
        with opened_bundle(Path(workspace)) as store:
            yield store
    else:
        yield open_store(workspace)


@public()
def verify(workspace: Location | None = None, *, head: str | None = None) -> Verification:
    """Check every stored row and archived file against the chain.

    Parameters
    ----------
    workspace : path, optional
        A workspace or a bundle's file; $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.
    head : str, optional
        A record's hash that was kept elsewhere, or at least its first 12 characters.

    Returns
    -------
    Verification
    """
    with opened(workspace) as store, store.session() as session:
        found = chain.verify(session, head)
    return Verification(not found.problems, found.problems, found.records, found.head, found.excerpt)


@public()
def sql(query: str, workspace: Location | None = None) -> pd.DataFrame:
    """One read-only query, which can reach no file but the store.

    Parameters
    ----------
    query : str
        One SELECT, in DuckDB's dialect.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    DataFrame
    """
    with open_store(workspace).session(sealed=True) as session:
        try:
            statements = duckdb.extract_statements(query)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise InputError("only one SELECT is allowed", "The store is never changed by hand")
            return session.frame(query)
        except duckdb.Error as error:
            raise InputError(str(error).strip().removesuffix("."), "`lossflow sql` alone lists the tables") from None
