"""Tails of the latent-variable models on synthetic books, against distributions summed here by quadrature.

Simulated figures are held to four standard errors.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import book, one_sector
from pytest import approx
from scipy import special, stats

import lossflow
from lossflow import latent

LEVEL = 0.999


def normal_nodes(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def scale_nodes(df):
    """Values of √(χ²/ν), which multiplies the thresholds in the t model, and their probabilities."""
    if df == np.inf:
        return np.ones(1), np.ones(1)
    scales = np.exp(np.linspace(-4.5, 1.3, 60))
    weights = stats.chi.pdf(scales, df, scale=df**-0.5) * scales
    return scales, weights / weights.sum()


def one_factor_states(pds, correlation, df):
    """Conditional PDs (states × PDs), and each state's probability."""
    factor, factor_weights = normal_nodes(150)
    scales, scale_weights = scale_nodes(df)
    thresholds = scales[:, None, None] * stats.t.ppf(pds, df)
    conditional = special.ndtr((thresholds + np.sqrt(correlation) * factor[:, None]) / np.sqrt(1 - correlation))
    return conditional.reshape(-1, len(pds)), np.outer(scale_weights, factor_weights).ravel()


def assert_tail(risk, mass):
    """Losses are whole numbers, so VaR may also lie one step off."""
    var = np.searchsorted(mass.cumsum(), risk.level)
    es = var + mass @ np.maximum(np.arange(len(mass)) - var, 0) / (1 - risk.level)
    assert risk.var == approx(var, abs=4 * risk.var_se + 1)
    assert risk.es == approx(es, abs=4 * risk.es_se)
    assert risk.es_se < 0.01 * es


@pytest.mark.parametrize("df", [np.inf, 4, 10])
def test_default_counts_are_a_mixture_of_binomials(df):
    """The quadrature here leaves out about 1e-7 of the t model's scale."""
    conditional, weights = one_factor_states([0.01], 0.15, df)
    exact = weights @ stats.binom.pmf(np.arange(61), 60, conditional)
    assert latent.default_count_distribution(60, 0.01, 0.15, df) == approx(exact, abs=1e-6)


@pytest.mark.parametrize(("engine", "df"), [("gaussian", np.inf), ("student-t", 5)])
def test_a_concentrated_book_with_pds_from_a_basis_point_to_a_half(engine, df):
    exposures = [40, 25, 12, 9, 7, 5, 3, 2, 2, 1]
    pds = [0.0001, 0.002, 0.02, 0.0005, 0.08, 0.01, 0.5, 0.03, 0.5, 0.1]
    conditional, weights = one_factor_states(pds, 0.2, df)
    mass = np.tile(np.eye(1, sum(exposures) + 1), (len(weights), 1))
    for exposure, default in zip(exposures, conditional.T, strict=True):
        mass += default[:, None] * (np.roll(mass, exposure, axis=1) - mass)
    options = {"df": df} if engine == "student-t" else {}
    frame = book(np.array(exposures, float), pds)
    result = lossflow.calc(frame, one_sector(correlation=0.2), engine, levels=[LEVEL], scenarios=60_000, **options)
    assert_tail(result.at(LEVEL), weights @ mass)


def crossed_distribution(obligors, pds, common, own):
    """Defaults in 2 industries × 2 regions. Each obligor loads on a common factor, its industry and its region.

    Given the common factor and both regions, the industries are independent, and alike.
    """
    nodes, weights = normal_nodes(24)
    shared, north, south, industry = np.meshgrid(nodes, nodes, nodes, nodes, indexing="ij", sparse=True)
    points = 4 * obligors + 1
    # The generating function is summed on the unit circle, and inverted by FFT.
    transform = []
    cells = [
        special.ndtr(
            (special.ndtri(pds) + common * shared + own * (industry + region)) / np.sqrt(1 - common**2 - 2 * own**2)
        )
        for region in (north, south)
    ]
    for z in np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points):
        in_north, in_south = ((1 + cell * (z - 1)) ** obligors for cell in cells)
        one_industry = (in_north * in_south) @ weights
        transform.append(one_industry**2 @ weights @ weights @ weights)
    return np.fft.irfft(transform, points)


@pytest.fixture(scope="module")
def crossed_mass():
    return crossed_distribution(obligors=15, pds=0.02, common=0.3, own=0.3)


@pytest.fixture
def crossed_book():
    industry = np.repeat(["Mining", "Retail"], 30)
    region = np.resize(["North", "South"], 60)
    return book(np.ones(60), 0.02, industry=industry, region=region).drop(columns="sector")


def test_loadings_on_several_factors(crossed_book, crossed_mass):
    loadings = [0.3 * pd.get_dummies(crossed_book[name], f"loading_{name}") for name in ("industry", "region")]
    frame = crossed_book.join(loadings).assign(loading_common=0.3, sector="a")
    result = lossflow.calc(frame, {"factor_correlation": 0}, "gaussian", levels=[LEVEL], scenarios=40_000)
    assert_tail(result.at(LEVEL), crossed_mass)


def test_crossed_columns_as_sectors_whose_correlation_matrix_is_singular(crossed_book, crossed_mass):
    """Three equal loadings: cells share the common factor, and another third for each of industry and region."""
    cells = {
        f"{industry} / {region}": {industry, region}
        for industry, region in crossed_book[["industry", "region"]].to_numpy()
    }
    correlation = {first: {second: (1 + len(cells[first] & cells[second])) / 3 for second in cells} for first in cells}
    assert np.linalg.matrix_rank(pd.DataFrame(correlation)) == 3
    params = {"sectors": {name: {"asset_correlation": 3 * 0.3**2} for name in cells}, "factor_correlation": correlation}
    config = {"portfolio": {"columns": {"sector": ["industry", "region"]}}}
    result = lossflow.calc(crossed_book, params, "gaussian", config=config, levels=[LEVEL], scenarios=40_000)
    assert_tail(result.at(LEVEL), crossed_mass)
