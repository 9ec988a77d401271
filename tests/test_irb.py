"""Basel's capital formula, against a plain second writing of it (Basel II, paragraphs 272, 273 and 328 to 330)."""

import math
from statistics import NormalDist

import pytest
from pytest import approx

import lossflow

NORMAL = NormalDist()
PDS = [0.0003, 0.002, 0.01, 0.05, 0.2]
LGD = 0.45


def capital(pd, correlation):
    score = (NORMAL.inv_cdf(pd) + math.sqrt(correlation) * NORMAL.inv_cdf(0.999)) / math.sqrt(1 - correlation)
    return LGD * (NORMAL.cdf(score) - pd)


def corporate_capital(pd, maturity, size_adjustment):
    weight = (1 - math.exp(-50 * pd)) / (1 - math.exp(-50))
    correlation = 0.12 * weight + 0.24 * (1 - weight) - size_adjustment
    maturity_slope = (0.11852 - 0.05478 * math.log(pd)) ** 2
    return capital(pd, correlation) * (1 + (maturity - 2.5) * maturity_slope) / (1 - 1.5 * maturity_slope)


def other_retail_correlation(pd):
    weight = (1 - math.exp(-35 * pd)) / (1 - math.exp(-35))
    return 0.03 * weight + 0.16 * (1 - weight)


@pytest.mark.parametrize(("sales", "size_adjustment"), [(1, 0.04), (5, 0.04), (27.5, 0.02), (500, 0)])
def test_corporates_by_size_and_maturity(sales, size_adjustment):
    """Sales count from 5 to 50 million euros, and maturities from one to five years."""
    for maturity, counted in ((0.5, 1), (2.5, 2.5), (4, 4), (10, 5)):
        expected = [corporate_capital(pd, counted, size_adjustment) for pd in PDS]
        assert lossflow.irb_capital(PDS, LGD, maturity_years=maturity, annual_sales=sales) == approx(expected)


@pytest.mark.parametrize(
    ("irb_class", "correlation"),
    [("mortgage", lambda _: 0.15), ("revolving", lambda _: 0.04), ("other_retail", other_retail_correlation)],
)
def test_retail_classes_take_neither_maturity_nor_size(irb_class, correlation):
    expected = [capital(pd, correlation(pd)) for pd in PDS]
    assert lossflow.irb_capital(PDS, LGD, irb_class, maturity_years=5, annual_sales=5) == approx(expected)
