"""Where a run stands among those of its portfolio and date. Unlike its figures, this changes with later records."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from lossflow.records import Record, typed
from lossflow.reports.formats import Money
from lossflow.store.database import Session

Status = Literal["official", "superseded", "unofficial", "withdrawn", "undated", "unknown"]
SIGNED_OFF = "signed off"
WITHDRAWN = "withdrawn"
SET_ASIDE = ("superseded", "unofficial", "withdrawn")

_RUNS = """SELECT s.run_id, s.portfolio, s.as_of, s.status, coalesce(s.decision = 'signed off', false) AS signed_off,
                  r.currency, r.ead, r.engine, r.level, r.capital, r.calibration_id, r.record
           FROM run_status s JOIN runs r USING (run_id)"""
# Each run that says what moved, and the run that it was compared with.
_COMPARISONS = """(SELECT run_id, json_extract_string(content, '$.previous_run') AS previous_run
                   FROM sections WHERE name = 'change')"""


@dataclass(frozen=True)
class ListedRun:
    """A run's status and headline figures. `signed_off` stays true when a later sign-off supersedes it."""

    run_id: str
    portfolio: str
    as_of: str | None
    status: Status
    signed_off: bool
    currency: str | None
    ead: float
    engine: str
    level: float
    capital: float
    calibration_id: str | None
    record: int

    @property
    def is_set_aside(self) -> bool:
        return self.status in SET_ASIDE

    def spoken(self, amount: float) -> str:
        return Money(self.currency, amount).spoken(amount)

    @property
    def label(self) -> str:
        if self.status == "official":
            return "official, signed off" if self.signed_off else "official, not signed off"
        return self.status


@dataclass(frozen=True)
class RunDecision:
    """`signed` says that a signature is stored. Only verification says whose it is."""

    decision: str
    decided_by: str
    decided_at: str
    reason: str
    signed: bool


@dataclass(frozen=True, eq=False)
class Standing(Record):
    """Whether a run gives the official figure of its portfolio and date.

    Attributes
    ----------
    run : ListedRun
        Its `status` is that of the view `run_status`.
    others : tuple of ListedRun
        The other runs of its portfolio and date, oldest first.
    decisions : tuple of RunDecision
        Its sign-offs and withdrawals, oldest first.
    compared_with : ListedRun or None
        The run from which it measured what moved.
    calibration_status : str or None
        That of its calibration today.
    calibration_decided_since : bool
        Whether that was decided after the run.
    """

    run: ListedRun
    others: tuple[ListedRun, ...]
    decisions: tuple[RunDecision, ...]
    compared_with: ListedRun | None
    calibration_status: str | None
    calibration_decided_since: bool

    @property
    def official(self) -> ListedRun | None:
        return next((run for run in (self.run, *self.others) if run.status == "official"), None)

    @property
    def superseded_by(self) -> ListedRun | None:
        """The run that is signed off, or else the next one, which may itself be superseded."""
        official = self.official
        if self.run.status != "superseded" or official is None:
            return None
        if official.signed_off:
            return official
        return next(run for run in self.others if run.record > self.run.record and run.status != WITHDRAWN)

    @property
    def supersedes(self) -> ListedRun | None:
        """Of the runs that the official one displaced, the last that was signed off, or else the last."""
        if self.run.status != "official":
            return None
        displaced = (run for run in self.others if run.status == "superseded")
        return max(displaced, key=lambda run: (run.signed_off, run.record), default=None)


def _listed(session: Session, condition: str, *values: object) -> list[ListedRun]:
    return [typed(ListedRun, row) for row in session.rows(f"{_RUNS} WHERE {condition} ORDER BY r.record", *values)]


def list_runs(session: Session) -> list[ListedRun]:
    """Oldest first."""
    return _listed(session, "true")


def standing_of(session: Session, run_id: str) -> Standing:
    runs = _listed(session, "s.portfolio = (SELECT portfolio FROM run_status WHERE run_id = ?)", run_id)
    [standing] = _standings(session, [run for run in runs if run.run_id == run_id], runs)
    return standing


def all_standings(session: Session) -> list[Standing]:
    """Oldest first, in as few queries as one takes."""
    runs = list_runs(session)
    return list(_standings(session, runs, runs)) if runs else []


def _standings(session: Session, wanted: Sequence[ListedRun], runs: Sequence[ListedRun]) -> Iterator[Standing]:
    """`runs` are all those of the portfolios of the `wanted`."""
    decisions = defaultdict(list)
    for row in session.rows(
        """SELECT run_id, decision, decided_by, decided_at, reason, record IN (SELECT record FROM signatures) AS signed
           FROM run_decisions ORDER BY record"""
    ):
        decisions[row.pop("run_id")].append(typed(RunDecision, row))
    comparisons = session.rows(f"FROM {_COMPARISONS} WHERE run_id IN ?", [run.run_id for run in wanted])
    previous = {row["run_id"]: row["previous_run"] for row in comparisons}
    calibrations = {row["calibration_id"]: row for row in session.rows("FROM calibration_status")}
    portfolios: dict[str, dict[str | None, ListedRun]] = defaultdict(dict)
    for run in runs:
        portfolios[run.portfolio][run.run_id] = run
    for run in wanted:
        peers = portfolios[run.portfolio]
        calibration = calibrations.get(run.calibration_id)
        yield Standing(
            run=run,
            others=tuple(each for each in peers.values() if run.as_of and each.as_of == run.as_of and each is not run),
            decisions=tuple(decisions[run.run_id]),
            compared_with=peers.get(previous.get(run.run_id)),
            calibration_status=calibration["status"] if calibration else None,
            calibration_decided_since=calibration is not None and calibration["decision_record"] > run.record,
        )


def runs_compared_with(session: Session, run_ids: Sequence[str]) -> list[str]:
    found = session.rows(f"SELECT run_id FROM {_COMPARISONS} WHERE previous_run IN ?", list(run_ids))
    return [row["run_id"] for row in found]
