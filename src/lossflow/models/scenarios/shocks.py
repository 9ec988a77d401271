"""Shocks to default probabilities, rating thresholds and LGDs, as pure functions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import MacroModel, SectorResponse, look_up


def shift_threshold(pd: Floats, shift: Floats | float) -> Floats:
    """Φ(Φ⁻¹(PD) + shift), with the shift in standard deviations. A shift of 0 leaves a PD exactly as it is."""
    return np.where(np.asarray(shift) == 0, pd, special.ndtr(special.ndtri(pd) + shift))


def partly(base: Floats, shocked: Floats, share: Floats) -> Floats:
    """base + share × (shocked − base), which is exactly `shocked` at a share of 1."""
    return np.where(share < 1, base + share * (shocked - base), shocked)


def chances_below(transitions: Floats, pd: Floats) -> Floats:
    """The probability of ending below each performing rating: Φ of its lower threshold (Frey et al., section 2).

    `transitions` are given survival. They and the result are obligors × performing ratings, the best first, so the
    result's last column is the PD. A fall in assets acts on every column as it does on a PD.
    """
    at_or_below = np.cumsum(transitions[:, ::-1], axis=1)[:, ::-1]
    below = np.pad(at_or_below[:, 1:], ((0, 0), (0, 1)))
    # Exactly 1 above the best rating that can be reached, so that no shock opens the way to a better one.
    is_out_of_reach = np.cumsum(transitions, axis=1) == 0
    return np.where(is_out_of_reach, 1, np.minimum(pd[:, None] + (1 - pd[:, None]) * below, 1))


def transitions_given_survival(below: Floats, otherwise: Floats) -> Floats:
    """The reverse of `chances_below`. An obligor that cannot survive gets its row of `otherwise`."""
    chance = np.maximum(-np.diff(below, axis=1, prepend=1), 0)
    survival = chance.sum(axis=1, keepdims=True)
    return np.asarray(np.divide(chance, survival, out=otherwise.copy(), where=survival > 0))


def log_asset_deviation(mean: ArrayLike, variance: ArrayLike) -> Floats:
    """The deviation of the logarithm of a lognormal with this mean and variance: √ln(1 + variance / mean²)."""
    return np.asarray(np.sqrt(np.log1p(np.asarray(variance) / np.square(mean))))


def firm_default_probability(mean: ArrayLike, variance: ArrayLike, debt: ArrayLike, rate: ArrayLike) -> Floats:
    """P(lognormal assets of this mean and variance < debt × (1 + rate)): Gersbach and Lipponer, section 4."""
    deviation = log_asset_deviation(mean, variance)
    repayment = np.asarray(debt) * (1 + np.asarray(rate))
    return np.asarray(special.ndtr(np.log(repayment / mean) / deviation + deviation / 2))


def macro_moves(slopes: Mapping[str, float], model: MacroModel, drivers: Mapping[str, float]) -> dict[str, float]:
    """slope × (driver − its mean), by driver."""
    return {name: slope * (drivers[name] - model.drivers[name].mean) for name, slope in slopes.items()}


def macro_lgd_multipliers(model: MacroModel, drivers: Mapping[str, float]) -> dict[str, float]:
    """1 + Σ slope × (driver − its mean) by collateral type, and at least 0 (Kurth et al., 3.3)."""
    return {
        name: max(1 + sum(macro_moves(response.slopes, model, drivers).values()), 0.0)
        for name, response in model.collateral.items()
    }


def macro_pds(
    pd: Floats,
    weights: sparse.csr_array,
    shocked_sectors: Mapping[int, str],
    model: MacroModel,
    drivers: Mapping[str, float],
) -> Floats:
    """PDs given the drivers' values.

    A sector's probit default rate is a constant plus Σ slope × (driver − its mean) plus a normal residual. The
    constant is set so that the PD is the mean rate over all states of the drivers and the residual. With V the
    variance of both together and R that of the residual, fixing the drivers gives

        Φ((Φ⁻¹(PD)·√(1 + V) + Σ slope × (driver − its mean)) / √(1 + R)).

    `weights` is PDs × sectors, and `shocked_sectors` names the columns of it that respond. A PD in several
    sectors takes their weighted stretch and shift of its probit.
    """
    unresponsive = SectorResponse(slopes={}, variance=0, residual_variance=0)
    responses = look_up(model.sectors, shocked_sectors.values(), "macro model of sector", unresponsive)
    stretch = np.zeros(weights.shape[1])
    shift = np.zeros(weights.shape[1])
    for sector, response in zip(shocked_sectors, responses, strict=True):
        move = sum(macro_moves(response.slopes, model, drivers).values())
        residual_scale = np.sqrt(1 + response.residual_variance)
        stretch[sector] = np.sqrt(1 + response.variance) / residual_scale - 1
        shift[sector] = move / residual_scale
    return np.asarray(special.ndtr(special.ndtri(pd) * (1 + weights @ stretch) + weights @ shift))
