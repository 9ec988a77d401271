"""The most likely state of the economy behind a loss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from scipy import special

from lossflow.analysis.answers import Answer, frame_of
from lossflow.analysis.arguments import public
from lossflow.analysis.calculation import Position
from lossflow.errors import InputError
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats
from lossflow.models.core.job import Job
from lossflow.models.engines import find_engine
from lossflow.models.formulas.loadings import factor_model
from lossflow.notes import Note, distinct, warning
from lossflow.reports.formats import amount
from lossflow.reports.summaries import Block, Table


@dataclass(frozen=True)
class SectorLoss:
    sector: str
    loss: float
    times_expected: float | None


@dataclass(frozen=True, eq=False)
class LikelyState(Answer):
    """The most likely state of the factors in which the book's mean loss is `loss`.

    Attributes
    ----------
    model : {"gamma", "latent"}
        Whose factors these are.
    distance : float
        How far out the state lies, in standard deviations.
    probability : float
        Its first-order tail probability, without the obligors' own risk.
    scale : float
        The common scale of the latent variables; 1 in a model without one.
    factors : dict
        As a scenario's `factors` takes them: γ, or standard deviations of which negative is bad.
    sectors : tuple of SectorLoss
        Each sector's mean loss in that state, in the unit of the exposures. With specific risk, they sum to `loss`.
    """

    loss: float
    model: str
    distance: float
    probability: float
    scale: float
    factors: dict[str, float]
    sectors: tuple[SectorLoss, ...]

    def to_frame(self) -> pd.DataFrame:
        """Each sector's loss."""
        return frame_of(self.sectors, ["sector", "loss", "times_expected"])

    def blocks(self) -> Iterator[Block]:
        yield Table(["Factor", "Value"], list(self.factors.items()))
        rows = [[row.sector, amount(row.loss), row.times_expected] for row in self.sectors]
        yield Table(["Sector", "Loss", "Times expected"], rows)
        scale = f", with the common scale at {self.scale:.2f}" if self.scale != 1 else ""
        yield (
            f"This state lies {self.distance:.2f} standard deviations out{scale}: "
            f"about {self.probability:.2g} of years are as bad."
        )


@public()
def likely_states(position: Position, loss: float, *, engine: str | None = None) -> LikelyState:
    """The most likely state of the sector factors in which the book's mean loss is a given amount.

    Parameters
    ----------
    position : Position
        From `load` or `load_run`.
    loss : float
        The loss from defaults in one year, in the unit of the exposures.
    engine : str, optional
        Whose factors to search; the settings' first if unset. Actuarial engines use correlated gammas.

    Returns
    -------
    LikelyState
    """
    from lossflow.models.simulation.likely_state import most_likely_economy

    position.refuse_fixed_factors("likely_states")
    loss = float(loss)
    name = engine or position.settings.engines[0]
    declared = find_engine(name)
    if declared.economy is None:
        raise InputError(f"the {name} engine has no factors to search", "Choose another engine")
    book, parameters = declared.simplified(position.book, position.parameters)
    performing = book.select(book.at_risk)
    certain_loss = float(book.exposure[book.pd >= 1].sum())
    highest_loss = certain_loss + performing.exposure.sum()
    if not certain_loss < loss < highest_loss:
        raise InputError(
            f"the book's loss lies between {wording.about(certain_loss)} and {wording.about(highest_loss)}",
            "Choose an amount there",
        )
    options = position.settings.options
    job = Job(name, performing, parameters.changed(collateral={}), options, allocate=False)
    economy = most_likely_economy(declared.economy(job), performing.exposure, loss - certain_loss)
    is_latent = declared.family == "latent"
    names = factor_model(performing, parameters).names if is_latent else book.sectors
    # Inside the sampler, high values of any factor are bad.
    values = -economy.factors if is_latent else economy.factors
    pd_in_state = book.pd.copy()
    pd_in_state[book.at_risk] = economy.pd
    return LikelyState(
        loss=loss,
        model="latent" if is_latent else "gamma",
        distance=economy.distance,
        probability=float(special.ndtr(-economy.distance)),
        scale=economy.scale,
        factors=dict(zip(names, values.tolist(), strict=False)),
        sectors=_sector_losses(position, pd_in_state),
        notes=distinct(position.notes, _left_out(position, declared.default_only), _scale_notes(economy.scale)),
    )


def _sector_losses(position: Position, pd_in_state: Floats) -> tuple[SectorLoss, ...]:
    """Shared among the sectors as contributions are."""
    book = position.book
    groups, shares = position.portfolio.groups(["sector"])
    losses = shares @ (pd_in_state * book.exposure)
    expected_losses = shares @ book.expected_loss
    return tuple(
        SectorLoss(sector, float(loss), float(loss / expected) if expected else None)
        for sector, loss, expected in zip(groups["sector"], losses, expected_losses, strict=True)
    )


def _scale_notes(scale: float) -> Iterator[Note]:
    if scale != 1:
        yield warning(
            "state_with_scale",
            f"The common scale of {scale:.2f} is part of this state. A stress that fixes these factors leaves the "
            "scale random, and so has another mean loss.",
        )


def _left_out(position: Position, default_only: bool) -> Iterator[Note]:
    if position.parameters.collateral or position.settings.options.recovery_asset_volatility:
        yield warning("state_with_mean_lgd", "The search takes each LGD at its mean, so only defaults reach the loss.")
    if not default_only:
        yield warning("state_without_migration", "The search counts losses from defaults, not from rating changes.")
