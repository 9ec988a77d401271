"""The inbox flow. It may be started any number of times: each snapshot is still run once."""

from contextlib import nullcontext, suppress
from pathlib import Path

from prefect import flow

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError, LossflowError
from lossflow.flows.deployed import drop_overdue_twins, lasting_workspace
from lossflow.flows.portfolio import portfolio_flow
from lossflow.operations import events, heartbeat, inbox
from lossflow.operations.events import Event
from lossflow.operations.outbox import Outbox
from lossflow.pipeline import reporting
from lossflow.pipeline.attempts import message_of
from lossflow.pipeline.loading import open_store
from lossflow.store.database import Store, StoreBusyError
from lossflow.tasks.recording import announce, announcing, deliver
from lossflow.tasks.runs import RunCancelledError, name_run, this_run, was_cancelled

Handled = dict[str, str]


@flow(name="lossflow-inbox", flow_run_name="inbox", persist_result=False)
def inbox_flow(workspace: str | None = None, config: str | None = None) -> list[dict[str, str]]:
    """Run every finished snapshot in the workspace's inbox on the calibration in force."""
    place = lasting_workspace(workspace, must_exist=True)
    drop_overdue_twins()
    outbox = Outbox.at(place, config)
    with announcing(outbox), heartbeat.beating(place, "worker") if this_run().work_pool_name else nullcontext():
        try:
            handled = _sweep(outbox, config)
        except Exception as error:
            name = events.SETTINGS_REFUSED if isinstance(error, InputError) else events.SWEEP_FAILED
            event = Event.new(name, message_of(error))
            if outbox.is_news(event):
                announce(event)
            raise
    outbox.mended(events.SETTINGS_REFUSED)
    outbox.mended(events.SWEEP_FAILED)
    return handled


def _sweep(outbox: Outbox, config: str | None) -> list[Handled]:
    workspace = outbox.store.workspace
    settings = load_settings(config, workspace)
    store = open_store(workspace, settings)
    handled: list[Handled] = []
    with inbox.only_sweeper(workspace):
        for event in outbox.read(events.untold_interruptions) or ():
            announce(event)
        for path in inbox.claims(store, settings):
            name_run("inbox", path.name, f"after {len(handled)} more" if handled else "")
            handled.append(_handle(store, path, config))
            if outbox.fresh:
                deliver()
            if was_cancelled(this_run().id):
                break
    return handled


def _handle(store: Store, path: Path, config: str | None) -> Handled:
    past = inbox.past_of(store, path)
    if past.run_id is None:
        # A cancelled process may be killed before it can set its file aside.
        if past.interrupted and past.prefect_run and was_cancelled(past.prefect_run):
            return _cancelled(store, path)
        if past.interrupted >= inbox.MOST_INTERRUPTIONS:
            note = f"{past.interrupted} runs on {path.name} were interrupted, perhaps for lack of memory."
            return _give_up(store, path, "failed", f"{note} Run it by hand.")
    try:
        if past.run_id:
            note = f"Already run as {past.run_id}: {reporting.write_run_report(store, past.run_id)}"
            return _set_aside(store, path, "duplicate", note)
        run = portfolio_flow(str(path), config=config, workspace=str(store.workspace.root), trigger=inbox.TRIGGER)
    except StoreBusyError:
        raise  # The file stays claimed, for the next sweep.
    except RunCancelledError:
        return _cancelled(store, path)
    except Exception as error:
        if past.run_id:
            return _give_up(store, path, "failed", message_of(error))
        # If the settings have been spoilt since the sweep began, the file is not to blame, and stays claimed.
        load_settings(config, store.workspace)
        return _set_aside(store, path, "refused" if isinstance(error, InputError) else "failed", message_of(error))
    except BaseException:
        with suppress(LossflowError):
            if was_cancelled(this_run().id) and inbox.past_of(store.without_waiting(), path).run_id is None:
                _cancelled(store.without_waiting(), path)
        raise
    return _set_aside(store, path, "done", f"Run as {run.run_id}: {run.report}")


def _cancelled(store: Store, path: Path) -> Handled:
    note = f"The run on {path.name} was cancelled in Prefect. To run it, move it back into the inbox."
    return _give_up(store, path, "cancelled", note)


def _give_up(store: Store, path: Path, folder: str, note: str) -> Handled:
    """For the ends that no run has announced. The event comes first, so that a crash cannot lose it."""
    announce(
        Event.new(f"lossflow.run.{folder}", note, attempt_id=inbox.past_of(store, path).attempt_id, file=path.name)
    )
    return _set_aside(store, path, folder, note)


def _set_aside(store: Store, path: Path, folder: str, note: str) -> Handled:
    inbox.set_aside(store.workspace, path, folder, note)
    return {"file": path.name, "outcome": folder, "note": note}
