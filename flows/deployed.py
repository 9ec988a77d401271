"""What a flow must see to when a deployment starts it."""

from __future__ import annotations

import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from prefect import get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.states import Cancelled

from lossflow.errors import InputError
from lossflow.tasks.runs import FAULTS_OF_PREFECT, this_run
from lossflow.workspace import Workspace


def lasting_workspace(given: str | None, *, must_exist: bool = False) -> Workspace:
    """A worker runs each flow in a folder that it then deletes, and a workspace in there would go with it."""
    workspace = Workspace.at(given)
    if this_run().deployment_id is None:
        return workspace
    named = given or os.environ.get("LOSSFLOW_WORKSPACE", "")
    # A store under a relative path shows that the worker has a working folder that stays.
    if not Path(named).expanduser().is_absolute() and not workspace.database.exists():
        fault = f"the deployment's workspace '{named}' is no full path" if named else "the deployment has no workspace"
        raise InputError(
            f"{fault}, so its results would be deleted with the worker's temporary folder",
            "Set the parameter `workspace` to a full path, or deploy again with LOSSFLOW_WORKSPACE set to one",
        )
    if must_exist and not workspace.root.is_dir():
        raise InputError(
            f"the worker has no workspace at {workspace.root}", "Correct the path, mount it, or run `lossflow init`"
        )
    return workspace


def drop_overdue_twins() -> None:
    """Cancel the overdue runs of this deployment that have this run's parameters, since it does their work.

    The deployment's concurrency limit drops them only if the worker has room to start them all at once.
    """
    run = this_run()
    if run.deployment_id is None:
        return
    overdue = FlowRunFilter.model_validate(
        {"state": {"type": {"any_": ["SCHEDULED"]}}, "expected_start_time": {"before_": datetime.now(UTC)}}
    )
    own = DeploymentFilter.model_validate({"id": {"any_": [run.deployment_id]}})
    with suppress(*FAULTS_OF_PREFECT), get_client(sync_client=True) as client:
        for twin in client.read_flow_runs(flow_run_filter=overdue, deployment_filter=own):
            if twin.parameters == run.parameters:
                client.set_flow_run_state(twin.id, Cancelled(message=f"The run {run.id} does its work."))
