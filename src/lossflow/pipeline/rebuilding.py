"""Where a rebuilt report goes."""

from __future__ import annotations

from pathlib import Path

from lossflow.errors import InputError
from lossflow.pipeline import reporting
from lossflow.store import queries
from lossflow.store.database import Store


def rebuild_report(store: Store, subject: str, target: Path | None) -> Path:
    """In the workspace, or else at `target`. A user who cannot write the workspace gets it in the current folder."""
    is_calibration = subject.startswith("cal-")
    if target is None and not store.workspace.is_writable:
        with store.session() as session:
            if is_calibration:
                subject = queries.find_calibration(session, subject)["calibration_id"]
            else:
                subject = queries.find_run(session, subject)["run_id"]
        target = Path(f"{subject}.html")
    if target is not None and target.resolve().parent in (store.workspace.reports, store.workspace.archive):
        raise InputError("lies among the workspace's recorded files", "Give --out another place", source=str(target))
    if target is not None and target.suffix.lower() not in (".html", ".htm"):
        raise InputError("does not suit a report", "Name an .html file", source=str(target))
    write = reporting.write_calibration_report if is_calibration else reporting.write_run_report
    return write(store, subject, target)
