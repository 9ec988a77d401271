"""Reading runs and calibrations back."""

from __future__ import annotations

import json
from datetime import date

from lossflow.errors import InputError
from lossflow.records import Document as Document
from lossflow.records import plain
from lossflow.store.database import Session
from lossflow.store.standing import SET_ASIDE, list_runs, standing_of

LATEST = "latest"
_BOOKKEEPING = ("position", "row_check")


def _decoded(row: Document, *keys: str) -> Document:
    return {
        name: json.loads(value) if name in keys and value else value
        for name, value in row.items()
        if name not in _BOOKKEEPING
    }


def _find(session: Session, table: str, key: str, wanted: str, listing: str) -> Document:
    """By its id, by the start or end of it, or as `latest`."""
    if wanted == LATEST:
        found = session.rows(f"SELECT record FROM {table} ORDER BY record DESC LIMIT 1")
    else:
        found = session.rows(f"SELECT record FROM {table} WHERE {key} = ?", wanted) or session.rows(
            f"SELECT record FROM {table} WHERE starts_with({key}, $1) OR ends_with({key}, $1) LIMIT 2", wanted
        )
    if len(found) != 1:
        kind = key.removesuffix("_id")
        raise InputError(f"{'more than one' if found else 'no'} {kind} matches '{wanted}'", f"See `lossflow {listing}`")
    return session.rows(f"SELECT * FROM {table} WHERE record = ?", found[0]["record"])[0]


def find_run(session: Session, wanted: str) -> Document:
    return _decoded(_find(session, "runs", "run_id", wanted, "audit list"), "parameters", "summary", "warnings")


def find_calibration(session: Session, wanted: str) -> Document:
    row = _find(session, "calibrations", "calibration_id", wanted, "calibration list")
    decisions = session.rows(
        """SELECT status, decided_by, decided_at, reason, record IN (SELECT record FROM signatures) AS signed
           FROM decisions WHERE calibration_id = ? ORDER BY record""",
        row["calibration_id"],
    )
    return {
        **_decoded(row, "parameters", "warnings", "diagnostics", "changes"),
        "status": decisions[-1]["status"],
        "decisions": decisions,
    }


def calibration_in_force(session: Session, name: str, day: date | None) -> Document | None:
    """Of the approved calibrations whose data ends by `day`, the one with the latest data, then the newest."""
    found = session.first(
        """SELECT calibration_id FROM calibration_status
           WHERE name = $1 AND status = 'approved' AND coalesce(data_end <= $2, true)
           ORDER BY data_end DESC NULLS LAST, decision_record DESC""",
        name,
        day and day.isoformat(),
    )
    return found and find_calibration(session, found["calibration_id"])


def previous_run(session: Session, portfolio: str, as_of: date | None) -> Document | None:
    """The official run of the portfolio's latest earlier date; without dates, its latest that is not withdrawn."""
    found = session.first(
        """SELECT run_id FROM run_status
           WHERE portfolio = $1 AND (as_of < $2 OR $2 IS NULL OR as_of IS NULL) AND status NOT IN $3
           ORDER BY as_of DESC NULLS LAST, record DESC""",
        portfolio,
        as_of and as_of.isoformat(),
        SET_ASIDE,
    )
    return found and find_run(session, found["run_id"])


def attempt_document(session: Session, attempt_id: str) -> Document:
    """Who started it, with what, and how it ended."""
    attempt = _find(session, "attempts", "attempt_id", attempt_id, "audit list")

    def part(table: str) -> list[Document]:
        columns = "* EXCLUDE (attempt_id, record, position, row_check)"
        sql = f"SELECT {columns} FROM {table} WHERE attempt_id = ? ORDER BY record, position"
        return session.rows(sql, attempt["attempt_id"])

    return {
        **_decoded(attempt, "arguments", "settings", "environment"),
        "outcome": next(iter(part("outcomes")), {"status": "running"}),
        "inputs": part("inputs"),
        "checks": part("checks"),
    }


def _lineage(session: Session, row: Document, subject: str) -> Document:
    [record] = session.rows("SELECT hash, recorded_at FROM records WHERE record = ?", row["record"])
    reports = session.rows("SELECT path, sha256 FROM reports WHERE subject_id = ? ORDER BY record", subject)
    return {**record, "attempt": attempt_document(session, row["attempt_id"]), "reports": reports}


def calibration_document(session: Session, wanted: str) -> Document:
    calibration = find_calibration(session, wanted)
    del calibration["resamples"]
    history = session.rows(
        "SELECT year, sector, default_rate FROM history WHERE record = ? ORDER BY position", calibration["record"]
    )
    return {**calibration, **_lineage(session, calibration, calibration["calibration_id"]), "history": history}


def run_document(session: Session, wanted: str) -> Document:
    """Everything about a run but its rows by loan and obligor."""
    run = find_run(session, wanted)
    results = session.rows(
        "SELECT engine, document, curve FROM results WHERE record = ? ORDER BY position", run["record"]
    )
    sections = session.rows("SELECT name, content FROM sections WHERE record = ? ORDER BY position", run["record"])
    calibrated = session.first("SELECT attempt_id FROM calibrations WHERE calibration_id = ?", run["calibration_id"])
    inputs = attempt_document(session, calibrated["attempt_id"])["inputs"] if calibrated else []
    return {
        **run,
        "standing": standing_of(session, run["run_id"]).to_dict(),
        "calibration_inputs": [{**given, "role": f"calibration's {given['role']}"} for given in inputs],
        **_lineage(session, run, run["run_id"]),
        "results": [json.loads(result["document"]) for result in results],
        "curves": {result["engine"]: json.loads(result["curve"]) for result in results},
        "sections": {section["name"]: json.loads(section["content"]) for section in sections},
    }


def trace(session: Session, wanted: str) -> Document:
    """An attempt, a calibration or a run, by the form of its id."""
    if wanted.startswith("att-"):
        return attempt_document(session, wanted)
    if wanted.startswith("cal-"):
        return calibration_document(session, wanted)
    run = run_document(session, wanted)
    del run["curves"]
    return run


def list_attempts(session: Session, limit: int) -> list[Document]:
    return session.rows(
        """SELECT a.* EXCLUDE (record), r.portfolio, r.as_of, r.capital, r.currency, s.status AS run_status,
                  s.decision = 'signed off' AS signed_off, s.official_run
           FROM (SELECT * FROM attempt_log ORDER BY record DESC LIMIT ?) a LEFT JOIN runs r USING (attempt_id)
           LEFT JOIN run_status s ON s.run_id = r.run_id
           ORDER BY a.record DESC""",
        limit,
    )


def list_calibrations(session: Session) -> list[Document]:
    rows = session.rows("SELECT * FROM calibration_status ORDER BY record DESC")
    approved = sorted(
        (row for row in rows if row["status"] == "approved"), key=lambda r: (r["data_end"] or "", r["decision_record"])
    )
    in_force = {row["name"]: row["calibration_id"] for row in approved}
    hidden = ("record", "decision_record")
    return [
        {
            **{key: value for key, value in row.items() if key not in hidden},
            "in_force": in_force.get(row["name"]) == row["calibration_id"],
        }
        for row in rows
    ]


def index_document(session: Session) -> Document:
    stored_at = session.rows("SELECT record, recorded_at FROM records WHERE record IN (SELECT record FROM runs)")
    times = {row["record"]: row["recorded_at"] for row in stored_at}
    runs = [{**plain(run), "recorded_at": times[run.record]} for run in reversed(list_runs(session))]
    troubled = session.rows(
        "SELECT * FROM attempt_log WHERE status NOT IN ('completed', 'running') ORDER BY record DESC LIMIT 100"
    )
    return {"runs": runs, "calibrations": list_calibrations(session), "troubled": troubled, "head": session.head()}
