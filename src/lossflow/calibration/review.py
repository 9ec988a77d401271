"""The warnings that follow from a calibration's parameters and diagnostics alone.

They need no data, so a calibration that was stored without them gets them when it is read.
"""

from __future__ import annotations

from collections.abc import Iterator

from lossflow.calibration.backtest import backtest_warnings
from lossflow.calibration.directions import wrong_sign_warnings
from lossflow.calibration.results import Diagnostics
from lossflow.models.core import wording
from lossflow.models.core.parameters import Parameters
from lossflow.models.formulas.linked_severity import NOTICEABLE_VAR_RISE, USUAL_LEVEL, ReducedBook
from lossflow.notes import Note, warning


def review_warnings(parameters: Parameters, diagnostics: Diagnostics) -> Iterator[Note]:
    if diagnostics.backtest is not None:
        yield from backtest_warnings(diagnostics.backtest)
    if parameters.macro is not None:
        yield from wrong_sign_warnings(parameters.macro, diagnostics)
    yield from _omitted_link_warnings(parameters, diagnostics)


def _omitted_link_warnings(parameters: Parameters, diagnostics: Diagnostics) -> Iterator[Note]:
    """The size is for a book of many small loans of one type, with the same expected loss in each sector."""
    omitted = {name: kind for name, kind in parameters.collateral.items() if kind.omitted_dependence > 0}
    if not omitted:
        return
    default_variance = float(parameters.sector_covariance(list(parameters.sectors)).mean())
    sizes = []
    for name, kind in omitted.items():
        rise = ReducedBook(default_variance, kind.severity_volatility**2).var_rise(kind.omitted_dependence, USUAL_LEVEL)
        if rise > NOTICEABLE_VAR_RISE and name in diagnostics.severity:
            correlation = diagnostics.severity[name].correlation_with_defaults
            sizes.append(f"{rise:.0%} for the collateral type '{name}' (correlation {correlation:.2f})")
    if sizes:
        yield warning(
            "lgd_link_off",
            "LGDs rose with defaults in the history, and this calibration leaves that link out. In a large, evenly "
            f"spread book it would raise VaR at {wording.level(USUAL_LEVEL)} by about {', '.join(sizes)}. "
            "Set calibration.lgd_follows_defaults.",
        )
