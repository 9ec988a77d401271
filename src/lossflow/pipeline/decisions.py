"""What people decide: approving and rejecting calibrations, signing off and withdrawing runs, and signing the head."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.settings import Config, load_settings
from lossflow.errors import InputError, Problem, StoreError
from lossflow.ingest.sources.opening import Location
from lossflow.pipeline import reporting
from lossflow.pipeline.attempts import current_user
from lossflow.pipeline.loading import open_store
from lossflow.records import Document
from lossflow.reports.summaries import Block
from lossflow.store import queries
from lossflow.store.banners import supersession
from lossflow.store.database import Rows, Session, Store, now
from lossflow.store.rules import Asked, RuleHistory, Rules, asked_rules, same_account
from lossflow.store.signatures import ENDORSEMENTS, signature_row
from lossflow.store.standing import SIGNED_OFF, WITHDRAWN, standing_of

KEY_VARIABLE = "LOSSFLOW_SIGNING_KEY"
GIVE_A_KEY = f"Give your SSH key with --key, or in ${KEY_VARIABLE}"
progress = logging.getLogger("lossflow.progress")


@dataclass(frozen=True, eq=False)
class Decision(Answer):
    """A recorded decision, on a calibration or on a run.

    Attributes
    ----------
    status : {"approved", "rejected", "signed off", "withdrawn"}
    decided_by : str
        The account and host, after any name that was given.
    signed : bool
        Whether it bears an SSH signature.
    official_run : str or None
        The run that is now official for this run's portfolio and date, if any is.
    """

    status: str
    decided_by: str
    decided_at: str
    reason: str
    signed: bool
    calibration_id: str | None = None
    run_id: str | None = None
    official_run: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        return pd.DataFrame([self.to_dict()]).drop(columns=["warnings", "readings", "notes"])

    def blocks(self) -> Iterator[Block]:
        subject = f"Run {self.run_id}" if self.run_id else f"Calibration {self.calibration_id}"
        yield f"{subject} is {self.status}, by {self.decided_by}{', with a signature' if self.signed else ''}."
        if self.run_id and self.official_run != self.run_id:
            yield f"The official run of its portfolio and date is now: {self.official_run or 'none'}."


@dataclass(frozen=True, eq=False)
class SignedHead(Answer):
    """`head` is the hash that was signed. `statement` and `signature` can be kept elsewhere, for `ssh-keygen`."""

    head: str
    signed_by: str
    signed_at: str
    statement: str
    signature: str

    def to_frame(self) -> pd.DataFrame:
        """One row."""
        return pd.DataFrame([self.to_dict()]).drop(columns=["warnings", "readings", "notes"])

    def blocks(self) -> Iterator[Block]:
        yield f"{self.signed_by} has signed the head {self.head}."
        yield "Keep a copy of it elsewhere: a signature in the store can be cut off with the chain's end."


@dataclass(frozen=True)
class _Subject:
    """A calibration or a run on which the decision may be made, and how many it has had."""

    identifier: str
    attempt_id: str
    decisions: int


def _calibration(session: Session, wanted: str, status: str) -> _Subject:
    found = queries.find_calibration(session, wanted)
    if found["status"] == status:
        raise InputError(f"calibration {found['calibration_id']} is already {status}")
    return _Subject(found["calibration_id"], found["attempt_id"], len(found["decisions"]))


def _run(session: Session, wanted: str, status: str) -> _Subject:
    found = queries.find_run(session, wanted)
    standing = standing_of(session, found["run_id"])
    run = standing.run
    if run.status == status or (status == SIGNED_OFF and run.signed_off and run.status == "official"):
        raise InputError(f"run {run.run_id} is already {status}")
    if status == SIGNED_OFF and run.as_of is None:
        raise InputError(f"run {run.run_id} has no date to be the official figure of", "Run it again with --as-of")
    if status == SIGNED_OFF and standing.calibration_status not in (None, "approved"):
        raise InputError(
            f"run {run.run_id} rests on calibration {run.calibration_id}, which is {standing.calibration_status}",
            "Have that approved first, or run the snapshot again on another",
        )
    return _Subject(run.run_id, found["attempt_id"], len(standing.decisions))


def _rules_kept(session: Session, subject: _Subject, status: str, asked: Asked, key: Path | None) -> Rules:
    """The rules that hold for this decision. It is refused if it breaks one."""
    rules = RuleHistory.read(session).binding(asked, subject.identifier, subject.attempt_id)
    author = queries.attempt_document(session, subject.attempt_id)["started_by"]
    if rules.four_eyes and status in ENDORSEMENTS and same_account(author, current_user()):
        raise InputError(
            f"under governance.four_eyes, {subject.identifier} cannot be {status} by its author, {current_user()}",
            "Someone else must do it, from their own account",
        )
    if rules.signed_decisions and key is None:
        raise InputError("under governance.signed_decisions, a decision needs a signature", GIVE_A_KEY)
    return rules


def _require_own_settings(store: Store) -> None:
    """Whatever settings a decision is given, a fault in the workspace's own may hide a rule."""
    try:
        load_settings(None, store.workspace)
    except InputError as error:
        why = Problem("nothing can be decided until the workspace's own settings are valid, since they hold its rules")
        raise InputError([*error.problems, why]) from None


def _key(given: Location | None) -> Path | None:
    key = given or os.environ.get(KEY_VARIABLE)
    return Path(key).expanduser() if key else None


def _head(session: Session) -> str:
    if session.first("SELECT 1 FROM excerpts"):
        raise InputError("this is a bundle, in which nothing can be decided or signed", "Do it in its workspace")
    [head] = session.rows("SELECT hash FROM records ORDER BY record DESC LIMIT 1")
    return str(head["hash"])


def _signed(key: Path, head: str, decision: Document | None = None) -> Document:
    """No session is open meanwhile, since a person may take long over a passphrase."""
    progress.info(f"Signing with {key.name}; if it has a passphrase, type it now")
    return signature_row(key, current_user(), head, decision)


@dataclass(frozen=True)
class Request:
    status: str
    reason: str
    by: str | None
    key: Location | None
    config: Config
    workspace: Location | None


def _record(request: Request, wanted: str, find: Callable[[Session, str, str], _Subject]) -> tuple[Store, Document]:
    """Check a decision, have it signed, and append it. Returns the store, and the decision with its `subject_id`."""
    if not request.reason.strip():
        raise InputError("a decision needs a reason", "Give --reason")
    status = request.status
    key = _key(request.key)
    settings = load_settings(request.config, request.workspace)
    store = open_store(request.workspace, settings)
    _require_own_settings(store)
    asked = asked_rules(settings.governance, store.workspace)
    with store.session() as session:
        head = _head(session)
        subject = find(session, wanted, status)
        rules = _rules_kept(session, subject, status, asked, key)
    decision = {
        "subject_id": subject.identifier,
        "decision": status,
        "decided_by": f"{request.by} ({current_user()})" if request.by else current_user(),
        "decided_at": now(),
        "reason": request.reason,
    }
    tables: dict[str, Rows] = {"rules": [{"subject_id": subject.identifier, **asdict(rules)}]}
    if status in (SIGNED_OFF, WITHDRAWN):
        tables["run_decisions"] = [{**decision, "run_id": subject.identifier}]
    else:
        tables["decisions"] = [{**decision, "calibration_id": subject.identifier, "status": status}]
    if key:
        tables["signatures"] = [_signed(key, head, decision)]
    with store.session(write=True) as session:
        if find(session, subject.identifier, status) != subject:
            raise StoreError(f"Someone else has just decided on {subject.identifier}. Look at it, and decide again.")
        session.append("decision", subject.identifier, tables)
    return store, {**decision, "signed": key is not None}


def _result(request: Request, decision: Document) -> Decision:
    return Decision(request.status, decision["decided_by"], decision["decided_at"], request.reason, decision["signed"])


def decide_calibration(calibration: str, request: Request) -> Decision:
    store, decision = _record(request, calibration, _calibration)
    reporting.write_calibration_report(store, decision["subject_id"])
    return replace(_result(request, decision), calibration_id=decision["subject_id"])


def decide_run(run: str, request: Request) -> Decision:
    store, decision = _record(request, run, _run)
    run_id = decision["subject_id"]
    reporting.write_run_report(store, run_id)
    with store.session() as session:
        standing = standing_of(session, run_id)
    official = standing.official
    notes = supersession(standing)
    return replace(
        _result(request, decision), run_id=run_id, official_run=official.run_id if official else None, notes=notes
    )


def sign(store: Store, given_key: Location | None) -> SignedHead:
    key = _key(given_key)
    if key is None:
        raise InputError("no key is given", GIVE_A_KEY)
    with store.session() as session:
        head = _head(session)
    row = _signed(key, head)
    with store.session(write=True) as session:
        session.append("signature", "head", {"signatures": [row]})
    return SignedHead(head, row["signed_by"], row["signed_at"], row["statement"], row["signature"])
