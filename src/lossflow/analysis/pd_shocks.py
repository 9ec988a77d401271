"""A scenario's shocks to PDs and ratings, as edits of the loans."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from lossflow.analysis.calculation import Position
from lossflow.calibration.from_macro import transformed
from lossflow.errors import InputError
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.series import read_series
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.parameters import MacroModel
from lossflow.models.scenarios import shocks
from lossflow.models.scenarios.downgrades import OFF_THE_LADDER, Ladder
from lossflow.notes import Note, warning
from lossflow.schemas.inputs import TableFile
from lossflow.schemas.scenarios import FirmShock, Scenario

# The firm data and the book describe different credits when their mean PDs lie further apart than this factor.
LARGEST_PD_RATIO = 2


@dataclass(frozen=True)
class FirmEffect:
    """The firm's shock in standard deviations, and the mean PD that the firm data imply, where debt is given."""

    mean_threshold_shift: float
    implied_pd: float | None = None
    implied_pd_after: float | None = None


@dataclass(frozen=True)
class MacroYear:
    """The year of a macro path that was applied, its drivers as the model takes them, and what each year would give."""

    year: int
    drivers: dict[str, float]
    expected_loss_by_year: dict[str, float]


@dataclass(eq=False)
class PdShocks:
    """Applies the shocks in the order downgrade, multiplier, threshold shift, firm, macro, and keeps what they say.

    `weights` (loans × sectors) places each loan, and `chosen` marks the shocked sectors. A loan that lies
    partly in them takes that part of the change.
    """

    position: Position
    weights: sparse.csr_array
    chosen: Bools
    share: Floats
    firm: FirmEffect | None = None
    macro: MacroYear | None = None
    notes: list[Note] = field(default_factory=list)

    def apply(self, loans: pd.DataFrame, scenario: Scenario, sources: Sources) -> pd.DataFrame:
        base = loans["pd"].to_numpy(np.float64)
        if scenario.downgrade:
            loans = self._downgraded(loans, scenario.downgrade)
        pds = np.minimum(loans["pd"].to_numpy(np.float64) * scenario.pd_multiplier, 1)
        pds = shocks.shift_threshold(pds, scenario.threshold_shift)
        if scenario.firm:
            pds = shocks.shift_threshold(pds, self._firm_shift(scenario.firm))
        pds = np.where(self.share < 1, base + self.share * (pds - base), pds)
        pds = np.where(base < 1, pds, 1)
        if scenario.macro_file:
            pds = self._macro_pds(loans, pds, scenario.macro_file, scenario.macro_year, sources)
        return loans.assign(pd=pds)

    def _downgraded(self, loans: pd.DataFrame, notches: int) -> pd.DataFrame:
        ladder = Ladder.of(self.position.portfolio.rating_scale)
        ratings = self._ratings(loans)
        codes, names = pd.factorize(ratings)
        steps = np.array([ladder.step_of(name) for name in names])[codes]
        pds = loans["pd"].to_numpy(np.float64, copy=True)
        moved = (self.share > 0) & (pds < 1)
        if unrated := loans["obligor_id"][moved & (steps == OFF_THE_LADDER)].nunique():
            raise InputError(
                f"{unrated:,} obligors have no rating on a scale", "Give a rating column and portfolio.ratings"
            )
        new_steps, pds[moved] = ladder.downgraded(steps[moved], pds[moved], notches)
        ratings[moved] = np.array(ladder.grades, dtype=object)[new_steps]
        return loans.assign(pd=pds, rating=pd.Categorical(ratings))

    def _ratings(self, loans: pd.DataFrame) -> np.ndarray:
        """Each loan's own rating where its PD may be its own too. Otherwise, and for a blank, its obligor's."""
        book = self.position.book
        if book.rating is None:
            return np.full(len(loans), "", dtype=object)
        of_obligor = np.array([*book.ratings, ""], dtype=object)[book.rating][book.loans.obligor]
        if self.position.portfolio.settings.pd_conflict == "refuse":
            return np.asarray(of_obligor)
        own = loans["rating"].to_numpy(object)
        return np.where(own == "", of_obligor, own)

    def _firm_shift(self, firm: FirmShock) -> Floats:
        """The shock by loan, in standard deviations of the log asset value. It moves the book's own PDs."""
        book = self.position.book
        mean, variance, debt, rate = (
            self._firm_values(firm, name) for name in ("asset_mean", "asset_variance", "debt", "rate")
        )
        if (rate + firm.rate_change <= -1).any():
            raise InputError("the interest rate falls to −100% or below")
        rise_in_burden = (1 + rate + firm.rate_change) / (1 + rate) / (1 + firm.productivity_change)
        shift = np.log(rise_in_burden) / shocks.log_asset_deviation(mean, variance)
        self.firm = FirmEffect(float(shift.mean()))
        if not np.isnan(debt).any():
            implied = shocks.firm_default_probability(mean, variance, debt, rate)
            after = shocks.shift_threshold(implied, shift)
            self.firm = FirmEffect(float(shift.mean()), float(implied.mean()), float(after.mean()))
            if not book.pd.mean() / LARGEST_PD_RATIO < implied.mean() < book.pd.mean() * LARGEST_PD_RATIO:
                message = (
                    f"The firm data imply a mean PD of {implied.mean():.3%}, and the book has {book.pd.mean():.3%}."
                )
                self.notes.append(warning("firm_pd_differs", f"{message} The shock moves the book's."))
        return np.asarray(shift[book.loans.obligor])

    def _firm_values(self, firm: FirmShock, name: str) -> Floats:
        """By obligor: from the portfolio's column of this name, or else from the scenario."""
        book = self.position.book
        values = np.full(len(book), np.nan)
        column = self.position.portfolio.numbers(name, "rate" if name == "rate" else "number")
        if column is not None:
            stated = ~np.isnan(column)
            values[book.loans.obligor[stated]] = column[stated]
            if (values[book.loans.obligor[stated]] != column[stated]).any():
                raise InputError(f"the loans of one obligor differ in {name}", "Give each firm one value")
        if (given := getattr(firm, name)) is not None:
            values[np.isnan(values)] = given
        valid = (values > -1) & (values <= 1) if name == "rate" else values > 0
        debt_is_unknown = name == "debt" and np.isnan(values).all()
        if not valid.all() and not debt_is_unknown:
            raise InputError(
                f"the firm shock lacks a valid {name} for {int((~valid).sum()):,} obligors",
                "Give it, or add it as a column",
            )
        return values

    def _macro_pds(
        self, loans: pd.DataFrame, pds: Floats, file: TableFile, wanted_year: int | None, sources: Sources
    ) -> Floats:
        """The PDs in the wanted year of the path, or else in the year with the highest expected loss."""
        book = self.position.book
        model = self.position.parameters.macro
        if model is None:
            raise InputError("the calibration has no macro model", "Calibrate with the setting calibration.macro")
        path = self._macro_path(model, file, sources)
        if path.empty or wanted_year not in (None, *path.index):
            raise InputError(
                f"the macro scenario has no such complete year; it has {path.index.tolist()}", source=file.path
            )
        sectors = {k: name for k, name in enumerate(book.sectors) if self.chosen[k]}
        by_year = {
            int(year): shocks.macro_pds(pds, self.weights, sectors, model, drivers.to_dict())
            for year, drivers in path.iterrows()
        }
        portfolio = self.position.portfolio
        books = {year: portfolio.with_loans(loans.assign(pd=values)).book for year, values in by_year.items()}
        losses = {year: float(other.pd @ other.exposure) for year, other in books.items()}
        year = wanted_year or max(losses, key=losses.__getitem__)
        self.macro = MacroYear(year, path.loc[year].to_dict(), {str(key): loss for key, loss in losses.items()})
        return by_year[year]

    def _macro_path(self, model: MacroModel, file: TableFile, sources: Sources) -> pd.DataFrame:
        """The drivers by year, as the model takes them. A first year's change starts from the model's last level."""
        series = read_series(file, "macro scenario", sources, list(model.drivers))
        self.notes += series.readings
        levels = series.yearly_mean(model.year_end_month)
        last = pd.DataFrame({name: driver.last_level for name, driver in model.drivers.items()}, [model.last_year])
        transforms = {name: driver.transform for name, driver in model.drivers.items()}
        path = transformed(levels.combine_first(last), transforms).reindex(levels.dropna().index)
        if skipped := path.index[path.isna().any(axis=1)].tolist():
            message = f"The macro scenario's year {skipped[0]} is left out: its changes need the year before."
            self.notes.append(warning("macro_year_skipped", message))
        return path.dropna()
