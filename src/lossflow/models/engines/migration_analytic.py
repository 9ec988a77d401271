"""Mark-to-market losses as the convolution of a downgrade and an upgrade portfolio (Kurth et al. 2.3).

Each possible move is a CreditRisk+ exposure. Each portfolio has its own matched gamma factor, and the two
are independent, as in Rolfes and Bröker.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lossflow.errors import InputError, NumericalError
from lossflow.models.analytic.claims import LossModel, Stream, convolve, grid_position
from lossflow.models.analytic.euler import QUANTILE_BAND
from lossflow.models.analytic.lattice import Lattice, Reach
from lossflow.models.analytic.outcome import require_sectors
from lossflow.models.analytic.solver import FIRST_POINTS, MOST_POINTS, TOLERANCE
from lossflow.models.analytic.tail import ROUNDING
from lossflow.models.core.arrays import Floats, Ints, sum_by
from lossflow.models.core.job import Job
from lossflow.models.core.results import Allocation, Curve, Result, Risk, curve_points
from lossflow.models.engines.certain import run_on
from lossflow.models.engines.creditriskplus import correlated
from lossflow.models.formulas.migration import Outcomes, outcomes_of, with_fixed_lgd
from lossflow.notes import warning


@dataclass(frozen=True, eq=False)
class Side:
    """The moves of one sign. By obligor: `covariance` with the side's total, and `pull` on log σ²."""

    sign: int
    model: LossModel
    owner: Ints
    covariance: Floats
    pull: Floats


def _side(job: Job, outcomes: Outcomes, sign: int) -> Side | None:
    owner, rating = np.nonzero((sign * outcomes.loss > 0) & (outcomes.probability > 0))
    if not len(owner):
        return None
    book, size, intensity = job.book, sign * outcomes.loss[owner, rating], outcomes.probability[owner, rating]
    expected = sum_by(owner, size * intensity, len(book))
    systematic = expected * (book.weights @ (job.parameters.sector_covariance(book.sectors) @ book.by_sector(expected)))
    mean, total = float(expected.sum()), max(float(systematic.sum()), 0.0)
    covariance = systematic + sum_by(owner, size**2 * intensity, len(book))
    stream = Stream(total / mean**2, slice(None), size, intensity, lambda values: intensity * values)
    pull = 2 * (systematic / total - expected / mean) if total else np.zeros(len(book))
    return Side(sign, LossModel(lambda: [(1.0, [stream])], mean, float(covariance.sum())), owner, covariance, pull)


class _Net:
    """Downgrade losses less upgrade gains on one grid."""

    def __init__(self, sides: list[Side], unit: float) -> None:
        self.sides, self.unit = sides, unit
        points = [2 ** math.ceil(math.log2(Reach(side.model).span(unit) / unit)) for side in sides]
        if max(points) > MOST_POINTS:
            raise NumericalError(
                "The migration losses need too fine a grid. Use the migration engine, or a larger loss unit."
            )
        self.lattices = [
            Lattice(side.model, unit, count, covers=True) for side, count in zip(sides, points, strict=True)
        ]
        self.checks = [lattice.check() for lattice in self.lattices]
        self.pmf = self.with_side(0, self.lattices[0].pmf)
        gains = sum(count - 1 for side, count in zip(sides, points, strict=True) if side.sign < 0)
        self.loss, self.cdf = unit * (np.arange(len(self.pmf)) - gains), np.cumsum(self.pmf)
        self.mean = sum(side.sign * side.model.mean for side in sides)

    def with_side(self, index: int, pmf: Floats) -> Floats:
        """The net distribution when one side has this one."""
        parts = [
            (pmf if k == index else lattice.pmf)[:: side.sign]
            for k, (side, lattice) in enumerate(zip(self.sides, self.lattices, strict=True))
        ]
        return convolve(*parts) if len(parts) == 2 else parts[0]

    def index(self, level: float) -> int:
        return int((self.cdf >= level - ROUNDING).argmax())

    def shortfall_below(self, at: int, pmf: Floats) -> float:
        return float((pmf[:at] * (self.loss[at] - self.loss[:at])).sum())

    def risk(self, level: float) -> Risk:
        at = self.index(level)
        var = float(self.loss[at])
        return Risk(
            level,
            var,
            var + max(self.mean - var + self.shortfall_below(at, self.pmf), 0) / (1 - level),
            var - self.mean,
        )

    def contributions(self, level: float, expected_loss: Floats) -> tuple[Floats, Floats]:
        at, tail = self.index(level), 1 - level
        in_tail, band = (self.cdf[at] - level) / self.pmf[at], QUANTILE_BAND * min(tail, level)
        var, es = np.zeros(len(expected_loss)), expected_loss / tail
        for k, (side, lattice) in enumerate(zip(self.sides, self.lattices, strict=True)):
            [(stream, own)] = lattice.given_a_default()
            others = np.pad(self.with_side(k, own), 1)
            outside = np.cumsum(others) - in_tail * others
            lower, share = grid_position(stream.size, self.unit, lattice.points)
            for steps, part in ((lower, 1 - share), (lower + 1, share)):
                loss, place = (side.sign * steps * self.unit * part * stream.intensity, at + 1 - side.sign * steps)
                var += sum_by(side.owner, loss * others.take(place, mode="clip"), len(var)) / self.pmf[at]
                es -= sum_by(side.owner, loss * outside.take(place, mode="clip"), len(var)) / tail
            sensitivity = self.with_side(k, lattice.variance_sensitivity())
            low, middle, high = (self.shortfall_below(self.index(level + x), sensitivity) for x in (-band, 0, band))
            var += side.pull * (low - high) / (2 * band)
            es += side.pull * middle / tail
        return var, es


def run(job: Job) -> Result:
    book, options = job.book, job.options
    require_sectors(book)
    outcomes = outcomes_of(book, job.parameters)
    if not outcomes.migrates:
        return run_on(book.at_risk, correlated, with_fixed_lgd(job))
    if options.banding != "split":
        raise InputError("migration-analytic bands exposures by splitting only", "Leave the banding unset")
    sides = [side for sign in (1, -1) if (side := _side(job, outcomes, sign))]
    unexpected_loss = math.sqrt(sum(side.model.variance for side in sides))
    net = _Net(sides, options.loss_unit or max(Reach(side.model).unit_for(FIRST_POINTS // 2) for side in sides))
    risks = tuple(map(net.risk, options.levels))
    while options.loss_unit is None:
        net, coarse = _Net(sides, net.unit / 2), risks
        risks = tuple(map(net.risk, options.levels))
        # VaR may be near 0, where gains meet losses, so UL also sets the scale.
        if all(
            max(abs(a.var - b.var), abs(a.es - b.es), net.unit) <= TOLERANCE * max(abs(b.var), 2 * unexpected_loss)
            for a, b in zip(coarse, risks, strict=True)
        ):
            break
    allocation = None
    if job.allocate:
        var, es = np.array([net.contributions(level, outcomes.expected_loss) for level in options.levels]).swapaxes(
            0, 1
        )
        by_deviation = np.sum([side.covariance for side in sides], axis=0) / unexpected_loss
        allocation = Allocation(by_deviation, var, es, expected_loss=outcomes.expected_loss)
    lowest = float(net.loss[net.index(1e-4)])
    losses = curve_points(lowest, lowest + 1.3 * (risks[-1].es - lowest))
    curve = Curve(losses, np.clip(1 - np.interp(losses, net.loss, net.cdf), 0, 1))
    shortcuts = warning(
        "independent_moves",
        "Upgrades and downgrades are independent here, and an obligor can make several moves. The migration "
        "engine has neither shortcut.",
    )
    details = {
        "expected_default_loss": float(book.expected_loss.sum()),
        "loss_unit": net.unit,
        "self_checks": net.checks,
    }
    return Result(job.engine, net.mean, unexpected_loss, risks, curve, (shortcuts,), details, allocation)
