"""The simulation against `riskvalidation` and dense NumPy. Times are CPU seconds unless a row says wall."""

import tempfile
import time
from pathlib import Path

from common import PARAMS, SECTORS, benchmark_book, header, lossflow_process, row, synthetic_book, timed

import numpy as np
import yaml
from riskvalidation.portfolio import copula
from scipy import stats

import lossflow
from lossflow.models.engines import compute

DF, LEVEL, PEER_SCENARIOS, OWN_SCENARIOS = 10, 0.999, 30_000, 400_000
frame, rng = benchmark_book().assign(asset_correlation=0.2), np.random.default_rng(0)
varied = frame.assign(
    pd=frame.pd * rng.lognormal(-0.045, 0.3, len(frame)), asset_correlation=rng.uniform(0.1, 0.3, len(frame))
)
sector, correlation = frame.sector.map(SECTORS.index).to_numpy(int), 0.5 + 0.5 * np.eye(20)


def own(book, engine, **options):
    position = lossflow.load(book, PARAMS, levels=[LEVEL], df=DF, **{"threads": 1, **options})
    return lambda: compute(engine, position.book, position.parameters, position.settings.options)


def peer(book, engine):
    loadings = np.eye(20)[sector] * np.sqrt(book.asset_correlation.to_numpy())[:, None]
    arrays = (book[name].to_numpy() for name in ("ead", "pd", "lgd"))
    portfolio = copula.Portfolio(*arrays, loadings, correlation, sector, tuple(SECTORS), 0.0, "EUR", "book")
    # Small chunks stay in the cache, and are its fastest setting here.
    if engine == "gaussian":
        return copula.simulate_gaussian(portfolio, PEER_SCENARIOS, 1, 300)
    return copula.simulate_student_t(portfolio, DF, PEER_SCENARIOS, 1, 300)


def dense(book, engine):
    rho, exposure = book.asset_correlation.to_numpy(), (book.ead * book.lgd).to_numpy()
    cut = (stats.norm.ppf(book.pd) if engine == "gaussian" else stats.t.ppf(book.pd, DF)) / np.sqrt(1 - rho)
    slope, root, fast = (
        np.sqrt(rho / (1 - rho)),
        np.linalg.cholesky(correlation),
        np.random.Generator(np.random.SFC64(1)),
    )
    for _ in range(PEER_SCENARIOS // 50):
        assets = fast.standard_normal((50, len(book))) + (fast.standard_normal((50, 20)) @ root.T)[:, sector] * slope
        (assets < (cut if engine == "gaussian" else cut * np.sqrt(fast.chisquare(DF, (50, 1)) / DF))) @ exposure


header("Plain scenarios, one core", "lossflow", "`riskvalidation`", "Dense NumPy", "Against the faster", "Target")
peer_seconds = {}
for title, book in (("benchmark book", frame), ("own PD and ρ for every obligor", varied)):
    for engine in ("gaussian", "student-t"):
        ours = timed(own(book, engine, scenarios=OWN_SCENARIOS, importance_sampling=False), 2)[0] / OWN_SCENARIOS
        others = [
            timed(lambda run=run, book=book, engine=engine: run(book, engine), 1)[0] / PEER_SCENARIOS
            for run in (peer, dense)
        ]
        peer_seconds.setdefault(engine, others[0])
        row(
            f"`{engine}`, {title}",
            *(f"{x * 1e6:.1f} µs" for x in (ours, *others)),
            f"{min(others) / ours:.0f}×",
            "15×, aiming for 30×",
        )

# The peer draws plain scenarios, so its error is that of ours, which two million of them measure well.
header("To a 0.5% standard error on ES 99.9%", "lossflow", "`riskvalidation`, scaled", "Ratio", "Target")
for engine, each in peer_seconds.items():
    [plain] = own(frame, engine, scenarios=2_000_000, importance_sampling=False, threads=2)().levels
    theirs = each * 2_000_000 * (plain.es_se / plain.es / 0.005) ** 2
    ours, result = timed(own(frame, engine, precision=0.005), 3)
    row(
        f"`{engine}`",
        f"{ours:.2f} s, reaching {result.levels[0].es_se / result.levels[0].es:.2%}",
        f"{theirs:.0f} s",
        f"{theirs / ours:,.0f}×",
        "300×",
    )

header("Scale", "Measured", "Target")
for title, options in (
    ("plain", {"scenarios": 600_000, "importance_sampling": False}),
    ("importance sampling", {"scenarios": 200_000}),
):
    one, two = (
        timed(own(frame, "gaussian", threads=threads, **options), 3, time.perf_counter)[0] for threads in (1, 2)
    )
    row(f"Two threads against one, {title} (wall)", f"{one / two:.2f}×", "1.7×")
with tempfile.TemporaryDirectory() as folder:
    book, params = Path(folder, "book.csv"), Path(folder, "params.yaml")
    params.write_text(yaml.safe_dump(PARAMS))
    synthetic_book(1_000_000).to_csv(book, index=False)
    for title, *arguments in (
        ("100,000 scenarios", 100_000),
        ("12,000, with contributions", 12_000, "--contributions", Path(folder, "out.csv")),
    ):
        seconds, memory = lossflow_process(
            "calc", book, "--params", params, "--engine", "gaussian", "--scenarios", *arguments, repeats=1
        )
        row(f"A million obligors × {title}", f"{memory:.2f} GB, {seconds:.0f} s on two threads", "2 GB")
