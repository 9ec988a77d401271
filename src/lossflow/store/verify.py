"""Checks every stored row and archived file against the chain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow as pa

from lossflow.errors import StoreError
from lossflow.notes import Note, Notes, warning
from lossflow.store.chain import GENESIS
from lossflow.store.database import Session
from lossflow.store.recovery import waiting_records
from lossflow.store.signatures import CheckedSignature, SignatureFindings, check
from lossflow.store.tables import TABLES
from lossflow.store.verification.entries import (
    Chain,
    Entry,
    count_by_kind,
    head_problems,
    in_words,
    notes_after,
    read_chain,
    short_head_notes,
)
from lossflow.store.verification.excerpts import Excerpt, read_excerpt
from lossflow.store.verification.files import Files, archive_problems, report_notes, report_problems
from lossflow.store.verification.layout import check_layout
from lossflow.store.verification.rows import row_problems
from lossflow.store.verification.sequence import sequence_problems

# What reading a table raises once it has been dropped or altered.
UNREADABLE = (duckdb.ProgrammingError, duckdb.DataError, pa.ArrowException, KeyError)


@dataclass(frozen=True)
class Findings:
    """The fields are those of `lossflow.Verification`."""

    problems: tuple[str, ...]
    notes: Notes
    records: int
    head: str
    excerpt: bool
    left_out: dict[str, int]
    unread_records: int
    signatures: tuple[CheckedSignature, ...]


def verify(
    session: Session,
    files: Files,
    *,
    head: str | None = None,
    since: str | None = None,
    signers: Path | None = None,
    is_bundle: bool = False,
) -> Findings:
    """`head` and `since` are hashes kept elsewhere. What `since` covers is trusted, and its contents are not read."""
    layout = check_layout(session)
    try:
        chain = read_chain(session)
        excerpt = read_excerpt(session, chain.entries)
    except UNREADABLE as error:
        raise StoreError(" ".join(["The chain cannot be read.", *(layout.problems or [str(error)])])) from error
    given = [text for text in (head, since) if text is not None]
    trusted = chain.find(since) if since else None
    unread = trusted.number if trusted else 0
    of_the_store = excerpt.of_the_store if excerpt else chain.entries
    signed = _check_signatures(session, signers)
    problems = [
        *_standing_problems(excerpt, is_bundle),
        *chain.problems,
        *(problem for text in given for problem in head_problems(chain, text)),
        *layout.problems,
        *_content_problems(session, files, chain, excerpt.held if excerpt else chain.entries, unread),
        *signed.problems,
    ]
    notes = [
        *_scope_notes(session, excerpt, unread),
        *_head_notes(chain, of_the_store, given),
        *signed.notes,
        *layout.notes,
        *(() if layout.problems else report_notes(session, files)),
    ]
    return Findings(
        problems=tuple(problems),
        notes=tuple(notes),
        records=len(of_the_store),
        head=of_the_store[-1].hash if of_the_store else GENESIS,
        excerpt=excerpt is not None,
        left_out=count_by_kind(excerpt.left_out if excerpt else ()),
        unread_records=unread,
        signatures=signed.signatures,
    )


def _standing_problems(excerpt: Excerpt | None, is_bundle: bool) -> Iterator[str]:
    if excerpt is None:
        return
    if not is_bundle:
        yield (
            "This is an excerpt, and not a whole store. If it is an unzipped bundle, verify the bundle's own file. "
            "Otherwise someone has marked it so, which would hide removed rows."
        )
    yield from excerpt.problems


def _content_problems(session: Session, files: Files, chain: Chain, held: Sequence[Entry], since: int) -> Iterator[str]:
    checks = {f"The table {name}": row_problems(session, name, held, since) for name in TABLES}
    checks["The order of the records"] = sequence_problems(session, chain.entries)
    checks["The archive"] = archive_problems(session, files, since)
    checks["The reports"] = report_problems(session, files)
    for part, problems in checks.items():
        try:
            yield from problems
        except UNREADABLE as error:
            yield _unchecked(part, error)


def _check_signatures(session: Session, signers: Path | None) -> SignatureFindings:
    try:
        return check(session, signers)
    except UNREADABLE as error:
        return SignatureFindings((_unchecked("The decisions and signatures", error),), (), ())


def _unchecked(part: str, error: Exception) -> str:
    return f"{part} could not be checked: {str(error).splitlines()[0]}"


def _head_notes(chain: Chain, of_the_store: Sequence[Entry], given: Sequence[str]) -> Iterator[Note]:
    for text in given:
        yield from short_head_notes(text)
    if found := [entry for text in given if (entry := chain.find(text))]:
        yield from notes_after(of_the_store, max(found, key=lambda entry: entry.number))


def _scope_notes(session: Session, excerpt: Excerpt | None, unread: int) -> Iterator[Note]:
    """What a verification without problems still does not cover."""
    if excerpt:
        left_out = in_words(count_by_kind(excerpt.left_out)) or "there were none"
        yield warning(
            "excerpt",
            f"This holds only {excerpt.run_id}, its calibration and their attempts. It leaves out the rows and files "
            f"of the store's other records ({left_out}), and all that was stored after the export. "
            "So it cannot show whether the run was superseded, or withdrawn since.",
        )
    if unread:
        yield warning(
            "not_read",
            f"The rows and archived files of records 1 to {unread:,} were counted, but not read. "
            "A value that was changed there is found only by a verification without --since.",
        )
    if waiting := len(waiting_records(session)):
        yield warning("records_waiting", f"Records that wait on disk for the store were not checked: {waiting:,}.")
