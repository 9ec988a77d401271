"""Charts as SVG images for a page to embed. The same data gives the same bytes."""

from __future__ import annotations

import base64
import io
import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from functools import wraps
from itertools import cycle
from typing import Any, Concatenate, ParamSpec, Protocol, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import Curve
from lossflow.reports import formats
from lossflow.reports.formats import Money

P = ParamSpec("P")
# Okabe and Ito's colours, which the colour-blind can tell apart. Dashes repeat the difference for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#59636e"
STYLE: Any = {
    "svg.hashsalt": "lossflow",
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "grid.color": "#e3e7eb",
    "legend.frameon": False,
}
# In inches. The page scales each image to its column, so these set only the shape and the size of the text.
USUAL_SIZE = (5.2, 3.3)
TALL_SIZE = (5.2, 4)
FLAT_SIZE = (5.2, 2.6)
SMALL_SIZE = (3.4, 1.9)
LOSS_BANDS = 50
# A logarithmic axis has no place for 0. This lies far below the lowest probability that it shows.
SMALLEST_PROBABILITY = 1e-12
# More names than this do not fit along an axis.
MOST_NAMES = 30
# A larger heat map has no room for figures in its cells, and gets a colour bar.
MOST_NAMES_WITH_FIGURES = 12
# A cell is too dark for black text beyond this correlation.
DARK_CORRELATION = 0.6
# matplotlib's settings are global, and tasks run on threads.
_drawing = threading.Lock()


class Backtest(Protocol):
    """The years tested, the quantile that each was held against, and those that lay above it."""

    @property
    def years(self) -> Sequence[int]: ...
    @property
    def quantile(self) -> Sequence[float]: ...
    @property
    def exceedances(self) -> Sequence[int]: ...


def chart(draw: Callable[Concatenate[Axes, P], None]) -> Callable[P, str]:
    """Turns a function that draws on axes into one that returns the image, as a data URL."""

    @wraps(draw)
    def image(*arguments: P.args, **keywords: P.kwargs) -> str:
        with _drawing, mpl.rc_context(STYLE), warnings.catch_warnings():
            # The browser draws the text, in fonts that matplotlib need not have.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure = Figure(figsize=USUAL_SIZE, layout="constrained")
            draw(figure.subplots(), *arguments, **keywords)
            svg = io.BytesIO()
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

    return image


def _figure(axes: Axes) -> Figure:
    return cast(Figure, axes.figure)


def _label(name: str, longest: int = 24) -> str:
    name = " ".join(formats.printable(name).split())
    return name if len(name) <= longest else name[: longest - 1] + "…"


def _percent_axis() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{value * 100:.3g}%")


def _loss_axis(axes: Axes, money: Money) -> None:
    axes.set_xlabel(f"Loss in one year ({_label(money.unit, 40)})")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
    axes.xaxis.set_major_locator(MaxNLocator(6))


@chart
def tail(axes: Axes, curves: Mapping[str, Curve], levels: Sequence[float], money: Money) -> None:
    for (engine, curve), colour, dash in zip(curves.items(), cycle(COLOURS), cycle(DASHES)):
        exceedance = np.maximum(curve.exceedance, SMALLEST_PROBABILITY)
        axes.plot(curve.loss / money.size, exceedance, dash, color=colour, label=engine)
    label_tail(axes, levels, money)


def label_tail(axes: Axes, levels: Sequence[float], money: Money) -> None:
    for level in levels:
        axes.axhline(1 - level, color=GREY, linewidth=0.5)
        axes.text(
            1,
            1 - level,
            f" {formats.level(level)}",
            transform=axes.get_yaxis_transform(),
            va="center",
            color=GREY,
            size=8,
        )
    axes.set(yscale="log", ylim=((1 - max(levels)) / 3, 1), ylabel="Probability of a larger loss")
    axes.yaxis.set_major_formatter(_percent_axis())
    axes.yaxis.set_minor_locator(NullLocator())
    _loss_axis(axes, money)
    axes.legend(loc="upper right")


@chart
def distribution(axes: Axes, curve: Curve, marks: Mapping[str, float], money: Money) -> None:
    """The probability of each of equal bands of loss, with a named line at each of up to three `marks`."""
    loss = curve.loss
    edges = np.linspace(loss[0], loss[-1] if loss[-1] > loss[0] else loss[0] + 1, LOSS_BANDS + 1)
    beyond = np.append(1, np.interp(edges[1:], loss, curve.exceedance))
    axes.stairs(-np.diff(beyond), edges / money.size, fill=True, color=COLOURS[0], alpha=0.8)
    for (name, value), height in zip(marks.items(), (0.99, 0.8, 0.6), strict=False):
        axes.axvline(value / money.size, color="black", linewidth=0.8, linestyle="--")
        right = value > (edges[0] + edges[-1]) / 2
        axes.text(
            value / money.size,
            height,
            f"\u00a0{name}\u00a0",
            transform=axes.get_xaxis_transform(),
            va="top",
            ha="right" if right else "left",
        )
    axes.set_ylabel("Probability of each band")
    axes.yaxis.set_major_formatter(_percent_axis())
    _loss_axis(axes, money)


@chart
def heat_map(axes: Axes, names: Sequence[str], matrix: Floats) -> None:
    count = len(names)
    _figure(axes).set_size_inches(TALL_SIZE)
    mesh = axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none", aspect="auto")
    ticks = range(0, count, math.ceil(count / MOST_NAMES))
    axes.set_yticks(ticks, [f"{_label(names[k], 20)}  {k + 1}" for k in ticks], size=8 if count < 20 else 6)
    axes.set_xticks(ticks, [str(k + 1) for k in ticks], size=8 if count < 20 else 6)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if count > MOST_NAMES_WITH_FIGURES:
        axes.figure.colorbar(mesh)
        return
    for (row, column), value in np.ndenumerate(matrix):
        axes.text(
            column,
            row,
            f"{value:z.2f}",
            ha="center",
            va="center",
            size=7,
            color="white" if abs(value) > DARK_CORRELATION else "black",
        )


@chart
def series(axes: Axes, name: str, years: Sequence[int], rates: Sequence[float], test: Backtest | None) -> None:
    _figure(axes).set(size_inches=SMALL_SIZE, layout_engine="none")
    axes.set_position((0.15, 0.14, 0.83, 0.72))
    exceedances = test.exceedances if test else ()
    axes.vlines(
        years,
        0,
        rates,
        colors=[COLOURS[1] if year in exceedances else COLOURS[0] for year in years],
        linewidth=min(130 / (max(years) - min(years) + 1), 8),
    )
    if test:
        axes.plot(test.years, test.quantile, color="black", linewidth=0.9, drawstyle="steps-mid")
    axes.set_title(_label(name, 36), loc="left", size=9, y=1)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set(major_formatter=_percent_axis(), major_locator=MaxNLocator(4))


@chart
def intervals(axes: Axes, estimates: Mapping[str, float], bounds: Mapping[str, Sequence[float]], title: str) -> None:
    _figure(axes).set_size_inches(TALL_SIZE)
    draw_intervals(axes, estimates, bounds, title)


def draw_intervals(
    axes: Axes, estimates: Mapping[str, float], bounds: Mapping[str, Sequence[float]], title: str
) -> None:
    names = sorted(estimates, key=estimates.__getitem__)[-MOST_NAMES:]
    for row, name in enumerate(names):
        axes.plot(bounds.get(name, [estimates[name]] * 2), [row, row], color=COLOURS[5], linewidth=3)
    axes.plot([estimates[name] for name in names], range(len(names)), "o", color=COLOURS[0])
    axes.set_yticks(range(len(names)), map(_label, names), size=8)
    axes.set(xlabel=title, xlim=(0, None), axisbelow=True)
    axes.grid(axis="x")


@chart
def over_time(axes: Axes, title: str, days: Sequence[str], values: Sequence[float], money: Money) -> None:
    _figure(axes).set_size_inches(FLAT_SIZE)
    moments = np.array([date.fromisoformat(day) for day in days], dtype="datetime64[D]")
    axes.plot(moments, np.array(values) / money.size, "o-", color=COLOURS[0], markersize=4)
    axes.set_xlim(moments.min() - np.timedelta64(20, "D"), moments.max() + np.timedelta64(20, "D"))
    locator = AutoDateLocator(minticks=2, maxticks=7)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.set_title(_label(title, 60), loc="left", size=9)
    axes.set(ylabel=_label(money.unit, 40), ylim=(min(0, *values) / money.size, 1.15 * max(*values, 1e-9) / money.size))
    axes.grid(axis="y")
