"""The reports' charts on a notebook's own axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes

from lossflow.errors import ArgumentError
from lossflow.models.core.results import Curve
from lossflow.reports import charts
from lossflow.reports.formats import Money


def _axes(given: object) -> Axes:
    if given is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(given, Axes):
        raise ArgumentError(f"ax must be matplotlib Axes, and is a {type(given).__name__}")
    return given


def tail(ax: Axes | None, engine: str, curve: Curve, levels: Sequence[float], money: Money) -> Axes:
    """Losses stay in the unit of the exposures, so that curves of any size can share the axes."""
    axes = _axes(ax)
    axes.plot(curve.loss, curve.exceedance, label=engine)
    charts.label_tail(axes, levels, money)
    axes.xaxis.set_major_formatter(lambda loss, _: f"{loss / money.size:,.6g}")
    return axes


def volatilities(ax: Axes | None, estimates: Mapping[str, float], bounds: Mapping[str, Sequence[float]]) -> Axes:
    axes = _axes(ax)
    charts.draw_intervals(axes, estimates, bounds, "Deviation of the default rate over its mean")
    return axes
