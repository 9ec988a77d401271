"""How long a server is waited for, and how often it is asked."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from time import sleep
from typing import TypeVar

from lossflow.errors import TransientError

Answer = TypeVar("Answer")
FIRST_PAUSE_SECONDS = 0.5


def retried(ask: Callable[[], Answer], retries: int, failure: str) -> Answer:
    """Ask again after each `TransientError`, with longer and longer pauses. `failure` opens the last one's message."""
    for attempt in range(retries + 1):
        sleep(FIRST_PAUSE_SECONDS * (2**attempt - 1))
        try:
            return ask()
        except TransientError as error:
            fault = str(error).removesuffix(".")
    raise TransientError(f"{failure} in {retries + 1} attempt{'s' if retries else ''}: {fault}.")


def within(seconds: float, work: Callable[[threading.Event], Answer]) -> Answer:
    """The answer of `work`, or a `TimeoutError`. The event tells it that nobody waits any longer.

    It runs on a thread of its own, since libraries bound each wait on a socket at best, and never their sum.
    """
    answer: Future[Answer] = Future()
    given_up = threading.Event()

    def run() -> None:
        try:
            answer.set_result(work(given_up))
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return answer.result(min(seconds, threading.TIMEOUT_MAX))
    finally:
        given_up.set()
