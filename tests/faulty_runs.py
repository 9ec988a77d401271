"""Runs the portfolio flow again and again, with a fault at each of its writes in turn. Used by test_durability.

It forks after the slow imports, and before any thread starts.
"""

import json
import os
import resource
import signal
import sys
from contextlib import suppress
from itertools import count

import lossflow
import lossflow.flows.portfolio
from lossflow.schemas.expectations import great_expectations
from lossflow.store import archive
from lossflow.store.database import Session


def run_with_fault(fault, step):
    calls = count(1)

    def watched(function):
        def call(*arguments):
            if next(calls) == step:
                if fault == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                # From here every write to a file fails in the system, as on a full disk.
                resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
            return function(*arguments)

        return call

    Session.insert, archive.settle, os.fsync = watched(Session.insert), watched(archive.settle), watched(os.fsync)
    with suppress(lossflow.StoreError):
        lossflow.run("book.csv", params="params.yaml", config="settings.yaml")
        os._exit(0)
    os._exit(3)


if __name__ == "__main__":
    great_expectations()
    for step in count(1):
        with open("book.csv", "a") as book:  # noqa: PTH123
            book.write("\n")  # New bytes, so that each run has a file to archive.
        if (child := os.fork()) == 0:
            run_with_fault(sys.argv[1], step)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        print(json.dumps(status), flush=True)
        if not sys.stdin.readline():
            break
