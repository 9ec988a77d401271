"""Runs range checks in Great Expectations: in this process, or in a child that imported it meanwhile.

Its import takes seconds, and a thread could not overlap them with other imports. This module itself imports nothing
slow, since the child starts with it.
"""

from __future__ import annotations

import gc
import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import NamedTuple

# Great Expectations keeps one project a process.
_one_at_a_time = threading.Lock()
_children: list[subprocess.Popen[bytes]] = []


class Range(NamedTuple):
    """Each subject's value must lie from `low` to `high`. A value that is NaN passes."""

    name: str
    observed: dict[str, float]
    low: float
    high: float


class Verdict(NamedTuple):
    passed: bool
    failing: list[str]


def great_expectations() -> ModuleType:
    """Imported late: it takes seconds."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as module

    # It sets this logger to INFO itself, and would tell a script that logs of each temporary folder.
    logging.getLogger("great_expectations.data_context.types.base").setLevel(logging.WARNING)
    return module


def check_ranges(suite: str, ranges: Sequence[Range]) -> list[Verdict]:
    with _one_at_a_time:
        verdicts = _ask(_children[-1], suite, ranges) if _children else None
        return _check_here(suite, ranges) if verdicts is None else verdicts


@contextmanager
def checking_in_a_child() -> Iterator[None]:
    """Within, a child process runs the checks. If it cannot, this one does."""
    # With -P, no file in the current folder can stand in for a library.
    command = [sys.executable, "-P", "-m", "lossflow.schemas.expectations"]
    try:
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    except OSError:
        yield
        return
    _children.append(child)
    try:
        yield
    finally:
        _children.remove(child)
        child.kill()
        # A question to a child that had died is still in the pipe's buffer.
        with suppress(OSError, ValueError):
            child.communicate()


def _ask(child: subprocess.Popen[bytes], suite: str, ranges: Sequence[Range]) -> list[Verdict] | None:
    """None if the child gives no answer. Whatever stopped it then shows when this process tries."""
    if child.stdin is None or child.stdout is None:
        return None
    try:
        child.stdin.write(json.dumps([suite, ranges]).encode() + b"\n")
        child.stdin.flush()
        return [Verdict(*verdict) for verdict in json.loads(child.stdout.readline())]
    except (OSError, ValueError):
        # A late answer must not be taken for that to the next question.
        child.kill()
        return None


def _check_here(suite: str, ranges: Sequence[Range]) -> list[Verdict]:
    import pandas as pd

    gx = great_expectations()
    facts = pd.DataFrame({each.name: pd.Series(each.observed, dtype="float64") for each in ranges})
    expectations = [
        gx.expectations.ExpectColumnValuesToBeBetween(column=each.name, min_value=each.low, max_value=each.high)
        for each in ranges
    ]
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    asset = context.data_sources.add_pandas(suite).add_dataframe_asset(suite)
    batch = asset.add_batch_definition_whole_dataframe(suite).get_batch({"dataframe": facts})
    results = batch.validate(gx.ExpectationSuite(suite, expectations), result_format="COMPLETE").results
    verdicts = {
        result.expectation_config.kwargs["column"]: Verdict(
            bool(result.success), [str(subject) for subject in result.result.get("unexpected_index_list", [])]
        )
        for result in results
    }
    return [verdicts[each.name] for each in ranges]


def _answer_the_parent() -> None:
    """A line of JSON for each line read. The input ends when the parent does, however it does."""
    answers = sys.stdout
    sys.stdout = sys.stderr
    # The process is short-lived, and the collector would walk the import's objects again and again.
    gc.disable()
    great_expectations()
    for line in sys.stdin:
        suite, ranges = json.loads(line)
        print(json.dumps(_check_here(suite, [Range(*each) for each in ranges])), file=answers, flush=True)


if __name__ == "__main__":
    _answer_the_parent()
