"""The backtest after years that do not vary. All histories are synthetic."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import lossflow


def backtest(rates, cohort=None, **settings):
    history = pd.DataFrame({"year": range(2000, 2000 + len(rates)), "a": rates})
    config = {"history": {"cohorts": {"a": cohort} if cohort else {}}, "calibration": {"bootstrap": 0, **settings}}
    return lossflow.estimate(history, config=config).diagnostics.backtest.sectors["a"]


@pytest.mark.parametrize("cohort", [None, 200])
def test_the_first_defaults_after_years_without_any_are_an_exceedance(cohort):
    """Four years are tested, so the chance of at least one exceedance is 1 − 0.95⁴."""
    found = backtest([0.0] * 11 + [0.06, 0.0, 0.005], cohort)
    assert found.years == (2010, 2011, 2012, 2013)
    assert found.quantile[:2] == (0, 0)
    assert found.exceedances == (2011,)
    assert (found.expected, found.p_value) == approx((0.2, 1 - 0.95**4))


def test_a_rise_from_a_constant_rate_is_an_exceedance_and_the_same_rate_is_not():
    """The floor of 0.001 on σ puts the quantile 0.16% above the rate."""
    found = backtest([0.02] * 11 + [0.021])
    assert found.years == (2010, 2011)
    assert found.quantile == approx((0.02, 0.02), rel=2e-3)
    assert found.exceedances == (2011,)


@pytest.mark.parametrize(("defaults", "exceedances"), [(8, ()), (9, (2010,))])
def test_after_constant_counts_the_quantile_is_poissons(defaults, exceedances):
    found = backtest([4 / 200] * 10 + [defaults / 200], cohort=200)
    assert found.quantile == approx((stats.poisson.ppf(0.95, 4) / 200,))
    assert found.exceedances == exceedances


def test_a_gap_is_neither_tested_nor_counted_as_an_earlier_year():
    found = backtest([0.0, np.nan, 0.0, 0.0, 0.0, np.nan, 0.03], backtest_years=3)
    assert found.years == (2004, 2006)
    assert found.exceedances == (2006,)
