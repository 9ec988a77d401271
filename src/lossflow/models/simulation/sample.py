"""Risk measures and their errors from weighted scenarios in independent blocks.

With the losses L and weights w, which are the likelihood ratios over the number of scenarios, Σ w·f(L) estimates
E[f(L)]. The level is α.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import Curve, Risk, curve_points

# Each block of scenarios is stratified on its own, so blocks are independent and give honest errors.
# Larger blocks have finer strata, and leave fewer of them to measure the error.
BLOCK = 200
# The upper end of a two-sided 95% interval.
INTERVAL_QUANTILE = 0.975
# Equal weights can sum to the tail probability exactly. This relative margin keeps rounding from moving the VaR then.
PROBABILITY_MARGIN = 1e-10
# VaR contributions average the scenarios within this share of the tail probability on either side.
# A wider window has less noise, and averages losses further from the VaR.
VAR_WINDOW = 0.25
# A chart starts at the loss that is exceeded with this probability, and goes on past the highest VaR
# by this share of the way there.
CHART_START = 0.9999
CHART_MARGIN = 0.3


class Sample:
    """Simulated losses with their likelihood ratios, both by scenario, in whole blocks in the order drawn."""

    def __init__(self, losses: Floats, likelihood_ratios: Floats) -> None:
        self.losses = losses
        self.weights = likelihood_ratios / len(likelihood_ratios)
        worst_first = np.argsort(-losses, kind="stable")
        self._descending_losses = losses[worst_first]
        self._cumulative_weight = np.cumsum(self.weights[worst_first])
        blocks = len(losses) // BLOCK
        self._t_quantile = float(special.stdtrit(blocks - 1, INTERVAL_QUANTILE))

    def error(self, terms: Floats) -> float:
        """The standard error of the sum of `terms`: the deviation of the blocks' sums × √(their number)."""
        block_sums = terms.reshape(-1, BLOCK).sum(axis=1)
        return float(block_sums.std(ddof=1) * math.sqrt(len(block_sums)))

    def degrees_of_freedom(self, terms: Floats) -> float:
        """How well `error` is itself known, by Satterthwaite's rule. It is low where a few blocks dominate."""
        block_sums = terms.reshape(-1, BLOCK).sum(axis=1)
        squares = (block_sums - block_sums.mean()) ** 2
        most = len(squares) - 1
        if not squares.any():
            return most
        return float(min(2 * len(squares) / max((squares / squares.mean()).var(), 1), most))

    def exceeded_with(self, probability: float) -> float:
        """The smallest simulated loss that is exceeded with at most this probability."""
        index = np.searchsorted(self._cumulative_weight, probability * (1 + PROBABILITY_MARGIN), side="right")
        return float(self._descending_losses[min(int(index), len(self.losses) - 1)])

    def _centred_losses(self) -> Floats:
        return self.losses - float((self.weights * self.losses).sum() / self.weights.sum())

    def mean(self) -> tuple[float, float]:
        """The mean loss Σ w·L, and its standard error."""
        terms = self.weights * self.losses
        return float(terms.sum()), self.error(terms)

    def deviation(self) -> tuple[float, float]:
        """UL = √(Σ w·(L − mean)²), and its standard error: to first order, that of the variance over 2·UL."""
        terms = self._variance_terms()
        deviation = math.sqrt(terms.sum())
        error = self.error(terms) / (2 * deviation) if deviation else 0.0
        return deviation, error

    def _variance_terms(self) -> Floats:
        return self.weights * self._centred_losses() ** 2

    def deviation_terms(self) -> Floats:
        """w·(L − mean)² / (2·UL) by scenario. To first order, their sum has the error of UL."""
        deviation, _ = self.deviation()
        return self._variance_terms() / (2 * deviation or 1)

    def excess_terms(self, var: float, level: float) -> Floats:
        """w·(L − VaR)⁺ / (1 − α) by scenario. They sum to ES − VaR."""
        return self.weights * np.maximum(self.losses - var, 0) / (1 - level)

    def risk(self, level: float, expected_loss: float = 0.0) -> Risk:
        """VaR and ES with their errors and 95% intervals. `expected_loss` serves only for capital.

        ES is VaR + E[(L − VaR)⁺] / (1 − α), in which the VaR's own error cancels to first order.
        """
        var = self.exceeded_with(1 - level)
        var_low, var_high = self._var_interval(var, level)
        excess = self.excess_terms(var, level)
        es = var + float(excess.sum())
        es_se = self.error(excess)
        es_margin = float(special.stdtrit(self.degrees_of_freedom(excess), INTERVAL_QUANTILE)) * es_se
        return Risk(
            level,
            var,
            es,
            capital=var - expected_loss,
            var_se=(var_high - var_low) / (2 * self._t_quantile),
            es_se=es_se,
            var_interval=(var_low, var_high),
            es_interval=(es - es_margin, es + es_margin),
        )

    def _var_interval(self, var: float, level: float) -> tuple[float, float]:
        """The losses at the two ends of the tail probability's interval. That needs no density."""
        tail_probability = 1 - level
        margin = self._t_quantile * self.error(self.weights * self._in_tail(var, level))
        return self.exceeded_with(tail_probability + margin), self.exceeded_with(tail_probability - margin)

    def _in_tail(self, var: float, level: float) -> Floats:
        """By scenario: 1 beyond the VaR, 0 below, and at it the share that fills the tail probability."""
        beyond_var = self.losses > var
        at_var = self.losses == var
        share = (1 - level - self.weights[beyond_var].sum()) / self.weights[at_var].sum()
        return np.asarray(beyond_var + at_var * share)

    def tail_scenarios(self, risk: Risk) -> float:
        """How many equally weighted scenarios the tail is worth: (Σ w)² / Σ w², from the VaR on."""
        weights = self.weights[self.losses >= risk.var]
        return float(weights.sum() ** 2 / (weights**2).sum())

    def coefficients(self, risks: tuple[Risk, ...]) -> Floats:
        """Scenarios × measures (UL, each VaR, each ES): the g for which a measure is Σ g·L.

        Obligor i's Euler contribution is then Σ g·L_i. That estimates Cov(L_i, L) / UL for UL, E[L_i | L = VaR]
        for VaR, and the mean of L_i in the tail for ES.
        """
        unexpected_loss, _ = self.deviation()
        for_ul = self.weights * self._centred_losses() / (unexpected_loss or 1)
        for_var = [self._var_coefficients(risk) for risk in risks]
        for_es = [self.weights * self._in_tail(risk.var, risk.level) / (1 - risk.level) for risk in risks]
        return np.column_stack([for_ul, *for_var, *for_es])

    def var_window(self, risk: Risk) -> float:
        """Half the width of the losses that count as near the VaR."""
        tail_probability = 1 - risk.level
        low = self.exceeded_with(tail_probability * (1 + VAR_WINDOW))
        high = self.exceeded_with(tail_probability * (1 - VAR_WINDOW))
        # On a lumpy book the window may cross a gap, so it is kept even about the VaR.
        return min(risk.var - low, high - risk.var)

    def _var_coefficients(self, risk: Risk) -> Floats:
        """The weights of the scenarios near the VaR, scaled so that the contributions sum to it."""
        near = self.weights * (np.abs(self.losses - risk.var) <= self.var_window(risk))
        total = float((near * self.losses).sum())
        return np.asarray(near * risk.var / total if total else near / near.sum())

    def curve(self, highest: Risk) -> Curve:
        """P(L > loss) for a chart that shows the `highest` level."""
        first = min(self.exceeded_with(CHART_START), highest.var)
        last = highest.var + CHART_MARGIN * (highest.var - first) if highest.var > first else highest.es
        losses = curve_points(first, last)
        scenarios_above = np.searchsorted(-self._descending_losses, -losses, side="left")
        exceedance = np.append(0, self._cumulative_weight)[scenarios_above]
        # The weights sum to 1 only on average.
        return Curve(losses, np.minimum(exceedance, 1))
