"""The calibration flow."""

from typing import Any

from prefect import flow

from lossflow.pipeline.results import Calibration
from lossflow.tasks import calibration as steps
from lossflow.tasks.recording import finished, recorded, retrying


@flow(name="lossflow-calibration", persist_result=False)
def calibration_flow(
    history: list[str] | None = None,
    config: str | None = None,
    workspace: str | None = None,
    overrides: dict[str, Any] | None = None,
    trigger: str = "prefect",
) -> Calibration:
    """History to a stored, versioned calibration. Without `history`, the settings' history.sources are read."""
    with recorded("calibration", {"history": history or []}, config, workspace, overrides, trigger) as attempt:
        [evidence] = finished(retrying(steps.ingest_history, attempt).submit(attempt, history or []))
        checks, estimate = finished(
            steps.gate_history.submit(attempt, evidence), steps.estimate_parameters.submit(attempt, evidence)
        )
        [stored] = finished(retrying(steps.store_calibration, attempt).submit(attempt, evidence, estimate, checks))
        calibration: Calibration = retrying(steps.report_calibration, attempt).submit(attempt, stored).result()
        return calibration
