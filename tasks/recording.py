"""What all tasks and flows share: the attempt's record, retries, and events."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar, copy_context
from functools import wraps
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.events import emit_event
from prefect.futures import PrefectFuture, wait
from prefect.runtime import flow_run

from lossflow.errors import LossflowError, TransientError
from lossflow.ingest.sources.secrets import masked
from lossflow.operations import webhook
from lossflow.pipeline.attempts import Attempt, attempting, message_of, status_of
from lossflow.pipeline.reporting import write_index
from lossflow.store.database import StoreBusyError

progress = logging.getLogger("lossflow.progress")
Step = Task[..., Any]
# The flow's own context, in which a task can start others without passing them its arguments.
flow_context: ContextVar[Context] = ContextVar("flow_context")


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


def announce(attempt: Attempt, event: str, message: str) -> None:
    """Tell Prefect, and the webhook if there is one."""
    payload = {"event": event, "attempt_id": attempt.id, "subject_id": attempt.subject, "message": message}
    emit_event(event, {"prefect.resource.id": f"lossflow.attempt.{attempt.id}"}, payload=payload)
    if attempt.settings.service.webhook:
        webhook.post(attempt.settings.service.webhook, payload)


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
    attempt, token = None, flow_context.set(copy_context())
    try:
        with attempting(flow, start, config, workspace, overrides) as attempt:
            yield attempt
    except Exception as error:
        if attempt is None:
            emit_event(
                f"lossflow.{flow}.{status_of(error)}",
                {"prefect.resource.id": "lossflow.attempt"},
                payload={"message": message_of(error)},
            )
        else:
            announce(attempt, f"lossflow.{flow}.{status_of(error)}", message_of(error))
            with suppress(LossflowError):
                write_index(attempt.store.without_waiting())
        raise
    finally:
        flow_context.reset(token)
