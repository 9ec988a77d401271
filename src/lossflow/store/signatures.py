"""Signs decisions and the chain's head, and checks the signatures and the rules that decisions were made under.

Each statement names the head of the chain. That hash covers the subject's figures and all else that the store held,
so a signature fits no other store. It fits no later decision either: none on its subject may lie between the two.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from lossflow.errors import InputError
from lossflow.notes import Note, Notes, reading, warning
from lossflow.records import Document
from lossflow.store import ssh
from lossflow.store.calibrations import AUTOMATIC
from lossflow.store.database import Session, now
from lossflow.store.rules import RULE_NAMES, RuleHistory, account_of, decider, same_account
from lossflow.store.standing import SIGNED_OFF

# The decisions that put a figure into force, and so need a second person.
ENDORSEMENTS = ("approved", SIGNED_OFF)
_SIGNED_COLUMNS = ("subject_id", "head", "signed_by", "signed_at")
_SIGNED_OF_DECISION = ("decision", "decided_by", "decided_at", "reason")
# A warning names this many records, and counts the rest.
RECORDS_NAMED = 10

# Decisions of both kinds, each with its subject's author and the rules that its own record claims, if any.
_DECISIONS = """
    WITH decided AS (
        SELECT d.calibration_id AS subject_id, d.status AS decision, d.decided_by, d.decided_at, d.reason, d.record,
               c.attempt_id, c.record AS subject_record
        FROM decisions d LEFT JOIN calibrations c USING (calibration_id)
        UNION ALL
        SELECT d.run_id, d.decision, d.decided_by, d.decided_at, d.reason, d.record, r.attempt_id, r.record
        FROM run_decisions d LEFT JOIN runs r USING (run_id)
    )
    SELECT d.*, a.started_by AS author, rules.four_eyes, rules.signed_decisions
    FROM decided d LEFT JOIN attempts a USING (attempt_id) LEFT JOIN rules ON d.record = rules.record
    ORDER BY d.record"""


@dataclass(frozen=True)
class CheckedSignature:
    """A sound signature. `signer` is its key's name in the list of allowed signers, if one was given."""

    record: int
    subject_id: str | None
    signed_by: str
    signer: str | None


@dataclass(frozen=True)
class SignatureFindings:
    problems: tuple[str, ...]
    notes: Notes
    signatures: tuple[CheckedSignature, ...]


def _statement(signature: Mapping[str, object], decision: Mapping[str, object] | None) -> str:
    """Stored signatures are checked against this text, so its form is part of the store's format."""
    facts = {name: signature[name] for name in _SIGNED_COLUMNS}
    if decision is not None:
        facts |= {name: decision[name] for name in _SIGNED_OF_DECISION}
    return json.dumps(facts, separators=(",", ":"))


def signature_row(key: Path, person: str, head: str, decision: Document | None = None) -> Document:
    """Signs the head, and with it a `decision` on its `subject_id`. This may wait for a passphrase."""
    row = {"subject_id": decision and decision["subject_id"], "head": head, "signed_by": person, "signed_at": now()}
    statement = _statement(row, decision)
    return {**row, "statement": statement, "signature": ssh.sign(statement, key)}


def check(session: Session, signers: Path | None = None) -> SignatureFindings:
    """Without a list of allowed `signers`, everything is checked but whose the keys are."""
    if signers is not None:
        signers = _usable_list(session, signers)
    decisions = session.rows(_DECISIONS)
    rows = session.rows(
        """SELECT s.*, (SELECT min(r.record) FROM records r WHERE r.hash = s.head) AS head_record
           FROM signatures s ORDER BY s.record"""
    )
    signed = {row["record"] for row in rows}
    problems = list(_broken_rules(decisions, signed, RuleHistory.read(session)))
    notes = list(_lifted_rules(session))
    if rows and signers is None and not ssh.is_installed():
        notes.append(warning("signatures_not_checked", "The signatures were not checked: ssh-keygen is not installed."))
        rows = []
    sound = []
    for row in rows:
        found = _misplacement(row, decisions) or _checked(row, signers)
        if isinstance(found, CheckedSignature):
            sound.append(found)
        else:
            problems.append(f"The signature in record {row['record']} ({row['subject_id'] or 'the head'}) {found}.")
    if signers is not None and not rows:
        problems.append("Nothing is signed. If something was, the chain has been cut or rewritten.")
    if signers is not None:
        notes += _unsigned(decisions, signed)
    if sound:
        notes.append(_summary(sound))
    return SignatureFindings(tuple(problems), tuple(notes), tuple(sound))


def _usable_list(session: Session, given: Path) -> Path:
    signers = given.expanduser()
    root = session.workspace.root
    if signers.resolve().is_relative_to(root) or signers.parent.resolve().is_relative_to(root):
        raise InputError(
            "lies in the workspace, where whoever can forge a decision can also add a key",
            "Keep the list of allowed signers elsewhere",
            source=str(given),
        )
    try:
        signers.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source=str(given)) from None
    return signers


def _misplacement(row: Document, decisions: list[Document]) -> str | None:
    """Why a signature does not belong where it stands."""
    if row["head_record"] is None:
        return "was made for another store, or the chain has since been rewritten"
    own = [decision for decision in decisions if decision["record"] == row["record"]]
    decision = own[0] if own else None
    if [each["subject_id"] for each in own] != ([row["subject_id"]] if row["subject_id"] else []):
        return "was made for another subject"
    if row["statement"] != _statement(row, decision):
        return "was made for something other than what its record holds"
    if decision is None:
        return None
    if decider(decision["decided_by"]) != row["signed_by"]:
        return "is not by the account that decided"
    since_signing = range(row["head_record"] + 1, row["record"])
    if any(other["subject_id"] == row["subject_id"] and other["record"] in since_signing for other in decisions):
        return "was made for an earlier decision"
    if decision["subject_record"] is None or decision["subject_record"] > row["head_record"]:
        return "was made before its subject was stored"
    return None


def _checked(row: Document, signers: Path | None) -> CheckedSignature | str:
    """The signature, or what is wrong with it. The list must give its key to the account that it names."""
    statement = row["statement"]
    signature = row["signature"] or ""
    if not ssh.is_sound(statement, signature):
        return "does not match its statement"
    if signers is None:
        return CheckedSignature(row["record"], row["subject_id"], row["signed_by"], None)
    try:
        moment = datetime.fromisoformat(row["signed_at"])
    except (TypeError, ValueError):
        return "has no valid time"
    account = account_of(row["signed_by"] or "")
    listed = ssh.principals(signature, signers, moment)
    for principal in (*(name for name in listed if same_account(name, f"{account}@")), account):
        if ssh.is_signed_by(principal, statement, signature, signers, moment):
            return CheckedSignature(row["record"], row["subject_id"], row["signed_by"], principal)
    whose = f"; it lists that key for {', '.join(listed)}" if listed else ""
    return f"is by a key that {signers.name} did not allow the account {account} on {moment:%Y-%m-%d}{whose}"


def _is_by_a_person(decision: Document) -> bool:
    """The automatic decision is the one in the calibration's own record, whatever another may call itself."""
    return bool(decision["record"] != decision["subject_record"] or decision["decided_by"] != AUTOMATIC)


def _broken_rules(decisions: list[Document], signed: set[int], history: RuleHistory) -> Iterator[str]:
    """What a record claims counts as the workspace's settings did: it cannot lift a rule that its subject had."""
    for decision in decisions:
        claimed = {name: decision[name] for name in RULE_NAMES}
        rules = history.binding(claimed, decision["subject_id"], decision["attempt_id"], before=decision["record"] or 0)
        opening = f"In record {decision['record']}, {decision['subject_id']} was {decision['decision']}"
        person = decider(decision["decided_by"] or "")
        is_alone = person == AUTOMATIC or same_account(person, decision["author"] or "")
        if rules.four_eyes and decision["decision"] in ENDORSEMENTS and is_alone:
            yield f"{opening} without a second person, though four eyes were required."
        if rules.signed_decisions and _is_by_a_person(decision) and decision["record"] not in signed:
            yield f"{opening} without a signature, though one was required."


def _lifted_rules(session: Session) -> Iterator[Note]:
    for before, after in pairwise(session.rows("SELECT * FROM rules ORDER BY record")):
        for name in RULE_NAMES:
            if before[name] and not after[name]:
                message = f"The rule governance.{name} was lifted for record {after['record']} ({after['subject_id']})."
                yield warning("rule_lifted", message)


def _unsigned(decisions: list[Document], signed: set[int]) -> Iterator[Note]:
    records = [each["record"] for each in decisions if _is_by_a_person(each) and each["record"] not in signed]
    if records:
        more = f" and {len(records) - RECORDS_NAMED} more" if len(records) > RECORDS_NAMED else ""
        listed = ", ".join(map(str, records[:RECORDS_NAMED]))
        yield warning("decisions_not_signed", f"These records hold a decision without a signature: {listed}{more}.")


def _summary(sound: list[CheckedSignature]) -> Note:
    count = "1 signature is" if len(sound) == 1 else f"{len(sound):,} signatures are"
    last = sound[-1]
    if last.signer is None:
        return reading("signers_not_checked", f"{count} sound. Give --signers to check whose the keys are.")
    names = ", ".join(dict.fromkeys(str(signature.signer) for signature in sound))
    message = f"{count} by allowed signers: {names}. The last is in record {last.record}; none covers later records."
    return reading("signers_allowed", message)
