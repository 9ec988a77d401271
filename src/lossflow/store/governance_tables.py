"""The tables of sign-offs, rules and signatures, and the views that say which figure is official."""

from __future__ import annotations

from dataclasses import replace

from lossflow.store.columns import (
    CAPITAL,
    EAD,
    ENGINE,
    ES,
    EXPECTED_LOSS,
    LEVEL,
    RECORD,
    RUN_ID,
    SUBJECT_ID,
    UNEXPECTED_LOSS,
    VAR,
    Column,
    Table,
    Unit,
    View,
)

GOVERNANCE_TABLES = {
    "run_decisions": Table(
        "Each sign-off or withdrawal of a run. The latest stands",
        (
            RUN_ID,
            Column("decision", "VARCHAR", "`signed off` or `withdrawn`"),
            Column("decided_by", "VARCHAR", "The account and host, after any name that was given"),
            Column("decided_at", "VARCHAR", "When it was decided", Unit.TIME),
            Column("reason", "VARCHAR", "The reason given"),
        ),
    ),
    "rules": Table(
        "The rules under which a calibration or run was stored, or a decision made. It shares their record",
        (
            SUBJECT_ID,
            Column("four_eyes", "BOOLEAN", "Whether approval and sign-off needed an account other than the author's"),
            Column("signed_decisions", "BOOLEAN", "Whether a person's decision needed a signature"),
        ),
    ),
    "signatures": Table(
        "Each SSH signature, of the chain's head or of a decision, whose record it then shares",
        (
            SUBJECT_ID.described_as("The run or calibration that was decided on; null if only the head was signed"),
            Column("head", "VARCHAR", "The head of the chain when it was signed", Unit.SHA256),
            Column("signed_by", "VARCHAR", "The account and host"),
            Column("signed_at", "VARCHAR", "When it was signed", Unit.TIME),
            Column("statement", "VARCHAR", "The text that was signed: the columns above, and the decision", Unit.JSON),
            Column("signature", "VARCHAR", "As `ssh-keygen -Y sign` wrote it, in the namespace `lossflow`"),
        ),
    ),
}

# lossflow 0.1 left marks such as `_v2` in the names that it took from files. These are the marks that
# `ingest.tables.naming` drops. They are repeated because a view is part of the format, and must not change with it.
_VERSION_MARKS = (
    r"(?i)^(copy of )+|([-_ .]*\(\d+\)|(^|[-_ .]+)((v|ver|version|rev)[-_ .]?\d+(\.\d+)*"
    r"|(final|draft|restated|restatement|revised|corrected|amended|updated|resubmitted|rerun|copy)([-_ ]?\d+)?))+$"
)

_RUN_STATUS = f"""
    WITH latest_decisions AS (
        SELECT * FROM run_decisions QUALIFY row_number() OVER (PARTITION BY run_id ORDER BY record DESC) = 1
    ), decided AS (
        SELECT r.run_id, r.as_of, r.record, d.decision, d.decided_by, d.decided_at, d.reason,
               CASE WHEN d.decision = 'signed off' THEN d.record END AS sign_off_record,
               coalesce(CASE WHEN json_valid(a.settings) THEN json_extract_string(a.settings, '$.portfolio.name') END,
                        nullif(regexp_replace(r.portfolio, '{_VERSION_MARKS}', '', 'g'), ''),
                        'portfolio') AS portfolio
        FROM runs r LEFT JOIN attempts a USING (attempt_id) LEFT JOIN latest_decisions d USING (run_id)
    ), official AS (
        SELECT portfolio, as_of, run_id, record, sign_off_record FROM decided
        WHERE decision IS DISTINCT FROM 'withdrawn' AND NOT EXISTS (SELECT 1 FROM excerpts)
        QUALIFY row_number() OVER (PARTITION BY portfolio, as_of
                                   ORDER BY sign_off_record DESC NULLS LAST, record DESC) = 1
    )
    SELECT r.run_id, r.portfolio, r.as_of,
           CASE WHEN r.decision = 'withdrawn' THEN 'withdrawn'
                WHEN r.as_of IS NULL THEN 'undated'
                WHEN o.run_id IS NULL THEN 'unknown'
                WHEN o.run_id = r.run_id THEN 'official'
                WHEN r.record > o.sign_off_record THEN 'unofficial'
                ELSE 'superseded' END AS status,
           o.run_id AS official_run, r.decision, r.decided_by, r.decided_at, r.reason, r.record
    FROM decided r LEFT JOIN official o ON o.portfolio = r.portfolio AND o.as_of = r.as_of"""

_PORTFOLIO = Column(
    "portfolio", "VARCHAR", "That of `runs`, without a mark such as `_v2` that lossflow 0.1 took from a file's name"
)
_AS_OF = Column("as_of", "VARCHAR", "The date of the snapshot", Unit.DATE)

GOVERNANCE_VIEWS = {
    "run_status": View(
        "Whether each run gives the official figure of its portfolio and date",
        _RUN_STATUS,
        (
            RUN_ID,
            _PORTFOLIO,
            _AS_OF.described_as("The date of the snapshot; null if it has none"),
            Column(
                "status",
                "VARCHAR",
                "`official`, `superseded`, `unofficial` if it came after another's sign-off, `withdrawn` or `undated`. "
                "`unknown` in a bundle, which lacks the other runs",
            ),
            replace(RUN_ID, name="official_run", description="The official run of its portfolio and date, or null"),
            Column("decision", "VARCHAR", "The latest of `run_decisions`; else null, as are the next three"),
            *GOVERNANCE_TABLES["run_decisions"].select("decided_by", "decided_at", "reason"),
            RECORD.described_as("The record of the run"),
        ),
    ),
    "official_figures": View(
        "One row for each portfolio and date: the headline figures of its official run",
        """SELECT s.portfolio, s.as_of, s.run_id, s.decided_by AS signed_off_by, f.currency, f.ead, f.engine, f.level,
                  f.expected_loss, f.unexpected_loss, f.var, f.es, f.capital
           FROM run_status s JOIN runs r USING (run_id)
           JOIN run_figures f ON f.run_id = r.run_id AND f.engine = r.engine AND f.level = r.level
           WHERE s.status = 'official'""",
        (
            _PORTFOLIO,
            _AS_OF,
            RUN_ID,
            Column("signed_off_by", "VARCHAR", "Who signed it off; null if nobody has"),
            Column("currency", "VARCHAR", "That of `runs`"),
            EAD.described_as("The total exposure at default of the loans that were modelled"),
            ENGINE,
            LEVEL,
            EXPECTED_LOSS,
            UNEXPECTED_LOSS,
            VAR,
            ES,
            CAPITAL,
        ),
    ),
}
