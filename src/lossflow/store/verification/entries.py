"""The chain itself, and the heads that were kept elsewhere."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from lossflow.notes import Note, reading, warning
from lossflow.records import Document, typed
from lossflow.store.chain import GENESIS, record_hash
from lossflow.store.database import Session
from lossflow.store.tables import RENAMED

# Twelve characters tell records apart. To find another chain whose head starts alike takes some 2^48 tries,
# which is within reach; for 32 characters it is not.
SHORTEST_HEAD = 12
SHORTEST_SAFE_HEAD = 32
RECORDS_NAMED = 20


@dataclass(frozen=True)
class Written:
    """What a manifest says of one table."""

    rows: int
    columns: tuple[str, ...]
    sha256: str


@dataclass(frozen=True)
class Entry:
    """A record whose own hash is right. `subject` is the id alone, without any `(kept as …)`."""

    number: int
    kind: str
    subject: str
    tables: dict[str, Written]
    hash: str

    def __str__(self) -> str:
        return f"{self.number} ({self.kind} {self.subject})"


@dataclass(frozen=True)
class Chain:
    entries: tuple[Entry, ...]
    problems: tuple[str, ...]

    def find(self, head: str) -> Entry | None:
        if not _is_a_head(head):
            return None
        return next((entry for entry in self.entries if entry.hash.startswith(head.lower())), None)


def read_chain(session: Session) -> Chain:
    entries = []
    problems = []
    previous: Document = {"record": 0, "hash": GENESIS}
    for record in session.rows("SELECT * FROM records ORDER BY record"):
        try:
            entries.append(_entry(record))
        except (TypeError, ValueError):
            problems.append(f"Record {record['record']} ({record['kind']} {record['subject']}) was changed.")
        if record["record"] != (previous["record"] or 0) + 1 or record["previous_hash"] != previous["hash"]:
            problems.append(f"The chain is broken between records {previous['record']} and {record['record']}.")
        previous = record
    return Chain(tuple(entries), tuple(problems))


def _entry(record: Document) -> Entry:
    if record_hash(record) != record["hash"]:
        raise ValueError("the hash does not cover these values")
    document = {
        **record,
        "number": record["record"],
        "subject": str(record["subject"]).partition(" ")[0],
        "tables": json.loads(record["manifest"]),
    }
    entry = typed(Entry, document)
    return replace(entry, tables={RENAMED.get(name, name): written for name, written in entry.tables.items()})


def _is_a_head(text: str) -> bool:
    return re.fullmatch(f"[0-9a-fA-F]{{{SHORTEST_HEAD},64}}", text) is not None


def head_problems(chain: Chain, head: str) -> Iterator[str]:
    if not _is_a_head(head):
        yield f"'{head}' is not a head. Give a record's hash, or at least its first {SHORTEST_HEAD} characters."
    elif chain.find(head) is None:
        yield f"No record has the hash {head}: the chain was cut or rewritten, or it is another store's."


def short_head_notes(head: str) -> Iterator[Note]:
    if _is_a_head(head) and len(head) < SHORTEST_SAFE_HEAD:
        message = f"A head of {len(head)} characters could be forged. Keep at least {SHORTEST_SAFE_HEAD}."
        yield warning("short_head", message)


def count_by_kind(entries: Iterable[Entry]) -> dict[str, int]:
    return dict(sorted(Counter(entry.kind for entry in entries).items()))


def in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{kind}: {count:,}" for kind, count in counts.items())


def notes_after(entries: Iterable[Entry], head: Entry) -> Iterator[Note]:
    """A later record may be honest and still change what an earlier one means, so each that can is named."""
    earlier_subjects = set()
    reported = set()
    later = []
    bearing = []
    for entry in entries:
        is_first_report = entry.kind == "report" and entry.subject not in reported
        if entry.kind == "report":
            reported.add(entry.subject)
        if entry.number <= head.number:
            earlier_subjects.add(entry.subject)
            continue
        later.append(entry)
        is_routine = is_first_report or entry.kind in ("outcome", "event", "delivery", "signature")
        if entry.subject in earlier_subjects and not is_routine:
            bearing.append(entry)
    if later:
        message = f"The given head is record {head.number:,}, and does not vouch for the records after it"
        yield reading("after_head", f"{message} ({in_words(count_by_kind(later))}).")
    for entry in bearing[:RECORDS_NAMED]:
        yield warning("amended_after_head", f"Record {entry} came after the given head, and bears on what it covers.")
    if unnamed := len(bearing[RECORDS_NAMED:]):
        yield warning("amended_after_head", f"So do {unnamed:,} later records.")
