"""The 1997 model on a given loss unit, and the limits of Poisson defaults, on synthetic books."""

import numpy as np
import pytest
from helpers import book, one_sector
from pytest import approx
from scipy import stats

import lossflow

INDEPENDENT = "creditriskplus-independent"
LOSS_UNIT = 1000
LEVEL = 0.999
GRID_POINTS = 600
VOLATILITIES = {"A": 0.5, "B": 1.0}
PARAMS = {"sectors": {name: {"default_volatility": volatility} for name, volatility in VOLATILITIES.items()}}
ROUNDINGS = {"up": np.ceil, "nearest": lambda units: np.maximum(np.round(units), 1)}


def weighted_book():
    """Each obligor lies in both sectors and keeps a specific part. Some lose under half a loss unit."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([1, 1, 1], 40)
    frame = book(rng.uniform(200, 12_000, 40), rng.uniform(0.01, 0.1, 40), lgd=0.5).drop(columns="sector")
    return frame.assign(A=weights[:, 0], B=weights[:, 1])


def banded(frame, banding):
    """Whole loss units, and the PDs that keep each expected loss."""
    exact_units = (frame.ead * frame.lgd).to_numpy() / LOSS_UNIT
    units = ROUNDINGS[banding](exact_units)
    return units.astype(int), frame.pd.to_numpy() * exact_units / units


def compound(count_distribution, intensities, units):
    """A random number of defaults, each of a size drawn in proportion to its intensity, by plain convolution."""
    one_default = np.bincount(units, intensities) / intensities.sum()
    several_defaults = np.eye(1, GRID_POINTS)[0]
    mass = np.zeros(GRID_POINTS)
    for probability in count_distribution.pmf(np.arange(GRID_POINTS)):
        mass += probability * several_defaults
        several_defaults = np.convolve(several_defaults, one_default)[:GRID_POINTS]
    return mass


def loss_distribution(frame, units, pds, size_biased=None):
    """Specific defaults are Poisson and each sector's negative binomial. A size-biased gamma has one more in shape."""
    specific = pds * (1 - frame.A - frame.B).to_numpy()
    mass = compound(stats.poisson(specific.sum()), specific, units)
    for name, volatility in VOLATILITIES.items():
        intensities = pds * frame[name].to_numpy()
        shape = volatility**-2
        defaults = stats.nbinom(shape + (name == size_biased), shape / (shape + intensities.sum()))
        mass = np.convolve(mass, compound(defaults, intensities, units))[:GRID_POINTS]
    return mass


def calc(frame, banding):
    config = {"portfolio": {"weights": list(VOLATILITIES)}}
    return lossflow.calc(
        frame, PARAMS, INDEPENDENT, config=config, levels=[LEVEL], loss_unit=LOSS_UNIT, banding=banding
    )


@pytest.mark.parametrize("banding", ROUNDINGS)
def test_a_rounded_book_against_its_distribution_by_convolution(banding):
    frame = weighted_book()
    mass = loss_distribution(frame, *banded(frame, banding))
    losses = LOSS_UNIT * np.arange(GRID_POINTS)
    expected_loss = (frame.ead * frame.lgd) @ frame.pd
    var = losses[np.searchsorted(mass.cumsum(), LEVEL)]
    result = calc(frame, banding)
    assert result.expected_loss == approx(expected_loss)
    assert result.unexpected_loss**2 == approx(mass @ (losses - expected_loss) ** 2)
    assert result.at(LEVEL).var == var
    assert result.at(LEVEL).es == approx(var + mass @ np.maximum(losses - var, 0) / (1 - LEVEL))


def test_each_obligors_contributions_are_its_covariance_and_conditional_means():
    """E[defaults of i; L = x] = pᵢ Σₖ wᵢₖ Pₖ(L = x − νᵢ), where Pₖ has sector k's factor size-biased."""
    frame = weighted_book()
    units, pds = banded(frame, "nearest")
    weights = {"A": frame.A, "B": frame.B, "specific": 1 - frame.A - frame.B}
    biased = sum(np.outer(weight, loss_distribution(frame, units, pds, name)) for name, weight in weights.items())
    shifted = np.array([np.pad(row, (size, 0))[:GRID_POINTS] for row, size in zip(biased, units, strict=True)])
    loss_by_total = (LOSS_UNIT * units * pds)[:, None] * shifted

    mass = loss_distribution(frame, units, pds)
    at_var = np.searchsorted(mass.cumsum(), LEVEL)
    var = loss_by_total[:, at_var] / mass[at_var]
    tail_mass_at_var = mass.cumsum()[at_var] - LEVEL
    es = (loss_by_total[:, at_var + 1 :].sum(axis=1) + tail_mass_at_var * var) / (1 - LEVEL)
    losses = LOSS_UNIT * np.arange(GRID_POINTS)
    covariance = loss_by_total @ (losses - mass @ losses)

    found = calc(frame, "nearest").contributions().set_index("obligor_id").loc[frame.obligor_id]
    assert found["unexpected_loss"].to_numpy() == approx(covariance / np.sqrt(covariance.sum()))
    assert found["var"].to_numpy() == approx(var)
    assert found["es"].to_numpy() == approx(es)


def test_the_cross_check_holds_where_no_loss_is_too_unlikely_for_a_float():
    """With 1,500 expected defaults at σ = 0.02, P(L = 0) is exp(−1175)."""
    frame = book(np.ones(15_000), 0.1)
    result = lossflow.calc(frame, one_sector(0.02), INDEPENDENT, levels=[LEVEL], loss_unit=1, cross_check=True)
    assert result.at(LEVEL).var == stats.nbinom.ppf(LEVEL, 2500, 2500 / 4000)
    assert result.details["checks"]["mass_error"] < 1e-12
    assert result.details["checks"]["panjer_gap"] < 1e-11


def test_the_poisson_warning_gives_the_size_of_both_faults():
    """Independent obligors at PD 36%: single defaults have √(1 − 0.36) = 0.8 of the Poisson deviation."""
    result = lossflow.calc(book(np.ones(5), 0.36), one_sector())
    [warning] = [warning for warning in result.warnings if warning.code == "poisson_defaults"]
    assert "20.0% less" in warning
    assert f"probability {stats.poisson.sf(5, 5 * 0.36):.2g} " in warning
    assert not any("Poisson" in warning for warning in lossflow.calc(book(np.ones(500), 0.005), one_sector()).warnings)
