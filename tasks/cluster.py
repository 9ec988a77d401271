"""Runs the pieces of a flow's simulations on threads, or as Prefect tasks on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from lossflow.errors import InputError, LossflowError, TransientError
from lossflow.models.simulation.execution import on_threads, running_on
from lossflow.pipeline.attempts import Attempt
from lossflow.tasks.recording import flow_context


@task(name="simulate piece", cache_policy=NO_CACHE, persist_result=False)
def simulate_piece(work: Callable[[], Any]) -> Any:
    return work()


@contextmanager
def simulating_for(attempt: Attempt) -> Iterator[None]:
    """Simulations started within run where the settings say, and stop soon after the attempt does."""
    scheduler = attempt.settings.service.dask_scheduler
    with ExitStack() as stack:
        client = cache(lambda: stack.enter_context(_connect(str(scheduler))))

        def execute(work: Callable[[Any], Any], pieces: Sequence[Any]) -> Iterator[Any]:
            threads = attempt.settings.options.threads
            for result in _on_dask(client(), work, pieces) if scheduler else on_threads(work, pieces, threads):
                if attempt.interrupted.is_set():
                    raise LossflowError("The run was interrupted.")
                yield result

        with running_on(execute):
            yield


def _connect(scheduler: str) -> Any:
    try:
        from prefect_dask.client import PrefectDaskClient
    except ImportError:
        raise InputError("service.dask_scheduler needs Dask", "Install lossflow's `dask` extra") from None
    try:
        return PrefectDaskClient(scheduler, set_as_default=False)
    except OSError as error:
        raise TransientError(f"The Dask scheduler at {scheduler} does not answer: {error}") from None


def _on_dask(client: Any, work: Callable[[Any], Any], pieces: Sequence[Any]) -> Iterator[Any]:
    """A piece depends only on its seed, so Dask may run it anywhere, and again if its worker dies."""
    # Prefect sends the calling context along, and a task's context holds the whole portfolio.
    context = flow_context.get().copy()
    futures = [context.run(client.submit, simulate_piece, partial(work, piece), pure=False) for piece in pieces]
    while futures:
        yield futures.pop(0).result()
