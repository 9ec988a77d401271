"""Risk measures and their errors from weighted scenarios in independent blocks."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import Curve, Risk, curve_points
from lossflow.models.simulation.proposal import BLOCK

# VaR contributions average the scenarios within this share of the tail probability on either side.
VAR_WINDOW = 0.25


class Sample:
    def __init__(self, losses: Floats, weights: Floats) -> None:
        self.losses, self.weights = losses, weights / len(weights)
        order = np.argsort(-losses, kind="stable")
        self._descending = losses[order]
        self._reached = np.cumsum(self.weights[order])
        self._critical = float(special.stdtrit(len(losses) // BLOCK - 1, 0.975))

    def error(self, terms: Floats) -> float:
        """The standard error of the sum of `terms`, from the spread of its blocks."""
        blocks = terms.reshape(-1, BLOCK).sum(axis=1)
        return float(blocks.std(ddof=1) * math.sqrt(len(blocks)))

    def exceeded_with(self, probability: float) -> float:
        """The smallest simulated loss that is exceeded with at most this probability."""
        index = np.searchsorted(self._reached, probability * (1 + 1e-10), side="right")
        return float(self._descending[min(int(index), len(self.losses) - 1)])

    def _centred(self) -> Floats:
        return self.losses - float((self.weights * self.losses).sum() / self.weights.sum())

    def mean(self) -> tuple[float, float]:
        """The mean loss and its standard error."""
        terms = self.weights * self.losses
        return float(terms.sum()), self.error(terms)

    def deviation(self) -> tuple[float, float]:
        """The standard deviation and its standard error."""
        terms = self.weights * self._centred() ** 2
        deviation = math.sqrt(terms.sum())
        return deviation, self.error(terms) / (2 * deviation) if deviation else 0.0

    def risk(self, level: float, expected_loss: float) -> Risk:
        """VaR's interval inverts that of the tail probability, so it needs no density.

        ES is VaR + E[(L − VaR)⁺] / (1 − level), in which the VaR's own error cancels to first order.
        """
        tail = 1 - level
        var = self.exceeded_with(tail)
        excess = self.weights * np.maximum(self.losses - var, 0) / tail
        es, es_se = var + float(excess.sum()), self.error(excess)
        margin = self._critical * self.error(self.weights * self._in_tail(var, tail))
        interval = self.exceeded_with(tail + margin), self.exceeded_with(tail - margin)
        var_se = (interval[1] - interval[0]) / (2 * self._critical)
        es_interval = es - self._critical * es_se, es + self._critical * es_se
        return Risk(level, var, es, var - expected_loss, var_se, es_se, interval, es_interval)

    def _in_tail(self, var: float, tail: float) -> Floats:
        """1 beyond the VaR, and at it the share that fills the tail."""
        beyond, at = self.losses > var, self.losses == var
        share = (tail - self.weights[beyond].sum()) / self.weights[at].sum()
        return np.asarray(beyond + at * share)

    def tail_scenarios(self, risk: Risk) -> float:
        """How many equally weighted scenarios the tail is worth."""
        weights = self.weights[self.losses >= risk.var]
        return float(weights.sum() ** 2 / (weights**2).sum())

    def coefficients(self, risks: tuple[Risk, ...]) -> Floats:
        """Scenarios × measures (UL, each VaR, each ES): a measure is Σ coefficient × loss."""
        columns = [self.weights * self._centred() / (self.deviation()[0] or 1)]
        for risk in risks:
            low, high = (self.exceeded_with((1 - risk.level) * (1 + side * VAR_WINDOW)) for side in (1, -1))
            # On a lumpy book the window may cross a gap, so it is kept even about the VaR.
            near = self.weights * (np.abs(self.losses - risk.var) <= min(risk.var - low, high - risk.var))
            total = float((near * self.losses).sum())
            columns.append(near * risk.var / total if total else near / near.sum())
        columns += [self.weights * self._in_tail(r.var, 1 - r.level) / (1 - r.level) for r in risks]
        return np.column_stack(columns)

    def curve(self, top: Risk) -> Curve:
        lowest = min(self.exceeded_with(0.9999), top.var)
        losses = curve_points(lowest, top.var + 0.3 * (top.var - lowest) if top.var > lowest else top.es)
        above = np.searchsorted(-self._descending, -losses, side="left")
        return Curve(losses, np.minimum(np.append(0, self._reached)[above], 1))
