"""The questions that may be asked of the store's snapshots, as of files. Nothing is stored."""

from __future__ import annotations

from typing import Any, get_args

import pandas as pd

from lossflow.analysis.arguments import KINDS, one_of, public
from lossflow.analysis.cohorts import Cohorts, cohorts_of
from lossflow.analysis.estimation import Estimate, Histories, as_list, estimate_from
from lossflow.analysis.settings import Config, find_settings
from lossflow.calibration.rating_moves import Method
from lossflow.ingest.sources.opening import Location, Sources, TableInput
from lossflow.ingest.tables.evidence import read_evidence
from lossflow.ingest.tables.records.reading import read_records, wants_store
from lossflow.ingest.tables.records.stored import STORED
from lossflow.pipeline.loading import open_store
from lossflow.pipeline.stored_snapshots import supply_snapshots
from lossflow.schemas.inputs import RecordSettings
from lossflow.schemas.settings import Settings


def _sources(tables: list[TableInput], settings: Settings, workspace: Location | None) -> Sources:
    sources = Sources(settings.input_limits)
    if wants_store(tables, settings.history):
        supply_snapshots(open_store(workspace, settings), settings.history, sources)
    return sources


@public(RecordSettings, records=KINDS["history"], method=one_of(get_args(Method)))
def cohorts(
    records: Histories = (),
    *,
    method: Method = "cohort",
    config: Config = None,
    workspace: Location | None = None,
    **settings: Any,
) -> Cohorts:
    """Sector default rates with counts, and a one-year transition matrix, from the obligors' own history.

    A year's cohort is the obligors that are performing at its start. One counts as a default if it defaults at any
    time in the year, even if it cures. Only whole years count.

    Parameters
    ----------
    records : DataFrame, path or URL, or a list of them
        `obligor_id`, `date`, `rating` or `default`, and `sector`: a row for each change, or stacked snapshots. A
        folder stands for its files. With `from_store=True` the stored snapshots are read too. If there are neither,
        what the settings name.
    method : {"cohort", "duration", "aalen-johansen"}
        Of the matrix.
    config : path, dict or Settings, optional
        The settings, whose section `history` gives the window, the year's end and the sectors. If unset, the
        workspace's lossflow.yaml is read where there is one, and the result says so.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.
    **settings
        On top of the settings' `history.records`.

    Returns
    -------
    Cohorts
    """
    return cohorts_under(as_list(records), method, config, workspace, {"records": settings})


def cohorts_under(
    tables: list[TableInput], method: Method, config: Config, workspace: Location | None, overrides: dict[str, Any]
) -> Cohorts:
    """`cohorts`, with any of the history's settings on top of `config`."""
    found = find_settings(config, workspace, {"history": overrides})
    history = found.settings.history
    if overrides["records"].get("from_store"):
        tables = [*tables, STORED]
    counted = read_records(tables, history, _sources(tables, found.settings, workspace))
    notes = found.notes(for_frame=any(isinstance(table, pd.DataFrame) for table in tables))
    return cohorts_of(counted, method, history.records.withdrawals, notes)


@public()
def estimate(
    history: Histories = (),
    *,
    config: Config = None,
    workspace: Location | None = None,
    overrides: dict[str, Any] | None = None,
) -> Estimate:
    """The estimates that `calibrate` would store.

    Parameters
    ----------
    history : DataFrame, path or URL, or a list of them
        Default rates by period and sector, as fractions unless a header or the settings say otherwise; counts of
        defaults and obligors; or records or snapshots, as `cohorts` takes them. A folder stands for its files. If
        empty, the settings' `history.sources`, and with `history.records.from_store` the stored snapshots.
    config : path, dict or Settings, optional
        The settings. If unset, the workspace's lossflow.yaml is read where there is one, and the result says so.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.
    overrides : dict, optional
        Settings that go on top of `config`.

    Returns
    -------
    Estimate
    """
    found = find_settings(config, workspace, overrides)
    settings = found.settings
    tables = as_list(history)
    evidence = read_evidence(tables, settings.history, settings.calibration, _sources(tables, settings, workspace))
    notes = found.notes(for_frame=any(isinstance(table, pd.DataFrame) for table in tables))
    return estimate_from(evidence, settings.calibration, notes)
