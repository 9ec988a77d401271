"""Cheap indicators of where the shortcuts of CreditRisk+ may move its figures."""

from __future__ import annotations

from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.notes import Note


def shortcut_warnings(job: Job, result: Result) -> list[Note]:
    return []
