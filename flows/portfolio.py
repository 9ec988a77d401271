"""The portfolio flow."""

from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow

from lossflow.flows.calibration import calibration_flow
from lossflow.flows.deployed import lasting_workspace
from lossflow.ingest.sources.secrets import is_url, masked, shown
from lossflow.pipeline.results import Run
from lossflow.pipeline.sections import SECTIONS
from lossflow.tasks import portfolio as steps
from lossflow.tasks.recording import finished, recorded, retrying
from lossflow.tasks.runs import cancellable, name_run, publish_run, stop_if_cancelled


@flow(name="lossflow-portfolio", persist_result=False)
@cancellable
def portfolio_flow(
    portfolio: str,
    history: list[str] | None = None,
    calibration: str | None = None,
    params: str | None = None,
    config: str | None = None,
    workspace: str | None = None,
    overrides: dict[str, Any] | None = None,
    trigger: str = "prefect",
) -> Run:
    """A snapshot to stored figures and a report. With no source of parameters: the calibration in force."""
    lasting_workspace(workspace)
    # Until the snapshot is read, only its file has a name.
    name_run(shown(masked(portfolio)) if is_url(portfolio) else Path(portfolio).name)
    arguments = {"portfolio": portfolio, "history": history or [], "calibration": calibration, "params": params}
    with recorded("run", arguments, config, workspace, overrides, trigger) as attempt:
        settings = attempt.settings
        [snapshot] = finished(retrying(steps.ingest_snapshot, attempt).submit(attempt, portfolio))
        if history:
            calibration = calibration_flow(history, config, workspace, overrides, f"run {attempt.id}").calibration_id
        [basis] = finished(retrying(steps.choose_parameters, attempt).submit(attempt, snapshot, calibration, params))
        [validated] = finished(steps.validate_snapshot.submit(attempt, snapshot, basis))
        name_run(validated.result().portfolio.name, validated.result().portfolio.as_of)
        [previous] = finished(retrying(steps.find_previous_run, attempt).submit(attempt, validated))
        [checked] = finished(retrying(steps.gate_snapshot, attempt).submit(attempt, validated, previous))

        stop_if_cancelled()
        run_engine = retrying(steps.run_engine, attempt)
        results = finished(
            *(run_engine.submit(attempt, checked, engine, wait_for=[validated]) for engine in settings.engines)
        )
        [position] = finished(steps.choose_headline.submit(attempt, checked, wait_for=results))

        stop_if_cancelled()
        sections: dict[str, Any] = {}
        answers = []
        for section in SECTIONS:
            submit = partial(steps.section_task(section).submit, attempt, position, basis, previous)
            futures = [submit()] if section.cases is None else [submit(case) for case in section.cases(settings)]
            sections[section.name] = futures[0] if section.cases is None else tuple(futures)
            answers += futures
        finished(*answers)

        stop_if_cancelled()
        [stored] = finished(steps.store_run.submit(attempt, basis, position, sections, wait_for=results))
        run: Run = retrying(steps.report_run, attempt).submit(attempt, stored).result()
        publish_run(run, settings.headline_level)
        return run
