"""What the list of a workspace's runs and calibrations shows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from lossflow.records import Document, typed
from lossflow.reports import formats
from lossflow.reports.formats import Money
from lossflow.store.standing import ListedRun

# The page is written again after every run, and each chart adds to the time.
TRENDS_DRAWN = 8


@dataclass(frozen=True)
class RunRow(ListedRun):
    recorded_at: str

    @property
    def day(self) -> str:
        """The snapshot's date, or else that of the run."""
        return self.as_of or self.recorded_at.partition("T")[0]


@dataclass(frozen=True)
class CalibrationRow:
    calibration_id: str
    name: str
    data_end: str | None
    status: str
    in_force: bool
    decided_by: str
    reason: str


@dataclass(frozen=True)
class AttemptRow:
    attempt_id: str
    flow: str
    status: str
    trigger: str
    message: str | None


@dataclass(frozen=True)
class ChainHead:
    record: int
    hash: str


@dataclass(frozen=True)
class CapitalTrend:
    title: str
    days: list[str]
    capitals: list[float]
    money: Money


class _Comparable(NamedTuple):
    """What runs must share for their capital to lie on one line."""

    portfolio: str
    currency: str | None
    engine: str
    level: float


@dataclass(frozen=True)
class IndexView:
    """Each list has its newest row first. `troubled` are the attempts that did not complete."""

    runs: tuple[RunRow, ...]
    calibrations: tuple[CalibrationRow, ...]
    troubled: tuple[AttemptRow, ...]
    head: ChainHead

    @property
    def trends(self) -> list[CapitalTrend]:
        """Capital by the official run of each snapshot, wherever there is more than one snapshot."""
        lines: dict[_Comparable, dict[str, float]] = {}
        for run in (run for run in self.runs if not run.is_set_aside):
            capital_by_day = lines.setdefault(_Comparable(run.portfolio, run.currency, run.engine, run.level), {})
            capital_by_day.setdefault(run.day, run.capital)
        return [_trend(line, points) for line, points in lines.items() if len(points) > 1][:TRENDS_DRAWN]


def _trend(line: _Comparable, capital_by_day: dict[str, float]) -> CapitalTrend:
    days = sorted(capital_by_day)
    capitals = [capital_by_day[day] for day in days]
    title = f"{line.portfolio}: capital at {formats.level(line.level)}, {line.engine}"
    return CapitalTrend(title, days, capitals, Money(line.currency, max(capitals)))


def read_index(stored: Document) -> IndexView:
    """From `queries.index_document`."""
    return typed(IndexView, stored)
