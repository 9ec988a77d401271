"""Reads tables that are known to hold records."""

from __future__ import annotations

from collections.abc import Sequence

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import HISTORY, Sources, TableInput, expand_folders
from lossflow.ingest.tables.observations import renamed
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.columns import part_of, record_headers
from lossflow.ingest.tables.records.counting import Counted, count_cohorts
from lossflow.ingest.tables.records.stored import STORED, stored_part
from lossflow.ingest.tables.remedies import settings_under
from lossflow.models.core.names import name_key, suggestion
from lossflow.schemas.inputs import HistorySettings


def history_locations(given: Sequence[TableInput], settings: HistorySettings) -> list[TableInput]:
    """What is given, or else what the settings name. A folder stands for its files."""
    if given:
        return expand_folders(given)
    return [*expand_folders(settings.sources), *[STORED] * settings.records.from_store]


def is_stored(location: TableInput) -> bool:
    return isinstance(location, str) and location == STORED


def wants_store(given: Sequence[TableInput], settings: HistorySettings) -> bool:
    """Tables that a command names take the place of all that the settings name."""
    return any(map(is_stored, given)) if given else settings.records.from_store


def read_records(given: Sequence[TableInput], settings: HistorySettings, sources: Sources) -> Counted:
    """The problems of all the tables come in one refusal."""
    if not (locations := history_locations(given, settings)):
        raise InputError("no records are given", f"Name their files, or set history.sources or {SETTING}.from_store")
    parts = []
    problems: list[Problem] = []
    for location in locations:
        try:
            with settings_under("history"):
                if is_stored(location):
                    parts.append(stored_part(sources))
                else:
                    table = read_table(location, HISTORY, settings, sources, record_headers(settings.records))
                    parts.append(part_of(table, settings.records))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    counted = count_cohorts(parts, settings, sources.limits)
    sectors = counted.paths.sectors
    for name in settings.sectors:
        if name_key(renamed(name, settings)) not in map(name_key, sectors):
            raise InputError(
                f"the records have no sector '{name}'{suggestion(name, sectors)}", "Correct history.sectors"
            )
    return counted
