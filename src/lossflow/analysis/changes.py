"""What moved between two runs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lossflow.analysis.calculation import Position
from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import Result
from lossflow.models.engines import compute, find_engine
from lossflow.models.scenarios.attribution import CAUSES, Bridge, covering, shapley

MEASURES = ("expected_loss", "capital")


def compare(
    before: Position, after: Position, *, engine: str | None = None, level: float | None = None
) -> dict[str, Any]:
    """Split the change in expected loss and capital by cause, as Shapley values: they add up, in any order.

    It takes up to 128 evaluations, so the default is the later position's first analytic engine. `method`
    is what different engine options explain.
    """
    currencies = {side.portfolio.currency for side in (before, after)} - {None}
    if len(currencies) > 1:
        raise InputError(
            f"the runs are in different currencies: {', '.join(sorted(map(str, currencies)))}", "Compare runs in one"
        )
    engines = [name for name in after.settings.engines if not name.startswith("migration")]
    engine = engine or min(engines, key=lambda name: find_engine(name).simulated, default="migration")
    if engine.startswith("migration"):
        raise InputError(
            "the change is split for default losses only", "Choose an engine such as creditriskplus or vasicek"
        )
    level = level or after.settings.headline_level
    options = after.settings.options.changed(levels=sorted({level, *after.settings.options.levels}), cross_check=False)
    match = pd.Index(before.portfolio.obligors["obligor_id"]).get_indexer(after.portfolio.obligors["obligor_id"])
    bridge = Bridge.between(before.book, after.book, match)

    def figures(result: Result) -> Floats:
        return np.array([result.expected_loss, result.at(level).capital])

    first, last = (
        figures(side.calc(engine, levels=sorted({level, *side.settings.options.levels}))) for side in (before, after)
    )
    causes = bridge.causes() + ["calibration"] * (before.parameters != after.parameters)
    same_method = before.settings.options.changed(threads=None) == after.settings.options.changed(threads=None)

    def value(done: frozenset[str]) -> Floats:
        if len(done) == len(causes) and done:
            return last
        if same_method and not done:
            return first
        book = bridge.book_after(done)
        own, other = (after, before) if "calibration" in done else (before, after)
        return figures(compute(engine, book, covering(own.parameters, other.parameters, book), options))

    parts = {**{cause: np.zeros(2) for cause in CAUSES}, **shapley(causes, value)}
    parts["method"] = np.zeros(2) if same_method else last - first - np.sum(list(parts.values()), axis=0)
    return {
        "engine": engine,
        "level": level,
        "as_of": [side.portfolio.summary()["as_of"] for side in (before, after)],
        **{
            measure: {
                "before": first[k].item(),
                "after": last[k].item(),
                "change": (last - first)[k].item(),
                "parts": {c: x[k].item() for c, x in parts.items()},
            }
            for k, measure in enumerate(MEASURES)
        },
    }
