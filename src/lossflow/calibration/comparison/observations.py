"""A default history as the three kinds of observation that every model must explain alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Bools, Floats, Ints

# A rate of 100% has no finite normal score. Without a cohort size it is taken as this.
HIGHEST_RATE = 0.999


@dataclass(frozen=True)
class Cells:
    """Observations of one kind. Each array has an entry for each."""

    year: Ints
    sector: Ints
    rate: Floats
    obligors: Floats


@dataclass(frozen=True)
class Observations:
    """The years and sectors that have a rate. A gap is in none of the three kinds.

    Attributes
    ----------
    counted : Cells
        With a cohort size. The likelihood is the probability of that many defaults.
    exact : Cells
        A positive rate without one. The likelihood is the density of the rate.
    censored : Cells
        No default, and no cohort size. `rate` is the sector's lowest positive rate, which stands for the least that
        its cohorts can show. The likelihood is the probability of a rate below it.
    probits : (years, sectors) array
        Roughly Φ⁻¹ of each rate, finite in a year of no default, and NaN in a gap. Searches start from these.
    """

    counted: Cells
    exact: Cells
    censored: Cells
    probits: Floats


def observe(rates: Floats, obligors: Floats) -> Observations:
    """From (years, sectors) arrays with NaN for what is unknown. Each sector must have a positive rate."""
    rates = np.maximum(rates, 0)
    is_counted = ~np.isnan(rates) & (obligors > 0)
    is_exact = ~is_counted & (rates > 0)
    is_censored = ~is_counted & (rates == 0)
    below_one = np.minimum(rates, HIGHEST_RATE)
    lowest_positive = np.broadcast_to(np.where(rates > 0, below_one, 1).min(axis=0), rates.shape)

    def cells(chosen: Bools, values: Floats) -> Cells:
        year, sector = np.nonzero(chosen)
        return Cells(year, sector, values[chosen], obligors[chosen])

    with_half_a_default = (rates * obligors + 0.5) / (obligors + 1)
    typical = np.select([is_counted, is_censored], [with_half_a_default, lowest_positive / 2], below_one)
    return Observations(
        counted=cells(is_counted, rates),
        exact=cells(is_exact, below_one),
        censored=cells(is_censored, lowest_positive),
        probits=special.ndtri(typical),
    )
