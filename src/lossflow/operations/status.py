"""Whether a workspace and its service need attention. It only reads, and knows nothing of Prefect."""

from __future__ import annotations

import shutil
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError, LossflowError, StoreError
from lossflow.operations import events, heartbeat, inbox, schedule
from lossflow.operations.heartbeat import Heartbeat
from lossflow.records import Document, Record
from lossflow.reports.summaries import Block, Summary
from lossflow.schemas.inputs import MEGABYTE
from lossflow.schemas.settings import Settings
from lossflow.store import queries
from lossflow.store.database import Session, Store
from lossflow.store.locks import is_held, shared_lock
from lossflow.store.recovery import waiting_records
from lossflow.workspace import Workspace

CHECKS = ("settings", "service", "store", "calibration", "inbox", "events", "disk")
# A monitor must have its answer soon, and a SQL client seldom lets go in between.
STORE_WAIT_SECONDS = 2
# Ample for storing a run on a million loans, which takes a few seconds.
OWN_WRITE_SECONDS = 30
FILES_NAMED = 3


@dataclass(frozen=True)
class Check:
    """`facts` are the figures behind the message, for programs."""

    ok: bool
    message: str
    facts: Document


@dataclass(frozen=True, eq=False)
class Status(Record):
    """`ok` holds if every check does, but for those that are `ignored`."""

    ok: bool
    workspace: str
    checks: dict[str, Check]
    ignored: tuple[str, ...]

    def _blocks(self) -> Iterator[Block]:
        width = max(map(len, self.checks))
        for name, check in self.checks.items():
            verdict = "ok" if check.ok else "ignored" if name in self.ignored else "PROBLEM"
            yield f"{name:{width}}  {verdict:7}  {' '.join(check.message.splitlines())}"
        yield f"{self.workspace} {'is in order' if self.ok else 'needs attention'}."

    def summary(self) -> Summary:
        return Summary.of(self._blocks())


def status(workspace: Workspace, config: Path | None = None, ignore: Collection[str] = ()) -> Status:
    if unknown := sorted(set(ignore) - set(CHECKS)):
        raise InputError(f"there is no check '{unknown[0]}'", f"Choose from {', '.join(CHECKS)}")
    if not workspace.root.is_dir():
        raise InputError(f"there is no workspace at {workspace.root}", "Give --workspace, or run `lossflow init`")
    settings, of_settings = _settings(workspace, config)
    beat = heartbeat.latest(workspace)
    if beat and beat.cron:
        # `serve --cron` goes before the settings.
        settings = settings.model_copy(update={"service": settings.service.model_copy(update={"cron": beat.cron})})
    of_inbox = _inbox(workspace, settings)
    has_work = schedule.has_sources(settings) or bool(of_inbox.facts["waiting"])
    found = {
        "settings": of_settings,
        "service": _service(beat, settings, has_work=has_work),
        "inbox": of_inbox,
        "disk": _disk(workspace, settings),
        **_of_store(Store(workspace, STORE_WAIT_SECONDS), settings, has_work=has_work),
    }
    checks = {name: found[name] for name in CHECKS}
    ok = all(check.ok or name in ignore for name, check in checks.items())
    return Status(ok, str(workspace.root), checks, tuple(ignore))


def _settings(workspace: Workspace, config: Path | None) -> tuple[Settings, Check]:
    """With faulty settings, the other checks go by the defaults."""
    try:
        settings = load_settings(config, workspace)
        schedule.last_due(settings)
    except InputError as error:
        return Settings(), Check(False, str(error), {})
    return settings, Check(True, "They can be read.", {})


def _patience(settings: Settings) -> timedelta:
    return timedelta(minutes=settings.service.overdue_minutes)


def _when(moment: str | datetime) -> str:
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def _service(beat: Heartbeat | None, settings: Settings, *, has_work: bool) -> Check:
    if beat is None:
        need = "a scheduled calibration or a waiting file needs one" if has_work else "nothing needs one"
        facts: Document = {"alive": False, "kind": None, "host": None, "last_seen": None}
        return Check(not has_work, f"No service has run here, and {need}.", facts)
    alive = beat.is_alive(_patience(settings))
    if beat.kind == "worker":
        message = f"A worker on {beat.host} last swept the inbox at {_when(beat.at)}."
    elif alive:
        message = f"`lossflow serve` runs on {beat.host}, as process {beat.process}."
    else:
        fate = "was stopped" if beat.ended else "has died or hangs; it was last seen"
        message = f"`lossflow serve` on {beat.host} {fate} at {_when(beat.at)}."
    return Check(alive, message, {"alive": alive, "kind": beat.kind, "host": beat.host, "last_seen": beat.at})


def _inbox(workspace: Workspace, settings: Settings) -> Check:
    ages = inbox.arrivals(workspace)
    running = inbox.under_way(workspace)
    longest = max([*ages.values(), *(_seconds_since_claim(path) for path in running)], default=0)
    files = {"waiting": list(ages), "running": running}
    files |= {folder: inbox.set_aside_in(workspace, folder) for folder in ("failed", "refused", "cancelled")}
    names = {kind: [path.name for path in paths] for kind, paths in files.items()}
    sentences = [
        f"{len(found)} {kind}: {', '.join(found[:FILES_NAMED])}{' and more' * (len(found) > FILES_NAMED)}."
        for kind, found in names.items()
        if found
    ]
    if overdue := longest > _patience(settings).total_seconds():
        sentences.append(f"The oldest has been there for {longest / 60:,.0f} minutes.")
    ok = not (overdue or names["failed"] or names["refused"])
    return Check(ok, " ".join(sentences) or "No file waits or has failed.", {**names, "oldest_seconds": round(longest)})


def _seconds_since_claim(path: Path) -> float:
    try:
        return time.time() - path.stat().st_ctime
    except FileNotFoundError:
        return 0


def _disk(workspace: Workspace, settings: Settings) -> Check:
    free = shutil.disk_usage(workspace.root).free // MEGABYTE
    least = settings.service.least_free_megabytes
    short = f", and service.least_free_megabytes asks for {least:,.0f}" if free < least else ""
    return Check(free >= least, f"{free:,} MB are free{short}.", {"free_megabytes": free})


def _wait_for_writer(workspace: Workspace) -> None:
    """A session would wait half an hour for a process that hangs."""
    try:
        with shared_lock(workspace.lock, OWN_WRITE_SECONDS):
            return
    except TimeoutError:
        raise StoreError(f"A lossflow process has held the store for {OWN_WRITE_SECONDS} seconds.") from None


def _require_no_remains(workspace: Workspace) -> None:
    """Only a workspace that once had a store has files in these folders."""
    folders = (workspace.archive, workspace.reports, workspace.backups)
    if full := [f"{folder.name}/" for folder in folders if any(path.is_file() for path in folder.rglob("[!.]*"))]:
        raise StoreError(
            f"{workspace.database.name} is missing, although there are files in {' and '.join(full)}. "
            "Put it back, or use `lossflow restore`."
        )


def _of_store(store: Store, settings: Settings, *, has_work: bool) -> dict[str, Check]:
    kept = len(waiting_records(store))
    try:
        if store.exists:
            _wait_for_writer(store.workspace)
            with store.session() as session:
                stored = {
                    "calibration": _calibration(session, settings, has_work=has_work),
                    "events": _events(events.undelivered(session)),
                }
        else:
            _require_no_remains(store.workspace)
            stored = {"calibration": _never_calibrated(has_work=has_work), "events": _events([])}
    except LossflowError as error:
        unknown = Check(False, "Unknown, since the store cannot be read.", {})
        return {"store": Check(False, str(error), {"waiting_records": kept}), "calibration": unknown, "events": unknown}
    message = "It can be read." if store.exists else "Nothing is stored yet."
    if kept:
        message = (
            f"{kept} records wait on disk since another program held the store. The next run or sweep stores them."
        )
    return {"store": Check(not kept, message, {"waiting_records": kept}), **stored}


def _never_calibrated(others: Sequence[str] = (), *, has_work: bool) -> Check:
    facts: Document = {"in_force": None, "held": None, "last_attempt": None, "overdue": False}
    hint = f" under these settings' name. To check {' or '.join(others)}, give its settings with --config"
    return Check(not has_work, f"There has been none{hint if others else ''}.", facts)


def _calibration(session: Session, settings: Settings, *, has_work: bool) -> Check:
    name = settings.calibration.name
    # An attempt whose settings could not be read has no name, and may have been meant for this one.
    last = session.first(
        """SELECT attempt_id, a.started_at, status, subject_id AS calibration_id, message
           FROM attempts a JOIN attempt_log USING (attempt_id)
           WHERE a.flow = 'calibration' AND coalesce(json_extract_string(settings, '$.calibration.name'), $1) = $1
           ORDER BY a.record DESC""",
        name,
    )
    if last is None:
        others = session.rows("SELECT DISTINCT name FROM calibrations ORDER BY name")
        return _never_calibrated([f"'{other['name']}'" for other in others], has_work=has_work)
    if last["status"] == "running" and not is_held(session.workspace.scratch("running") / last["attempt_id"]):
        # The next command that writes will record this.
        last["status"] = "interrupted"
    in_force = queries.calibration_in_force(session, name, None)
    newest = session.first("SELECT * FROM calibration_status WHERE name = ? ORDER BY record DESC", name)
    held = newest["calibration_id"] if newest and newest["status"] == "held" else None
    due = schedule.last_due(settings, datetime.now(UTC) - _patience(settings))
    overdue = schedule.has_sources(settings) and not schedule.has_calibrated_since(session, name, due)
    sentences = [
        f"{in_force['calibration_id']} is in force, with data to {in_force['data_end'] or 'no stated date'}."
        if in_force
        else "None is in force.",
        f"The last attempt, of {_when(last['started_at'])}, is {last['status']}.",
        last["message"],
        held and f"{held} is held for a decision.",
        f"None has completed since one fell due at {_when(due)}." if overdue else None,
    ]
    ok = bool(in_force or not has_work) and last["status"] in ("completed", "running") and not held and not overdue
    facts = {
        "in_force": in_force and in_force["calibration_id"],
        "held": held,
        "last_attempt": last,
        "overdue": overdue,
    }
    return Check(ok, " ".join(filter(None, sentences)), facts)


def _events(undelivered: list[events.Event]) -> Check:
    facts = {"undelivered": len(undelivered), "oldest": undelivered[0].occurred_at if undelivered else None}
    if not undelivered:
        return Check(True, "None is undelivered.", facts)
    oldest = undelivered[0]
    message = f"{len(undelivered)} undelivered, the oldest being {oldest.name} of {_when(oldest.occurred_at)}."
    return Check(False, f"{message} The webhook: {oldest.last_fault or 'It has not been tried.'}", facts)
