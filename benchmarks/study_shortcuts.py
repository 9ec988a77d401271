"""How often the warnings on the shortcuts of `creditriskplus` miss or cry wolf, on the tests' synthetic books.

The truth is `creditriskplus-mc`. A book's gap is the largest of those in VaR and ES at the three default levels, as
a share of the simulated figure less the certain loss on defaulted loans. The warnings were tuned on seeds 0 to 359.
"""

from common import PARAMS, benchmark_book, header, row, synthetic_book, timed

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lossflow
from lossflow.models.core.job import Job
from lossflow.models.engines.creditriskplus import correlated
from lossflow.models.engines.shortcuts import SHORTCUTS, shortcut_warnings

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from books import case

SEEDS = range(10_000, 10_420)
SIZES = (3, 12, 40, 150, 600, 2000, 5000)
# The first is no shortcut, but an input that the engine reports as unused. The second is an option that is off
# by default.
LEFT_OUT = ("collateral_dependence", "defaulted_recovery_risk")
SIMULATION = {"threads": 1, "precision": 0.005, "max_scenarios": 200_000}
LIMIT = 0.05
CODES = {code for code, _ in SHORTCUTS.values()}


class Outcome(NamedTuple):
    """One book. `least_gap` and `greatest_gap` are the range that the simulation's 95% intervals leave its gap."""

    seed: int
    obligors: int
    warned: bool
    gap: float
    least_gap: float
    greatest_gap: float
    gap_with_certain_loss: float


def gap(figure, truth, certain_loss=0.0):
    """A VaR can be the certain loss alone. Any other figure is then infinitely far off."""
    if np.isclose(figure, truth, rtol=1e-9):
        return 0.0
    return abs(figure - truth) / (truth - certain_loss) if truth > certain_loss else np.inf


def outcome(seed, obligors):
    position = case(seed, obligors, without=LEFT_OUT).load(**SIMULATION)
    published = position.calc("creditriskplus")
    full = position.calc("creditriskplus-mc")
    certain_loss = full.details.get("certain_loss", 0.0)
    gaps = []
    for risk, truth in zip(published.levels, full.levels, strict=True):
        for figure, true_figure, interval in (
            (risk.var, truth.var, truth.var_interval),
            (risk.es, truth.es, truth.es_interval),
        ):
            low, high = interval or (true_figure, true_figure)
            central = gap(figure, true_figure, certain_loss)
            least = gap(figure, np.clip(figure, low, high), certain_loss)
            greatest = max(gap(figure, low, certain_loss), gap(figure, high, certain_loss))
            gaps.append((central, least, greatest, gap(figure, true_figure)))
    warned = any(note.code in CODES for note in published.warnings)
    return Outcome(seed, obligors, warned, *np.max(gaps, axis=0))


def count(books, warned):
    found = sum(book.warned == warned for book in books)
    return f"{found} of {len(books)} ({found / len(books):.1%})" if books else "none"


def rates(title, over, within):
    row(title, count(over, warned=False), count(within, warned=True))


def report_rates(books):
    header("Books", "Silent, of those over 5%", "Warned, of those within 5%")
    rates("All", [book for book in books if book.gap > LIMIT], [book for book in books if book.gap <= LIMIT])
    rates(
        "Clear of the line by their 95% intervals",
        [book for book in books if book.least_gap > LIMIT],
        [book for book in books if book.greatest_gap <= LIMIT],
    )
    rates(
        "All, with the certain loss left in VaR and ES",
        [book for book in books if book.gap_with_certain_loss > LIMIT],
        [book for book in books if book.gap_with_certain_loss <= LIMIT],
    )
    for size in SIZES:
        of_size = [book for book in books if book.obligors == size]
        over = [book for book in of_size if book.gap > LIMIT]
        rates(f"{size:,} obligors", over, [book for book in of_size if book.gap <= LIMIT])


def report_errors(books):
    header("Error", "Seed", "Obligors", "Gap", "Its range")
    for book in sorted(books, key=lambda book: -book.gap):
        if book.warned != (book.gap > LIMIT):
            gap_range = f"{book.least_gap:.1%} to {book.greatest_gap:.1%}"
            kind = "False alarm" if book.warned else "Miss"
            row(kind, str(book.seed), f"{book.obligors:,}", f"{book.gap:.1%}", gap_range)


def seconds(position):
    """The CPU time of the engine without contributions, and that of the warnings."""
    book = position.book.select(position.book.at_risk)
    job = Job("creditriskplus", book, position.parameters, position.settings.options, allocate=False)
    engine, result = timed(lambda: correlated(job), repeats=3)
    warnings, _ = timed(lambda: shortcut_warnings(job, result), repeats=3)
    return engine, warnings


def report_times():
    generated = [seconds(case(seed, 150, without=LEFT_OUT).load()) for seed in SEEDS[:20]]
    times = {
        "150 obligors, mean of 20 books": np.mean(generated, axis=0),
        "The benchmark book": seconds(lossflow.load(benchmark_book(), PARAMS)),
        "A million obligors": seconds(lossflow.load(synthetic_book(1_000_000), PARAMS)),
    }
    header("Book", "Engine", "Warnings")
    for title, (engine, warnings) in times.items():
        row(title, f"{engine * 1000:.0f} ms", f"{warnings * 1000:.1f} ms")


if __name__ == "__main__":
    outcomes = [outcome(seed, SIZES[seed % len(SIZES)]) for seed in SEEDS]
    report_rates(outcomes)
    report_errors(outcomes)
    report_times()
