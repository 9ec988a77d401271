"""How a calibration's comparison of the models reads."""

from __future__ import annotations

from collections.abc import Iterator

from lossflow.calibration.comparison.results import ModelComparison
from lossflow.reports.summaries import Block, Table


def comparison_blocks(comparison: ModelComparison | None) -> Iterator[Block]:
    if comparison is None:
        return
    if comparison.choice is None:
        yield str(comparison.not_possible)
        return
    rows = [
        [model.model, f"{model.behind:.1f}", f"{model.needed:.1f}", "rejected" if model.rejected else "not rejected"]
        for model in comparison.models
    ]
    yield Table(["Model", "Log-likelihood behind the best", "Rejected beyond", "Verdict"], rows)
    yield comparison.choice.in_words()
