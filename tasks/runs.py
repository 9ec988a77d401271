"""What Prefect shows of a flow's run, and whether somebody has cancelled it there."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast
from uuid import UUID

import httpx
from prefect import get_client, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.client.schemas import FlowRun, StateType
from prefect.context import FlowRunContext
from prefect.exceptions import PrefectException
from prefect.states import Cancelled

from lossflow.errors import LossflowError
from lossflow.pipeline.results import Calibration, Run
from lossflow.reports.formats import printable

Function = TypeVar("Function", bound=Callable[..., Any])
# The store is the record, so a figure that is safely in it must not fail for Prefect's sake.
FAULTS_OF_PREFECT = (httpx.HTTPError, PrefectException)


class RunCancelledError(LossflowError):
    """Somebody cancelled the flow's run in Prefect."""


def this_run() -> FlowRun:
    context = FlowRunContext.get()
    if context is None or context.flow_run is None:
        raise LossflowError("This step works only inside a Prefect flow.")
    return context.flow_run


def was_cancelled(flow_run: UUID | str) -> bool:
    """Whether the run was cancelled, or the one that started it. False if this server does not know it."""
    with suppress(*FAULTS_OF_PREFECT), get_client(sync_client=True) as client:
        run = client.read_flow_run(UUID(str(flow_run)))
        if run.state_type in (StateType.CANCELLING, StateType.CANCELLED):
            return True
        parent = run.parent_task_run_id and client.read_task_run(run.parent_task_run_id).flow_run_id
        return parent is not None and was_cancelled(parent)
    return False


def stop_if_cancelled() -> None:
    """Prefect cancels by ending a process. A subflow has none of its own, so it has to ask."""
    if was_cancelled(this_run().id):
        raise RunCancelledError("The run was cancelled in Prefect.")


def cancellable(function: Function) -> Function:
    """Lets a flow that `stop_if_cancelled` stops end as cancelled, not as failed. Its caller still gets the error."""

    @wraps(function)
    def ending_cancelled(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except RunCancelledError as error:
            return Cancelled(message=str(error), data=error)

    return cast(Function, ending_cancelled)


def name_run(*parts: object) -> None:
    with suppress(*FAULTS_OF_PREFECT), get_client(sync_client=True) as client:
        client.update_flow_run(this_run().id, name=" ".join(str(part) for part in parts if part))


def _code(text: object) -> str:
    """A user's names must not be read as Markdown."""
    return "`" + " ".join(printable(text).replace("`", "'").replace("|", r"\|").split()) + "`"


def _publish(subject: str, facts: Mapping[str, object], more: Sequence[str] = ()) -> None:
    """Artifacts with one key are shown as versions of each other."""
    key = re.sub(r"[^a-z0-9]+", "-", f"lossflow {subject}".lower()).strip("-")
    rows = [f"| {label} | {_code(value)} |" for label, value in facts.items() if value is not None]
    with suppress(*FAULTS_OF_PREFECT):
        create_markdown_artifact("\n".join(["| | |", "| --- | --- |", *rows, "", *more]), key)


def publish_run(run: Run, level: float) -> None:
    """Only totals go to Prefect, which more people may read than the workspace. Warnings can name obligors."""
    portfolio = run.portfolio
    capital = f"{run.headline.at(level).capital:,.2f} {portfolio.currency or ''}".strip()
    get_run_logger().info(
        "Stored %s. Capital at %g%% is %s (%s). Report: %s", run.run_id, 100 * level, capital, run.engine, run.report
    )
    facts = {
        "Run": run.run_id,
        "Portfolio": portfolio.name,
        "Date": portfolio.as_of,
        "Calibration": run.calibration_id,
        f"Capital at {100 * level:g}%": f"{capital} ({run.engine})",
        "Limit breaches": len(run.limits.breaches),
        "Warnings": len(run.warnings),
        "Report": run.report,
    }
    figures = ["| Engine | Expected loss | VaR | ES | Capital |", "| --- | ---: | ---: | ---: | ---: |"]
    for result in run.results:
        risk = result.at(level)
        amounts = " | ".join(f"{figure:,.2f}" for figure in (result.expected_loss, risk.var, risk.es, risk.capital))
        figures.append(f"| {result.engine} | {amounts} |")
    _publish(f"run {portfolio.name}", facts, figures)


def publish_calibration(calibration: Calibration, name: str) -> None:
    get_run_logger().info(
        "Calibration %s is %s. Report: %s", calibration.calibration_id, calibration.status, calibration.report
    )
    facts = {
        "Calibration": calibration.calibration_id,
        "Status": calibration.status,
        "Data ends": calibration.diagnostics.data_end,
        "New version": "no" if calibration.unchanged else "yes",
        "Warnings": len(calibration.warnings),
        "Report": calibration.report,
    }
    _publish(f"calibration {name}", facts)
