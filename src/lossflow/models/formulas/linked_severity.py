"""Roughly how much a link between LGDs and defaults adds to VaR. It sizes warnings, and gives no figure of a run.

The book is reduced to one default factor and one severity factor. For independent standard normals D and U,

    γ = F⁻¹(Φ(D)),    Λ = G⁻¹(Φ(d·D + √(1 − d²)·U)),

where F is a gamma and G a lognormal, both of mean 1, and d is the `default_dependence`. Given them, the loss over its
expected value has the mean γ·Λ and the variance c·γ·Λ² of compound Poisson defaults, and is taken as a gamma.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from lossflow.models.formulas.marginals import NEGLIGIBLE_VARIANCE
from lossflow.models.formulas.severity import SeverityFactor

# Normal scores of the downturn, and of the severity's own part, which matters less to the tail.
DOWNTURNS = np.linspace(-6, 6, 97)
OWN_SCORES, OWN_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
# A floor on c, as of 50 expected defaults of one size. It smooths the steps between the scores above.
LEAST_CONCENTRATION = 0.02
# A very volatile gamma is 0 in good years, to the last digit. A shape must be positive.
LEAST_DEFAULT_FACTOR = 1e-12
# VaR is sought between e⁻²⁰ and e²⁰ times the expected loss, to a tenth of a percent.
LOG_LOSS_RANGE = 20
LOG_LOSS_TOLERANCE = 1e-3
# A rise in VaR below this share draws no warning.
NOTICEABLE_VAR_RISE = 0.03
# The level at which a warning gives the size.
USUAL_LEVEL = 0.999


@dataclass(frozen=True)
class ReducedBook:
    """A book as three variances, each over its squared expected loss.

    Attributes
    ----------
    default_variance, severity_variance : float
        σ² of γ, and δ² of Λ.
    concentration : float
        c = Σ p·ν² / EL²: the variance that single obligors add. It is 0 for a book of many small loans.
    """

    default_variance: float
    severity_variance: float
    concentration: float = 0.0

    def var_rise(self, dependence: float, level: float) -> float:
        """VaR at this `default_dependence` over VaR without one, less 1."""
        if min(self.default_variance, self.severity_variance) <= NEGLIGIBLE_VARIANCE:
            return 0.0
        return math.expm1(self._log_var(dependence, level) - self._log_var(0, level))

    def _log_var(self, dependence: float, level: float) -> float:
        default_factor = SeverityFactor(self.default_variance, "gamma").from_normal(DOWNTURNS)
        scores = dependence * DOWNTURNS[:, None] + math.sqrt(max(1 - dependence**2, 0)) * OWN_SCORES
        severity = SeverityFactor(self.severity_variance).from_normal(scores)
        probability = np.outer(special.softmax(-(DOWNTURNS**2) / 2), OWN_WEIGHTS / OWN_WEIGHTS.sum())
        concentration = max(self.concentration, LEAST_CONCENTRATION)
        shape = np.maximum(default_factor, LEAST_DEFAULT_FACTOR)[:, None] / concentration
        scale = concentration * severity

        def excess(log_loss: float) -> float:
            return float((probability * special.gammaincc(shape, math.exp(log_loss) / scale)).sum()) - (1 - level)

        # A book that hardly ever loses anything has a VaR of 0, with or without the link.
        if excess(-LOG_LOSS_RANGE) <= 0:
            return -LOG_LOSS_RANGE
        return float(optimize.brentq(excess, -LOG_LOSS_RANGE, LOG_LOSS_RANGE, xtol=LOG_LOSS_TOLERANCE))
