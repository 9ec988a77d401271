"""Basel's internal-ratings-based capital formula, without the 1.06 factor and without input floors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from lossflow.models.core.arrays import Floats
from lossflow.models.formulas.latent import vasicek_quantile

IRB_CLASSES = ("corporate", "mortgage", "revolving", "other_retail")


def irb_capital(
    pd: ArrayLike,
    lgd: ArrayLike,
    irb_class: ArrayLike = "corporate",
    maturity_years: ArrayLike = 2.5,
    annual_sales: ArrayLike = 50.0,
) -> Floats:
    """Capital K per unit of EAD (Basel II, paragraphs 272, 273 and 328 to 330). The risk weight is 12.5·K.

    `annual_sales` is in millions of euros and lowers the correlation of corporates below 50. The maturity
    adjustment has a pole at a PD of 3e-6, so it takes the PD at no less than Basel's floor of 0.03%.
    """
    probability, kind = np.asarray(pd, dtype=np.float64), np.asarray(irb_class)
    if not np.isin(kind, IRB_CLASSES).all():
        raise ValueError(f"irb_class must be one of {', '.join(IRB_CLASSES)}")

    def blend(decay: float, at_high_pd: float, at_low_pd: float) -> Floats:
        share = np.expm1(-decay * probability) / np.expm1(-decay)
        return np.asarray(at_high_pd * share + at_low_pd * (1 - share))

    corporate = blend(50, 0.12, 0.24) - 0.04 * (1 - (np.clip(np.asarray(annual_sales), 5, 50) - 5) / 45)
    correlation = np.select([kind == name for name in IRB_CLASSES], [corporate, 0.15, 0.04, blend(35, 0.03, 0.16)])
    slope = (0.11852 - 0.05478 * np.log(np.maximum(probability, 3e-4))) ** 2
    maturity = (1 + (np.clip(np.asarray(maturity_years), 1, 5) - 2.5) * slope) / (1 - 1.5 * slope)
    unexpected = vasicek_quantile(0.999, probability, correlation) - probability
    return np.asarray(np.asarray(lgd) * unexpected * np.where(kind == "corporate", maturity, 1))
