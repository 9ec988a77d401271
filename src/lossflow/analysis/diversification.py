"""What the correlation between sectors is worth: Kurth et al.'s tables 1 and 2."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from lossflow.analysis.answers import Answer, frame_of, rows_of
from lossflow.analysis.arguments import public
from lossflow.analysis.calculation import Position
from lossflow.analysis.contributors import named_contributions
from lossflow.models.engines import Role, engine_for
from lossflow.notes import gathered
from lossflow.records import typed
from lossflow.reports import formats
from lossflow.reports.formats import amount, percent, words
from lossflow.reports.summaries import Block, Table

VIEWS = {
    "fully_correlated": {"sector_correlation": 1.0},
    "as_estimated": {},
    "independent": {"sector_correlation": 0.0},
}


@dataclass(frozen=True)
class ViewTotal:
    unexpected_loss: float
    var: float
    es: float


@dataclass(frozen=True)
class GroupViews:
    """A group's share of VaR under each view. `difference` is that as estimated over that fully correlated, less 1."""

    name: str
    ead: float
    expected_loss: float
    fully_correlated: float
    fully_correlated_share_of_ead: float | None
    difference: float | None
    as_estimated: float
    as_estimated_share_of_ead: float | None
    independent: float
    independent_share_of_ead: float | None


@dataclass(frozen=True, eq=False)
class Diversification(Answer):
    """VaR with the sectors fully correlated, as estimated, and independent, in the unit of the exposures."""

    level: float
    by: str | tuple[str, ...]
    totals: dict[str, ViewTotal]
    groups: tuple[GroupViews, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each group."""
        return frame_of(self.groups)

    def blocks(self) -> Iterator[Block]:
        headers = [f"VaR at {formats.level(self.level)}", "EAD"]
        rows = [[group.name, amount(group.ead)] for group in self.groups]
        total = ["Total", ""]
        for view, figures in self.totals.items():
            headers += [words(view), "of EAD"]
            total += [amount(figures.var), ""]
            for row, group in zip(rows, self.groups, strict=True):
                row += [amount(getattr(group, view)), percent(getattr(group, f"{view}_share_of_ead"), 2)]
        for row, group in zip(rows, self.groups, strict=True):
            row.append(percent(group.difference, signed=True))
        yield Table([*headers, "Difference"], [*rows, [*total, ""]])


@public()
def diversification(
    position: Position, *, by: str | Sequence[str] = "sector", level: float | None = None
) -> Diversification:
    """CreditRisk+ VaR, shared in proportion to UL, under three correlations (Kurth et al., tables 1 and 2).

    Parameters
    ----------
    position : Position
        From `load` or `load_run`.
    by : str or list of str
        The columns whose groups get a row.
    level : float, optional
        The confidence level, as a fraction; the headline level if unset.

    Returns
    -------
    Diversification
    """
    level = level or position.settings.headline_level
    engine = engine_for(Role.MATCHED_GAMMA, position.settings.engines)
    results = {}
    for view, changes in VIEWS.items():
        viewed = position.edited(parameters=position.parameters.model_copy(update=changes))
        results[view] = viewed.calc(engine, contributions=True, levels=[level])
    shares = {view: named_contributions(result, by, "ul") for view, result in results.items()}
    table = shares["as_estimated"][["name", "ead", "expected_loss"]].copy()
    for view, share in shares.items():
        table[view] = share["var"]
        table[f"{view}_share_of_ead"] = _ratio(share["var"], table["ead"])
    table["difference"] = _ratio(table["as_estimated"], table["fully_correlated"]) - 1
    return Diversification(
        level=level,
        by=by if isinstance(by, str) else tuple(by),
        totals={
            view: ViewTotal(result.unexpected_loss, result.at(level).var, result.at(level).es)
            for view, result in results.items()
        },
        groups=tuple(typed(GroupViews, row) for row in rows_of(table)),
        notes=gathered({view.replace("_", " "): result.notes for view, result in results.items()}),
    )


def _ratio(top: pd.Series, bottom: pd.Series) -> pd.Series:
    return top / bottom.where(bottom > 0)
