"""Estimates without storing them, and how an estimate reads."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from lossflow.analysis.arguments import public
from lossflow.analysis.model_verdict import comparison_blocks
from lossflow.calibration import estimate as estimator
from lossflow.calibration import results
from lossflow.calibration.results import Diagnostics, Interval
from lossflow.ingest.sources.opening import TableInput
from lossflow.models.core.parameters import Parameters
from lossflow.notes import Notes, distinct, of_weight
from lossflow.reports.formats import level, percent, significant
from lossflow.reports.summaries import Block, Summarised, Table
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Histories: TypeAlias = TableInput | Sequence[TableInput]
SECTOR_ESTIMATES = ("mean_default_rate", "default_volatility", "asset_correlation")


class ShownEstimates(Summarised):
    """How estimated parameters read, whether or not they were stored."""

    if TYPE_CHECKING:

        @property
        def parameters(self) -> Parameters: ...

        @property
        def diagnostics(self) -> Diagnostics: ...

    def _interval(self, key: str, name: str) -> Interval | None:
        by_name: dict[str, Interval] = getattr(self.diagnostics.intervals, key) or {}
        return by_name.get(name)

    def _interval_text(self, key: str, name: str) -> str | None:
        bounds = self._interval(key, name)
        return " to ".join(map(significant, bounds)) if bounds else None

    def blocks(self) -> Iterator[Block]:
        interval = f"{level(self.diagnostics.confidence)} interval"
        series = self.diagnostics.series or {}
        sectors = [
            [
                name,
                percent(sector.mean_default_rate, 2),
                sector.default_volatility,
                self._interval_text("default_volatility", name),
                sector.asset_correlation,
                series[name].decisive_year if name in series else None,
            ]
            for name, sector in self.parameters.sectors.items()
        ]
        yield Table(["Sector", "Mean rate", "Volatility", interval, "Asset correlation", "Decisive year"], sectors)
        collateral = [
            [
                name,
                factor.severity_volatility,
                self._interval_text("severity_volatility", name),
                factor.default_dependence or "none",
            ]
            for name, factor in self.parameters.collateral.items()
        ]
        yield Table(["Collateral", "Severity volatility", interval, "Link to defaults"], collateral)
        if caption := self.diagnostics.interval_caption:
            yield caption
        yield from comparison_blocks(self.diagnostics.model_comparison)

    def to_frame(self) -> pd.DataFrame:
        """A row for each sector: its estimates as fractions, each with the `_low` and `_high` end of its interval."""
        rows = []
        for name, sector in self.parameters.sectors.items():
            row: dict[str, object] = {"sector": name}
            for key in SECTOR_ESTIMATES:
                low, high = self._interval(key, name) or (float("nan"), float("nan"))
                row |= {key: getattr(sector, key), f"{key}_low": low, f"{key}_high": high}
            rows.append(row)
        return pd.DataFrame(rows)

    @public()
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the sectors' default volatilities with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; a new figure if unset.
        """
        from lossflow.reports import plots

        volatilities = {name: sector.default_volatility or 0.0 for name, sector in self.parameters.sectors.items()}
        return plots.volatilities(ax, volatilities, self.diagnostics.intervals.default_volatility or {})


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(results.Estimate, ShownEstimates):
    """Parameters, with what a validator asks about them. It is accepted wherever parameters are.

    Attributes
    ----------
    parameters : Parameters
        Volatilities, correlations and mean default rates, as fractions.
    warnings, readings, notes : tuple of Note
        Why an estimate may mislead, how the inputs were read, and both together.
    diagnostics : Diagnostics
        The intervals, each series' description, repairs, overrides and the backtest.
    """

    def __repr__(self) -> str:
        volatilities = {name: sector.default_volatility for name, sector in self.parameters.sectors.items()}
        return f"Estimate(default_volatility={volatilities}, warnings={self.warnings})"


def as_list(history: Histories) -> list[TableInput]:
    return [history] if isinstance(history, str | os.PathLike | pd.DataFrame) else list(history)


def estimate_from(evidence: Evidence, settings: CalibrationSettings, settings_notes: Notes) -> Estimate:
    fitted = estimator.estimate(evidence, settings)
    notes = distinct(settings_notes, fitted.notes)
    warnings, readings = of_weight(notes, "warning"), of_weight(notes, "reading")
    return Estimate(fitted.parameters, warnings, fitted.diagnostics, fitted.resamples, readings=readings)
