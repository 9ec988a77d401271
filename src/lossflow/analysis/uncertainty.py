"""How sure a book's VaR, ES and capital are, given that its parameters are estimates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.book_draws import BORROWED, NOT_ESTIMATED, STATED, book_draws, given_correlation_warnings
from lossflow.analysis.calculation import Position
from lossflow.analysis.resampled import figures_by_resample
from lossflow.calibration.bootstrap import percentile_bounds
from lossflow.calibration.interval_basis import METHODS, OUTSIDE_ASSUMPTIONS, Method
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import SPECIFIC
from lossflow.models.core.resamples import Resamples
from lossflow.models.core.results import Interval, Result
from lossflow.models.engines import Role, Shortcut, engine_for, find_engine
from lossflow.models.formulas.severity import has_collateral_risk, with_catch_all_collateral
from lossflow.notes import Note, distinct, reading, warning
from lossflow.reports.formats import amount, level
from lossflow.reports.summaries import Block, Table

# An interval's end rests on the draws beyond it. With fewer than this, the seed decides it.
FEWEST_DRAWS_BEYOND = 4
# An estimate counts as outside an interval from this share of itself, which is more than the grids differ by.
GRID_ERROR = 0.005
# The codes of the warnings that belong wherever an interval is quoted.
CAVEATS = frozenset({OUTSIDE_ASSUMPTIONS, STATED, BORROWED, NOT_ESTIMATED})


@dataclass(frozen=True)
class LevelIntervals:
    """At one level. `plug_in_var` takes the estimates as true, and `predictive_var` allows for their errors.

    Runs on an older calibration have no predictive VaR, and those stored by an older release have neither.
    """

    level: float
    var: Interval
    es: Interval
    capital: Interval
    plug_in_var: float | None = None
    predictive_var: float | None = None


@dataclass(frozen=True)
class EngineIntervals:
    engine: str
    levels: tuple[LevelIntervals, ...]

    def at(self, level: float) -> LevelIntervals:
        return next(row for row in self.levels if row.level == level)


@dataclass(frozen=True, eq=False)
class Uncertainty(Answer):
    """Intervals of an engine's figures, in the unit of the exposures.

    Attributes
    ----------
    engine : str
        The matched-gamma engine, which values the draws.
    confidence : float
    resamples : int
        The number of draws of the parameters.
    levels : tuple of LevelIntervals
    method : {"simulated_posterior", "resampled_returns", "block_bootstrap"}
        Where the draws of the sectors' parameters come from. The last is that of older calibrations.
    default_volatility : pair of float, or None
        The interval of the book's matched σ.
    headline : EngineIntervals or None
        If another engine gives the run's headline: the intervals, carried over to its figures in proportion.
    """

    engine: str
    confidence: float
    resamples: int
    levels: tuple[LevelIntervals, ...]
    method: Method = "block_bootstrap"
    default_volatility: Interval | None = None
    headline: EngineIntervals | None = None

    @property
    def beside_headline(self) -> EngineIntervals:
        """Those to show beside the run's headline. A run stored by an older release has only `engine`'s."""
        return self.headline or EngineIntervals(self.engine, self.levels)

    @property
    def by_engine(self) -> list[EngineIntervals]:
        return [*filter(None, [self.headline]), EngineIntervals(self.engine, self.levels)]

    @property
    def caption(self) -> str:
        """What a reader must know of the intervals."""
        sentences = [
            f"The intervals are at {level(self.confidence)} confidence, for the errors in the volatilities and "
            "correlations; the loans' PDs and mean LGDs, and any link of LGDs to defaults, are taken as given.",
            METHODS[self.method],
        ]
        if self.headline:
            sentences.append(
                f"Those of {self.headline.engine} are approximate: they are {self.engine}'s, scaled to its tail."
            )
        if self.levels[0].predictive_var is not None:
            sentences.append("The plug-in VaR takes the estimates as true; the predictive VaR allows for their errors.")
        return " ".join(sentences)

    def to_frame(self) -> pd.DataFrame:
        """A row for each level and measure of `engine`."""
        rows = [(row.level, name, *getattr(row, name)) for row in self.levels for name in ("var", "es", "capital")]
        return pd.DataFrame(rows, columns=["level", "measure", "low", "high"])

    def blocks(self) -> Iterator[Block]:
        rows = [
            [
                each.engine,
                level(row.level),
                *(None if var is None else amount(var) for var in (row.plug_in_var, row.predictive_var)),
                *(" to ".join(map(amount, bounds)) for bounds in (row.var, row.es, row.capital)),
            ]
            for each in self.by_engine
            for row in each.levels
        ]
        yield Table(
            [f"{level(self.confidence)} intervals", "Level", "Plug-in VaR", "Predictive VaR", "VaR", "ES", "Capital"],
            rows,
        )
        yield self.caption


def parameter_intervals(position: Position, resamples: Resamples) -> Uncertainty | None:
    """For a position on the calibration that kept `resamples`. None where no sector carries any expected loss."""
    shares_lgd_draw = position.settings.options.lgd_draws == "obligor"
    book = with_catch_all_collateral(replace(position.book, shares_lgd_draw=shares_lgd_draw), position.parameters)
    is_real = [name_key(name) != SPECIFIC for name in book.sectors]
    sector_loss = book.by_sector(book.expected_loss * (book.pd < 1)) * is_real
    if not sector_loss.sum() > 0:
        return None
    engine = engine_for(Role.MATCHED_GAMMA, position.settings.engines)
    plug_in = position.calc(engine)
    confidence = resamples.confidence
    estimates = _figures_of(plug_in)

    method: Method = "block_bootstrap"
    predictive_var = None
    volatility = None
    if resamples.collateral_history is None:
        figures, resample_notes = figures_by_resample(position, book, resamples, engine)
        bounds = percentile_bounds(figures, confidence)
        message = "The intervals are an older calibration's, and too narrow, above all at the top. Calibrate again."
        notes = [*resample_notes, warning("intervals_too_narrow", message)]
    else:
        method = "resampled_returns" if resamples.sector_history is None else "simulated_posterior"
        draws = book_draws(plug_in, book, sector_loss, resamples)
        figures = draws.figures
        predictive_var = draws.predictive_var
        central = percentile_bounds(figures, confidence)
        bounds = np.array([np.minimum(central[0], estimates), np.maximum(central[1], estimates)])
        ends = [*percentile_bounds(draws.volatility, confidence), plug_in.details["default_volatility"]]
        volatility = (float(min(ends)), float(max(ends)))
        notes = [*draws.notes, *_extension_notes(central, estimates), *_few_draws_notes(len(figures), confidence)]
        notes += _beyond_exposure_notes(float(bounds.max()), _greatest_loss(book, position), engine)

    levels = _levels(plug_in, float(book.expected_loss.sum()), bounds, predictive_var)
    headline = position.settings.engines[0]
    carried = None if headline == engine else _carried(position, book, plug_in, bounds, predictive_var)
    notes += given_correlation_warnings(book, resamples, headline)
    all_notes = distinct(position.notes, notes)
    return Uncertainty(engine, confidence, len(figures), levels, method, volatility, carried, notes=all_notes)


def _figures_of(result: Result) -> Floats:
    """Levels × (VaR, ES)."""
    return np.array([(risk.var, risk.es) for risk in result.levels])


def _levels(
    result: Result, expected_loss: float, bounds: Floats, predictive_var: Floats | None
) -> tuple[LevelIntervals, ...]:
    """`bounds` is (low, high) × levels × (VaR, ES)."""
    rows = []
    for index, risk in enumerate(result.levels):
        (low_var, low_es), (high_var, high_es) = bounds[:, index].tolist()
        capital = (low_var - expected_loss, high_var - expected_loss)
        predictive = None if predictive_var is None else float(predictive_var[index])
        rows.append(LevelIntervals(risk.level, (low_var, high_var), (low_es, high_es), capital, risk.var, predictive))
    return tuple(rows)


def _carried(
    position: Position, book: Book, plug_in: Result, bounds: Floats, predictive_var: Floats | None
) -> EngineIntervals:
    """The headline engine's figures, moved as far as those of `plug_in` move, in units of each one's ES less EL.

    Capital would be the plainer unit, but it can be 0 or less. No figure is moved past what the book can lose, unless
    the engine's own defaults can take it there.
    """
    headline = position.calc()
    own = _figures_of(headline)
    estimates = _figures_of(plug_in)
    tail_excess = estimates[:, 1] - plug_in.expected_loss
    own_excess = np.maximum(own[:, 1] - headline.expected_loss, 0)
    proportion = np.divide(own_excess, tail_excess, out=np.ones(len(own)), where=tail_excess > 0)[:, None]
    engine = find_engine(headline.engine)
    lowest = float(book.exposure[book.pd >= 1].sum()) if engine.default_only else -np.inf
    highest = np.inf if Shortcut.POISSON_DEFAULTS in engine.shortcuts else _greatest_loss(book, position)

    def moved(figures: Floats) -> Floats:
        return np.clip(own + proportion * (figures - estimates), np.minimum(own, lowest), np.maximum(own, highest))

    predictive = None if predictive_var is None else moved(predictive_var[:, None])[:, 0]
    return EngineIntervals(headline.engine, _levels(headline, headline.expected_loss, moved(bounds), predictive))


def _greatest_loss(book: Book, position: Position) -> float:
    """The whole EAD where LGDs are random, and otherwise EAD × LGD."""
    has_random_lgds = (
        book.loans.lgd_volatility is not None
        or has_collateral_risk(book, position.parameters)
        or position.settings.options.recovery_asset_volatility
    )
    return float((book.loans.ead if has_random_lgds else book.exposure).sum())


def _extension_notes(central: Floats, estimates: Floats) -> list[Note]:
    margin = GRID_ERROR * estimates
    if ((central[0] - margin <= estimates) & (estimates <= central[1] + margin)).all():
        return []
    message = (
        "A figure at the estimates lies outside the central range of the draws, so its interval is extended to it. "
        "The history supports other volatilities than those estimated."
    )
    return [reading("interval_extended", message)]


def _few_draws_notes(draws: int, confidence: float) -> list[Note]:
    if draws * (1 - confidence) / 2 >= FEWEST_DRAWS_BEYOND:
        return []
    message = f"{draws:,} draws are too few for {level(confidence)} intervals: the ends are nearly the extreme draws."
    return [warning("few_draws", message)]


def _beyond_exposure_notes(highest: float, greatest_loss: float, engine: str) -> list[Note]:
    if highest <= (1 + GRID_ERROR) * greatest_loss:
        return []
    message = (
        f"An interval of {engine} reaches {wording.about(highest)}, past the {wording.about(greatest_loss)} that the "
        "book can lose. This engine lets an obligor default more than once, and does not cap a random LGD."
    )
    return [warning("interval_above_exposure", message)]
