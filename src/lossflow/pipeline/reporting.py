"""Writes reports and exports from what is stored, and from nothing else."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from lossflow.errors import InputError
from lossflow.pipeline.contributions import left_out_notes
from lossflow.pipeline.views.calibration import read_calibration
from lossflow.pipeline.views.chapters import run_page
from lossflow.pipeline.views.index import read_index
from lossflow.pipeline.views.run import read_run
from lossflow.reports import exports, pages
from lossflow.schemas.store import StoreSettings
from lossflow.store import queries
from lossflow.store.banners import cautions, misleads, shows
from lossflow.store.database import Store
from lossflow.store.standing import all_standings, runs_compared_with, standing_of
from lossflow.workspace import write_whole

EXPORTED = ("group_contributions", "contributions", "loans")


def write_run_report(store: Store, run: str, target: Path | None = None) -> Path:
    """Pages of other runs whose standing this one has changed are written again too.

    With a `target`, the one page goes there and the workspace stays untouched.
    """
    with store.session() as session:
        standing = standing_of(session, queries.find_run(session, run)["run_id"])
        same_date = [listed.run_id for listed in (standing.run, *standing.others)]
        related = [*same_date, *runs_compared_with(session, same_date)]
    path = _write_run_page(store, standing.run.run_id, target)
    if target is None:
        _bring_up_to_date(store, related)
    return path


def write_calibration_report(store: Store, calibration: str, target: Path | None = None) -> Path:
    """Pages of runs that came before its latest decision are brought up to date too.

    With a `target`, the one page goes there and the workspace stays untouched.
    """
    with store.session() as session:
        document = queries.calibration_document(session, calibration)
        runs = session.rows(
            """SELECT run_id FROM runs JOIN calibration_status USING (calibration_id)
               WHERE calibration_id = ? AND runs.record < decision_record""",
            document["calibration_id"],
        )
    page = pages.page("calibration.html", calibration=read_calibration(document))
    path = _publish(store, document["calibration_id"], page, target)
    if target is None:
        _bring_up_to_date(store, [row["run_id"] for row in runs])
    return path


def _write_run_page(store: Store, run_id: str, target: Path | None = None) -> Path:
    with store.session() as session:
        document = queries.run_document(session, run_id)
        rejected = _rejected(session.of_record("rejected_rows", document["record"]))
    if not rejected.empty:
        folder = target.parent if target else store.workspace.reports
        write_whole(folder / f"{run_id}-rejected.csv", exports.csv_bytes(rejected))
    return _publish(store, run_id, run_page(read_run(document)), target)


def _bring_up_to_date(store: Store, run_ids: Sequence[str]) -> None:
    """Write the index, each of these runs' pages that does not show its standing, and any other that misleads.

    Others do after a migration, a crash, or a run that waited for the store: none of those writes a page.
    """
    with store.session() as session:
        standings = all_standings(session)
    for standing in standings:
        run_id = standing.run.run_id
        path = store.workspace.reports / f"{run_id}.html"
        if run_id in run_ids:
            is_due = not path.is_file() or not shows(path.read_bytes(), standing)
        else:
            is_due = path.is_file() and misleads(path.read_bytes(), standing)
        if is_due:
            _write_run_page(store, run_id)
    write_index(store)


def _publish(store: Store, subject: str, page: str, target: Path | None) -> Path:
    """The checksum is recorded first, so that no report exists which the chain does not know."""
    content = page.encode()
    if target is not None:
        write_whole(target, content)
        return target
    path = store.workspace.reports / f"{subject}.html"
    report = {"path": f"reports/{path.name}", "sha256": hashlib.sha256(content).hexdigest()}
    with store.session(write=True) as session:
        latest = session.first("SELECT path, sha256 FROM reports WHERE subject_id = ? ORDER BY record DESC", subject)
        if latest != report:
            session.append("report", subject, {"reports": [{"subject_id": subject, **report}]})
        write_whole(path, content)
    return path


def write_index(store: Store) -> Path:
    path = store.workspace.reports / "index.html"
    # Under the lock, so that an older listing never overwrites a newer one.
    with store.session() as session:
        index = read_index(queries.index_document(session))
        write_whole(path, pages.page("index.html", index=index).encode())
    return path


def _rejected(rows: pd.DataFrame) -> pd.DataFrame:
    cells = pd.DataFrame([json.loads(row) for row in rows["cells"]])
    return pd.concat(
        [rows[["file_row", "reason"]], cells.rename(columns={"file_row": "file_row ", "reason": "reason "})], axis=1
    )


def export_run(store: Store, run: str, kind: exports.Format, target: Path | None) -> list[Path]:
    """One workbook, or a folder with a file for each table."""
    if target and (
        target.suffix.lower() != ".xlsx" if kind == "xlsx" else target.is_file() or target.suffix == f".{kind}"
    ):
        raise InputError(
            "does not suit the format",
            "Name an .xlsx file, or a folder with --format csv or parquet",
            source=str(target),
        )
    with store.session() as session:
        found = queries.find_run(session, run)
        figures = session.frame("SELECT * FROM run_figures WHERE run_id = ? ORDER BY engine, level", found["run_id"])
        is_headline = (figures["engine"] == found["engine"]) & (figures["level"] == found["level"])
        standing = standing_of(session, found["run_id"])
        attempt = queries.attempt_document(session, found["attempt_id"])
        kept = StoreSettings.model_validate(attempt["settings"].get("store", {}))
        caution = " ".join([*cautions(standing), *left_out_notes(kept, found["engine"], found["level"])]) or None
        tables = {"figures": figures.assign(headline=is_headline, status=standing.run.label, caution=caution)}
        tables |= {name: session.of_record(name, found["record"]).drop(columns="run_id") for name in EXPORTED}
        tables["rejected_rows"] = _rejected(session.of_record("rejected_rows", found["record"]))
    tables |= {name: pd.DataFrame(attempt[name]) for name in ("checks", "inputs")}
    tables = {name: table for name, table in tables.items() if not table.empty}
    if kind == "xlsx":
        files = {target or Path(f"{found['run_id']}.xlsx"): exports.workbook_bytes(tables)}
    else:
        files = {
            (target or Path(found["run_id"])) / f"{name}.{kind}": exports.table_bytes(table, f".{kind}")
            for name, table in tables.items()
        }
    for path, content in files.items():
        write_whole(path, content)
    return list(files)
