"""Where pieces of a simulation run. Results come back in order, so the place never changes a bit."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")


class Executor(Protocol):
    """Applies `work` to each piece, anywhere, and yields the outcomes in the pieces' order."""

    def __call__(self, work: Callable[[Piece], Outcome], pieces: Sequence[Piece], /) -> Iterator[Outcome]: ...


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
    """Those that this process may use, where the system tells; otherwise all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(work: Callable[[Piece], Outcome], pieces: Sequence[Piece], threads: int | None) -> Iterator[Outcome]:
    """The outcome of each piece: from the executor of `running_on`, or else from this process's threads."""
    elsewhere = _executor.get()
    return elsewhere(work, pieces) if elsewhere else on_threads(work, pieces, threads)


def on_threads(work: Callable[[Piece], Outcome], pieces: Sequence[Piece], threads: int | None) -> Iterator[Outcome]:
    """The outcome of each piece, in order. With `threads` None, it uses every available core."""
    threads = min(threads or available_cores(), len(pieces))
    if threads == 1:
        yield from map(work, pieces)
        return
    with ThreadPoolExecutor(threads) as pool:
        # Only one piece waits beyond those that run, which bounds the memory of finished ones.
        running: deque[Future[Outcome]] = deque()
        for piece in pieces:
            running.append(pool.submit(work, piece))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
