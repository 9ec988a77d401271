"""The inbox flow. It may be started any number of times: each snapshot is still run once."""

from prefect import flow

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError
from lossflow.flows.portfolio import portfolio_flow
from lossflow.operations import inbox
from lossflow.pipeline import reporting
from lossflow.pipeline.attempts import message_of
from lossflow.pipeline.loading import open_store
from lossflow.store.database import StoreBusyError


@flow(name="lossflow-inbox", persist_result=False)
def inbox_flow(workspace: str | None = None, config: str | None = None) -> list[dict[str, str]]:
    """Run every finished snapshot in the workspace's inbox on the calibration in force."""
    settings = load_settings(config, workspace)
    store, handled = open_store(workspace, settings), []
    with inbox.only_sweeper(store.workspace):
        for path in inbox.claims(store, settings):
            try:
                if run_id := inbox.earlier_run(store, path):
                    folder, note = "duplicate", f"Already run as {run_id}: {reporting.write_run_report(store, run_id)}"
                else:
                    run = portfolio_flow(
                        str(path), config=config, workspace=str(store.workspace.root), trigger=inbox.TRIGGER
                    )
                    folder, note = "done", f"Run as {run.run_id}: {run.report}"
            except StoreBusyError:
                raise  # The file stays claimed, for the next sweep.
            except Exception as error:
                folder, note = "refused" if isinstance(error, InputError) else "failed", message_of(error)
            inbox.set_aside(store.workspace, path, folder, note)
            handled.append({"file": path.name, "outcome": folder, "note": note})
    return handled
