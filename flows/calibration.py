"""The calibration flow."""

from typing import Any

from prefect import flow

from lossflow.flows.deployed import lasting_workspace
from lossflow.pipeline.results import Calibration
from lossflow.tasks import calibration as steps
from lossflow.tasks.recording import finished, recorded, retrying
from lossflow.tasks.runs import cancellable, name_run, publish_calibration, stop_if_cancelled


@flow(name="lossflow-calibration", flow_run_name="calibration", persist_result=False)
@cancellable
def calibration_flow(
    history: list[str] | None = None,
    config: str | None = None,
    workspace: str | None = None,
    overrides: dict[str, Any] | None = None,
    trigger: str = "prefect",
) -> Calibration:
    """History to a stored, versioned calibration.

    Without `history`, the settings' history.sources are read, and with history.records.from_store the stored snapshots.
    """
    lasting_workspace(workspace)
    with recorded("calibration", {"history": history or []}, config, workspace, overrides, trigger) as attempt:
        [evidence] = finished(retrying(steps.ingest_history, attempt).submit(attempt, history or []))
        name = attempt.settings.calibration.name
        name_run("calibration", name, evidence.result().end)
        checks, estimate = finished(
            retrying(steps.gate_history, attempt).submit(attempt, evidence),
            steps.estimate_parameters.submit(attempt, evidence),
        )
        stop_if_cancelled()
        [stored] = finished(retrying(steps.store_calibration, attempt).submit(attempt, evidence, estimate, checks))
        calibration: Calibration = retrying(steps.report_calibration, attempt).submit(attempt, stored).result()
        publish_calibration(calibration, name)
        return calibration
