"""The portfolio flow."""

from typing import Any

from prefect import flow

from lossflow.flows.calibration import calibration_flow
from lossflow.tasks import portfolio as steps
from lossflow.tasks.recording import finished, recorded, retrying


@flow(name="lossflow-portfolio", persist_result=False)
def portfolio_flow(
    portfolio: str,
    history: list[str] | None = None,
    calibration: str | None = None,
    params: str | None = None,
    config: str | None = None,
    workspace: str | None = None,
    overrides: dict[str, Any] | None = None,
    trigger: str = "prefect",
) -> dict[str, Any]:
    """A snapshot to stored figures and a report. With no source of parameters: the calibration in force."""
    arguments = {"portfolio": portfolio, "history": history or [], "calibration": calibration, "params": params}
    with recorded("run", arguments, config, workspace, overrides, trigger) as attempt:
        settings = attempt.settings
        [snapshot] = finished(retrying(steps.ingest_snapshot, attempt).submit(attempt, portfolio))
        if history:
            calibration = calibration_flow(history, config, workspace, overrides, f"run {attempt.id}")["calibration_id"]
        [basis] = finished(retrying(steps.choose_parameters, attempt).submit(attempt, snapshot, calibration, params))
        [position] = finished(steps.validate_snapshot.submit(attempt, snapshot, basis))
        [previous] = finished(retrying(steps.find_previous_run, attempt).submit(attempt, position))
        [failed_checks] = finished(steps.gate_snapshot.submit(attempt, position, previous))

        run_engine = retrying(steps.run_engine, attempt)
        results = finished(
            *(run_engine.submit(attempt, position, engine, wait_for=[failed_checks]) for engine in settings.engines)
        )
        stress = [
            steps.run_scenario.submit(attempt, position, scenario, wait_for=results) for scenario in settings.scenarios
        ]
        deals = [steps.price_deal.submit(attempt, position, deal, wait_for=results) for deal in settings.deals]
        sections = {
            "uncertainty": steps.parameter_uncertainty.submit(position, basis, wait_for=results),
            "limits": steps.check_limits.submit(position, wait_for=results),
            "diversification": steps.correlation_views.submit(position, wait_for=results),
            "model_risk": steps.model_risk.submit(attempt, position, wait_for=results),
            "change": steps.explain_change.submit(attempt, position, previous, wait_for=results),
        }
        finished(*stress, *deals, *sections.values())

        [stored] = finished(
            steps.store_run.submit(
                attempt, basis, results, {**sections, "stress": stress, "deals": deals}, failed_checks
            )
        )
        return dict(retrying(steps.report_run, attempt).submit(attempt, stored).result())
