"""`cohorts` against reading the same file with pandas. Usage: bench_cohorts.py [RECORDS] [CASE...]"""

from common import SECTORS, header, row

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute, csv

from lossflow import cohorts

LABELS = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D", "NR"]
SHARES = [0.03, 0.08, 0.17, 0.25, 0.2, 0.13, 0.05, 0.02, 0.07]
RECORDS_AN_OBLIGOR = 8
MONTHS = 120
WARM_UP = 300_000


def table_of(obligor, day, label, order):
    ids = compute.binary_join_element_wise("C", compute.utf8_lpad(pa.array(obligor[order]).cast("string"), 8, "0"), "")
    sectors = pa.array(SECTORS).take(obligor[order] % len(SECTORS))
    return pa.table(
        {"obligor_id": ids, "sector": sectors, "date": day[order], "rating": pa.array(LABELS).take(label[order])}
    )


def changes(count, rng, shuffled=False):
    """Synthetic: eight records an obligor, on any day of 25 years."""
    obligor = np.arange(count) // RECORDS_AN_OBLIGOR
    day = np.datetime64("2000-01-01") + rng.integers(25 * 365, size=count)
    order = rng.permutation(count) if shuffled else np.lexsort((day, obligor))
    return table_of(obligor, day, rng.choice(len(LABELS), count, p=SHARES), order)


def snapshots(count, rng):
    """Synthetic: ten years of month ends, in which an obligor keeps its rating for a year."""
    month, obligor = np.divmod(np.arange(count), count // MONTHS)
    day = (np.datetime64("2015-01") + month).astype("datetime64[D]") - 1
    by_year = rng.choice(len(LABELS), (MONTHS // 12 + 2, count // MONTHS), p=SHARES)
    return table_of(obligor, day, by_year[(month + obligor % 12) // 12, obligor], np.arange(count))


CASES = {"changes": changes, "shuffled": lambda count, rng: changes(count, rng, shuffled=True), "snapshots": snapshots}


def times(work):
    """The CPU time of all threads, and the wall time."""
    start = np.array([time.process_time(), time.perf_counter()])
    work()
    return [time.process_time(), time.perf_counter()] - start


def main():
    count = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        # Loads the compiled loops, as importing pandas loads its own.
        csv.write_csv(changes(WARM_UP, np.random.default_rng(0)), Path(folder, "small.csv"))
        cohorts(Path(folder, "small.csv"), config={})
    header(f"{count:,} records", "Method", "pandas, CPU s", "lossflow, CPU s", "Ratio", "Ratio of wall times")
    for case in sys.argv[2:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "records.csv")
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            with path.open("wb") as file:
                file.write(b"obligor_id,sector,date,rating\n")
                csv.write_csv(CASES[case](count, np.random.default_rng(0)), file, options)
            peer = np.median([times(lambda path=path: pd.read_csv(path)) for _ in range(3)], axis=0)
            for method in ("cohort", "duration", "aalen-johansen"):
                own = times(lambda path=path, method=method: cohorts(path, method=method, config={}))
                row(case, method, f"{peer[0]:.2f}", f"{own[0]:.2f}", *(f"{ratio:.1f}" for ratio in own / peer))


if __name__ == "__main__":
    main()
