"""The auditor's tools: verifying the store, and querying it."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.arguments import public
from lossflow.errors import InputError
from lossflow.frames import TEXT
from lossflow.ingest.sources.opening import Location
from lossflow.pipeline.loading import open_store
from lossflow.reports.summaries import Block
from lossflow.store import verify as chain
from lossflow.store.bundle import opened_bundle
from lossflow.store.database import Session, Store
from lossflow.store.signatures import CheckedSignature
from lossflow.store.verification.files import look_at_files

# Most queries end sooner than a large store is copied. One that takes longer than this starts again on a copy.
SECONDS_IN_PLACE = 1.0


@dataclass(frozen=True, eq=False)
class Verification(Answer):
    """What a verification found. Its warnings say what it did not cover.

    Attributes
    ----------
    records, head
        The length of the chain, and its latest hash. For a bundle, those of its store at the time of the export.
    excerpt : bool
        Whether it holds only some of the records' rows, as a bundle does.
    left_out : dict
        How many records of each kind an excerpt holds no rows of.
    unread_records : int
        How many records `since` vouched for, whose rows and archived files were not read.
    signatures : tuple
        Each sound signature: its `record`, `subject_id`, `signed_by`, and with `signers` the `signer` listed there.
    """

    ok: bool
    problems: tuple[str, ...]
    records: int
    head: str
    excerpt: bool
    left_out: dict[str, int] = field(default_factory=dict)
    unread_records: int = 0
    signatures: tuple[CheckedSignature, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """A row for each problem."""
        return pd.DataFrame({"problem": pd.Series(self.problems, dtype=TEXT)})

    def blocks(self) -> Iterator[Block]:
        yield from self.problems
        scope = "The bundle's rows and files" if self.excerpt else "All rows and files"
        if self.unread_records:
            scope += f" after record {self.unread_records:,}"
        yield f"{scope}, and the chain of {self.records:,} records, are intact." if self.ok else "Verification failed."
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
def verify(
    workspace: Location | None = None,
    *,
    head: str | None = None,
    since: str | None = None,
    signers: Location | None = None,
) -> Verification:
    """Check every stored row and archived file against the chain.

    Parameters
    ----------
    workspace : path, optional
        A workspace or a bundle's file; $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset. Only a bundle's file may
        be an excerpt.
    head : str, optional
        A record's hash that was kept elsewhere, or at least its first 12 characters.
    since : str, optional
        Such a hash, up to which the store was verified before. It is checked as `head` is, and the rows and archived
        files that it covers are not read again.
    signers : path, optional
        A list of allowed signers in OpenSSH's format, kept outside the workspace.

    Returns
    -------
    Verification
    """
    is_bundle = workspace is not None and Path(workspace).is_file()
    listed = None if signers is None else Path(signers)
    with opened(workspace) as store:
        return verify_store(store, head=head, since=since, signers=listed, is_bundle=is_bundle)


def verify_store(
    store: Store,
    *,
    head: str | None = None,
    since: str | None = None,
    signers: Path | None = None,
    is_bundle: bool = False,
) -> Verification:
    """Verify the store as it stands, and write nothing to it."""
    files = look_at_files(store.workspace)
    with store.long_session() as session:
        found = chain.verify(session, files, head=head, since=since, signers=signers, is_bundle=is_bundle)
    return Verification(ok=not found.problems, **vars(found))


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
    store = open_store(workspace)
    try:
        statements = duckdb.extract_statements(query)
    except duckdb.Error as error:
        raise _refusal(error) from None
    if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
        raise InputError("only one SELECT is allowed", "The store is never changed by hand")
    with suppress(_TooLongError), store.session(sealed=True) as session, _cut_short(session):
        return _answer(session, query)
    with store.long_session() as session:
        return _answer(session, query)


class _TooLongError(Exception):
    """A query was stopped, to let go of the store."""


@contextmanager
def _cut_short(session: Session) -> Iterator[None]:
    is_over = threading.Event()
    was_cut = threading.Event()

    def watch() -> None:
        # DuckDB forgets an interruption that comes between two steps of a query, so it is repeated.
        while not is_over.wait(SECONDS_IN_PLACE):
            was_cut.set()
            session.connection.interrupt()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    except InputError:
        if was_cut.is_set():
            raise _TooLongError from None
        raise
    finally:
        is_over.set()
        watcher.join()


def _answer(session: Session, query: str) -> pd.DataFrame:
    try:
        return session.frame(query)
    except duckdb.Error as error:
        raise _refusal(error) from None


def _refusal(error: duckdb.Error) -> InputError:
    return InputError(str(error).strip().removesuffix("."), "`lossflow sql` alone lists the tables")
