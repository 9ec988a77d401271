"""Where pieces of a simulation run. Results come back in order, so the place never changes a bit."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Executor = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


@contextmanager
def running_on(executor: Executor) -> Iterator[None]:
    """Send the simulations started within to another executor, such as a cluster's."""
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(work: Callable[[Any], Any], pieces: Sequence[Any], threads: int | None) -> Iterator[Any]:
    elsewhere = _executor.get()
    return elsewhere(work, pieces) if elsewhere else on_threads(work, pieces, threads)


def on_threads(work: Callable[[Any], Any], pieces: Sequence[Any], threads: int | None) -> Iterator[Any]:
    threads = min(threads or available_cores(), len(pieces))
    if threads == 1:
        yield from map(work, pieces)
        return
    with ThreadPoolExecutor(threads) as pool:
        # Only one piece waits beyond those that run, which bounds the memory of finished ones.
        running: deque[Future[Any]] = deque()
        for piece in pieces:
            running.append(pool.submit(work, piece))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
