"""The analytic engines against `aggregate`, and `calc` against reading the file with pandas."""

import tempfile
from pathlib import Path

from common import PARAMS, benchmark_book, header, lossflow_process, process, row, synthetic_book, timed

import aggregate
import numpy as np
import yaml

import lossflow
from lossflow.models.engines import compute

UNIT = 3000
frame = benchmark_book()
position = lossflow.load(frame, PARAMS)


def own(engine="creditriskplus-independent", allocate=False, **options):
    return compute(
        engine, position.book, position.parameters, position.settings.options.changed(**options), allocate=allocate
    )


def peer():
    """The leanest route that it offers: no allocation columns, and the shortest grid that holds the tail."""
    size = np.maximum(np.round(frame.ead * frame.lgd / UNIT), 1) * UNIT
    intensity = frame.pd * frame.ead * frame.lgd / size
    sectors = []
    for name, rows in intensity.groupby(frame.sector):
        sizes = rows.groupby(size).sum()
        sectors.append(
            aggregate.Aggregate(
                name,
                exp_en=sizes.sum(),
                sev_name="dhistogram",
                sev_xs=sizes.index.to_numpy(),
                sev_ps=(sizes / sizes.sum()).to_numpy(),
                freq_name="gamma",
                freq_a=PARAMS["sectors"][name]["default_volatility"],
            )
        )
    portfolio = aggregate.Portfolio("book", sectors)
    portfolio.update(log2=16, bs=UNIT, approx_freq_ge=1e12, approx_type="exact", padding=0, add_exa=False)
    return [portfolio.q(level) for level in (0.99, 0.999, 0.9997)]


grid = {"loss_unit": UNIT, "banding": "nearest"}
(theirs, their_var), (ours, result) = timed(peer, 3), timed(lambda: own(**grid), 20)
assert their_var == [risk.var for risk in result.levels], their_var
allocated = timed(lambda: own(allocate=True, **grid), 20)[0]
header("Work", "lossflow", "Against", "Ratio", "Target")
row(
    "Independent sectors, unit 3,000",
    f"{ours * 1e3:.0f} ms",
    f"`aggregate`, {theirs * 1e3:.0f} ms",
    f"{theirs / ours:.0f}× faster",
    "10×",
)
row(
    "With all UL, VaR and ES contributions",
    f"{allocated * 1e3:.0f} ms",
    "the row above",
    f"{allocated / ours:.1f}×",
    "3× at most",
)
for engine in ("creditriskplus", "creditriskplus-factors", "vasicek"):
    row(f"`{engine}`, automatic grid", f"{timed(lambda engine=engine: own(engine))[0] * 1e3:.0f} ms", "", "", "")

with tempfile.TemporaryDirectory() as folder:
    book, params = Path(folder, "book.csv"), Path(folder, "params.yaml")
    params.write_text(yaml.safe_dump(PARAMS))
    synthetic_book(1_000_000).to_csv(book, index=False)
    reading = process("import sys, pandas; pandas.read_csv(sys.argv[1])", book, repeats=5)[0]
    million, memory = lossflow_process("calc", book, "--params", params, repeats=5)
    row(
        "`calc`, a million loans",
        f"{million:.1f} s, {memory:.2f} GB",
        f"pandas reading it, {reading:.2f} s",
        f"{million / reading:.1f}×",
        "5× at most, 1.5 GB",
    )
    synthetic_book(10_000_000).to_csv(book, index=False)
    ten, memory = lossflow_process("calc", book, "--params", params, repeats=1)
    row(
        "`calc`, ten million loans",
        f"{ten:.0f} s, {memory:.1f} GB",
        "the row above",
        f"{ten / million:.1f}×",
        "12× at most",
    )
