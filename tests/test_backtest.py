"""The backtest after years that do not vary, and its warnings. Histories are synthetic unless named."""

import numpy as np
import pandas as pd
import pytest
from helpers import book, codes, shared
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


def warnings_of(**rates):
    history = pd.DataFrame({"year": range(2000, 2020), **rates})
    found = lossflow.estimate(history, config={"calibration": {"bootstrap": 0}})
    return {note.code: note for note in lossflow.calc(book(1.0, 0.01), found).warnings}


@pytest.mark.parametrize("exceedances", [2, 3])
def test_a_rejected_sector_is_named_in_figures_made_from_the_calibration(exceedances):
    """In ten years, two or more exceedances have the chance 8.6%, and three or more 1.2%."""
    calm = np.resize([0.01, 0.02], 20)
    rising = calm * np.r_[np.ones(20 - exceedances), 3.0 ** np.arange(1, exceedances + 1)]
    found = warnings_of(a=rising, b=calm).get("backtest_rejected")
    if exceedances == 2:
        assert found is None
    else:
        assert "rejects 1 of the 2 sectors tested, and the sectors' mean" in found
        assert "'a' in 3 of 10 years" in found
        assert "'b'" not in found


def test_a_first_default_is_named_though_one_exceedance_rejects_nothing():
    found = warnings_of(a=[0.0] * 12 + [0.08] + [0.0] * 7)
    assert "backtest_rejected" not in found
    assert "'a' had 8.00% in 2012" in found["backtest_unforeseen_default"]


def test_the_warning_names_each_of_moodys_industries_that_a_binomial_test_rejects():
    config = {"history": {"unit": "percent"}, "calibration": {"bootstrap": 0}}
    found = lossflow.estimate(shared("data/history/moodys_by_industry.csv"), config=config)
    said = found.warnings[codes(found.warnings).index("backtest_rejected")]
    assert "rejects 6 of the 11 sectors" in said
    for name, test in found.diagnostics.backtest.sectors.items():
        p_value = stats.binomtest(len(test.exceedances), len(test.years), 0.05, alternative="greater").pvalue
        assert (f"'{name}'" in said) == (p_value < 0.05)
