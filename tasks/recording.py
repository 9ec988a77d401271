"""What all tasks and flows share: the attempt's record, retries, and events."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar, copy_context
from functools import partial, wraps
from typing import Any

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.events import emit_event
from prefect.futures import PrefectFuture, wait
from prefect.runtime import flow_run

from lossflow.errors import LossflowError, TransientError
from lossflow.ingest.sources.secrets import masked
from lossflow.operations import events
from lossflow.operations.events import Event
from lossflow.operations.outbox import Outbox
from lossflow.pipeline.attempts import Attempt, attempting, message_of, status_of
from lossflow.pipeline.reporting import write_index
from lossflow.store.database import StoreBusyError
from lossflow.tasks.runs import RunCancelledError
from lossflow.workspace import Workspace

progress = logging.getLogger("lossflow.progress")
Step = Task[..., Any]
# The flow's own context, in which a task can start others without passing them its arguments.
flow_context: ContextVar[Context] = ContextVar("flow_context")
_outbox: ContextVar[Outbox] = ContextVar("outbox")


def step(function: Callable[..., Any], run_name: str | None = None, title: str | None = None) -> Step:
    """A task without a cache, for which Prefect would hash a million rows."""
    name = title or function.__name__.replace("_", " ")

    @wraps(function)
    def announced(*arguments: Any, **keywords: Any) -> Any:
        progress.info(name.capitalize())
        return function(*arguments, **keywords)

    return task(name=name, task_run_name=run_name, cache_policy=NO_CACHE, persist_result=False)(announced)


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, TransientError | StoreBusyError)


def retrying(original: Step, attempt: Attempt) -> Step:
    """Try again after a fault that may pass. Bad data would only fail again."""
    pauses = list(attempt.settings.service.retry_seconds)
    return original.with_options(retries=len(pauses), retry_delay_seconds=pauses or 0, retry_condition_fn=_may_pass)


def finished(*futures: PrefectFuture[Any]) -> list[PrefectFuture[Any]]:
    """Wait for all, and raise the first failure itself: a later task would only say that one came before."""
    wait(list(futures))
    for future in futures:
        future.result()
    return list(futures)


def announce(event: Event) -> None:
    """Keep the event and tell Prefect. The webhook gets it when the flow ends."""
    _outbox.get().keep(event)
    attempt_id = event.payload["attempt_id"]
    resource = f"lossflow.attempt.{attempt_id}" if attempt_id else "lossflow.attempt"
    emit_event(event.name, {"prefect.resource.id": resource}, payload=event.payload)


def announce_of(attempt: Attempt, name: str, message: str) -> None:
    announce(Event.new(name, message, attempt_id=attempt.id, subject_id=attempt.subject))


def deliver() -> None:
    if warning := _outbox.get().deliver():
        get_run_logger().warning(warning)


@contextmanager
def announcing(outbox: Outbox) -> Iterator[None]:
    """Events raised within go to this outbox, which then delivers all that is owed, unless the process must end."""
    token = _outbox.set(outbox)
    try:
        yield
    except Exception:
        deliver()
        raise
    else:
        deliver()
    finally:
        _outbox.reset(token)


@contextmanager
def recorded(
    flow: str,
    arguments: Mapping[str, Any],
    config: str | None,
    workspace: str | None,
    overrides: Mapping[str, Any] | None,
    trigger: str,
) -> Iterator[Attempt]:
    shown = {
        name: [masked(x) for x in value] if isinstance(value, list) else value and masked(value)
        for name, value in arguments.items()
    }
    start = {"trigger": trigger, "prefect_run": flow_run.id, "arguments": shown}
    outbox = Outbox.at(Workspace.at(workspace), config, overrides)
    attempt = None
    with announcing(outbox):
        token = flow_context.set(copy_context())
        try:
            with attempting(flow, start, config, workspace, overrides) as attempt:
                outbox.webhook = attempt.settings.service.webhook
                outbox.seconds = attempt.settings.service.webhook_seconds
                yield attempt
        except RunCancelledError:
            raise
        except Exception as error:
            name = f"lossflow.{flow}.{status_of(error)}"
            if attempt is None:
                attempt_id = outbox.read(partial(events.attempt_of, prefect_run=flow_run.id))
                announce(Event.new(name, message_of(error), attempt_id=attempt_id))
            else:
                announce_of(attempt, name, message_of(error))
            with suppress(LossflowError, OSError):
                write_index(outbox.store)
            raise
        finally:
            flow_context.reset(token)
