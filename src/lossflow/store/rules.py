"""Which rules of governance hold. They belong to the workspace, so one command's settings can only add to them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields

from lossflow.ingest.documents import parse_document, validated
from lossflow.ingest.sources.opening import Sources
from lossflow.records import Document
from lossflow.schemas.settings import GovernanceSettings, Settings
from lossflow.store.database import Rows, Session, as_arrow
from lossflow.workspace import Workspace


@dataclass(frozen=True)
class Rules:
    four_eyes: bool = False
    signed_decisions: bool = False


RULE_NAMES = tuple(field.name for field in fields(Rules))
# For each rule: True if it is asked for, False if the workspace's own settings lift it, and None if nothing is said.
Asked = Mapping[str, bool | None]


def asked_rules(given: GovernanceSettings, workspace: Workspace) -> Asked:
    own = _of_workspace(workspace).model_dump(exclude_unset=True)
    return {name: getattr(given, name) or own.get(name) for name in RULE_NAMES}


def _of_workspace(workspace: Workspace) -> GovernanceSettings:
    """Only the rules are read: a fault elsewhere in the file must not stop a run that has its own settings."""
    if not workspace.settings.exists():
        return GovernanceSettings()
    source = Sources().open(workspace.settings, "settings")
    # Without its zero bytes, UTF-16 spells a word as UTF-8 does.
    content = source.content.replace(b"\0", b"")
    if not any(word.encode() in content for word in ("governance", *RULE_NAMES)):
        return GovernanceSettings()
    document = parse_document(source, [])
    # A rule outside its section is validated too, and so refused by name.
    with_rules = {key: value for key, value in document.items() if _names_a_rule(key, value)}
    with_rules["governance"] = document.get("governance") or {}
    return validated(Settings, with_rules, str(workspace.settings)).governance


def _names_a_rule(key: str, value: object) -> bool:
    return key in RULE_NAMES or (isinstance(value, Mapping) and any(name in value for name in RULE_NAMES))


@dataclass(frozen=True)
class RuleHistory:
    """For each rule, the runs, calibrations and attempts that had it, each with the first record that says so."""

    first_records: Mapping[str, Mapping[str, int]]

    @classmethod
    def read(cls, session: Session) -> RuleHistory:
        def first_records(name: str) -> dict[str, int]:
            rows = session.rows(
                f"""SELECT id, min(record) AS record FROM (
                        SELECT subject_id AS id, record FROM rules WHERE {name}
                        UNION ALL SELECT attempt_id, record FROM attempts
                                  WHERE json_extract_string(settings, '$.governance.{name}') = 'true'
                    ) WHERE record IS NOT NULL GROUP BY id"""
            )
            return {row["id"]: row["record"] for row in rows}

        return cls({name: first_records(name) for name in RULE_NAMES})

    def binding(
        self, asked: Asked, subject: str | None = None, attempt: str | None = None, *, before: float = math.inf
    ) -> Rules:
        """The rules for a new record, or for the stored one with the number `before`.

        A rule that the store has once seen holds until it is lifted. One under which the `subject` was made, by this
        `attempt`, holds for it even then.
        """

        def holds(name: str) -> bool:
            seen = {identifier for identifier, record in self.first_records[name].items() if record < before}
            if subject in seen or attempt in seen:
                return True
            return bool(seen if asked[name] is None else asked[name])

        return Rules(**{name: holds(name) for name in RULE_NAMES})


def rules_row(session: Session, subject: str, draft: Rows) -> Document:
    """What a new run or calibration is made under. Its `draft` holds one row, of the rules that were asked for."""
    [asked] = as_arrow("rules", draft).to_pylist()
    return {"subject_id": subject, **asdict(RuleHistory.read(session).binding(asked))}


def account_of(person: str) -> str:
    """`ann` from `ann@host` or `ann@host (process 7)`. On another host she is still the same person."""
    return re.sub(r" \(process \d+\)$", "", person).rsplit("@", 1)[0]


def same_account(first: str, second: str) -> bool:
    """Directories such as Active Directory ignore case."""
    return account_of(first).casefold() == account_of(second).casefold()


def decider(decided_by: str) -> str:
    """`ann@host` from `Model risk (ann@host)`. The account comes last, so no given name can pass for it."""
    return decided_by.rpartition(" (")[2].removesuffix(")")
