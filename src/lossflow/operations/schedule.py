"""When a calibration is due."""

from __future__ import annotations

from datetime import UTC, datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from cronsim import CronSim, CronSimError

from lossflow.errors import InputError
from lossflow.schemas.settings import Settings
from lossflow.store.database import Session, Store


def has_sources(settings: Settings) -> bool:
    history = settings.history
    return bool(history.sources) or history.records.from_store or settings.calibration.route == "assets"


def last_due(settings: Settings, before: datetime | None = None) -> datetime:
    service = settings.service
    try:
        start = (before or datetime.now(UTC)).astimezone(ZoneInfo(service.timezone))
        return next(CronSim(service.cron, start, reverse=True))
    except (CronSimError, StopIteration, ValueError, ZoneInfoNotFoundError) as error:
        raise InputError(
            f"the schedule '{service.cron}' in {service.timezone} is not valid: {error}", "Correct service.cron"
        ) from None


def has_calibrated_since(session: Session, name: str, moment: datetime) -> bool:
    latest = session.first(
        """SELECT a.started_at FROM attempt_log a JOIN calibrations c ON c.calibration_id = a.subject_id
           WHERE a.status = 'completed' AND c.name = ? ORDER BY a.record DESC""",
        name,
    )
    return latest is not None and datetime.fromisoformat(latest["started_at"]) >= moment


def was_missed(store: Store, settings: Settings) -> bool:
    """Whether no calibration of this name has completed since the schedule last came due."""
    if not store.exists:
        return True
    with store.session() as session:
        return not has_calibrated_since(session, settings.calibration.name, last_due(settings))
