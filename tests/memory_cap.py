"""Reads portfolios under `rows: 1000`, in a process that may take only so much memory beyond its start-up."""

import json
import resource
import subprocess
import sys

import psutil

ALLOWANCE = 300 * 2**20


def refusals_under_a_cap(portfolios):
    """The refusal of each pair of a location and its reading settings."""
    done = subprocess.run([sys.executable, __file__, json.dumps(portfolios)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


if __name__ == "__main__":
    from lossflow import InputError, load

    cap = psutil.Process().memory_info().data + ALLOWANCE
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    for location, reading in json.loads(sys.argv[1]):
        try:
            load(location, {}, config={"portfolio": reading, "input_limits": {"rows": 1000, "download_mb": 4096}})
        except InputError as error:
            print(error)
