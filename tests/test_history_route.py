"""From synthetic histories, laid out as agencies and central banks publish theirs, to moments and joint states."""

import numpy as np
import pandas as pd
from helpers import book, yearly_rates
from pytest import approx

import lossflow


def estimate(history, **reading):
    return lossflow.estimate(history, config={"history": reading, "calibration": {"bootstrap": 0}})


def by_sector(found, key):
    return {name: getattr(sector, key) for name, sector in found.parameters.sectors.items()}


def test_ragged_percentages_give_pandas_pairwise_moments(write):
    rates = yearly_rates().set_index("year")
    rates.loc[:2010, "a"] = np.nan
    rates.loc[2021:, "b"] = np.nan
    rates.loc[[2008, 2015], "c"] = 0
    found = estimate(write("percent.csv", (100 * rates).reset_index()), unit="percent")
    assert by_sector(found, "mean_default_rate") == approx(rates.mean().to_dict())
    assert by_sector(found, "default_volatility") == approx((rates.std() / rates.mean()).to_dict())
    assert found.parameters.matrix("sector_correlation", list(rates)) == approx(rates.corr().to_numpy())


def test_the_year_that_decides_a_volatility_is_named():
    rates = yearly_rates().set_index("year")
    rates.loc[:2007, "a"] = np.nan
    rates.loc[2012, "a"] = 0.3
    other_years = rates.a.drop(2012)
    described = estimate(rates).diagnostics["series"]["a"]
    assert described["decisive_year"] == 2012
    assert described["volatility_without_it"] == approx(other_years.std() / other_years.mean())


def test_a_folder_of_quarterly_series_each_with_its_own_dates(write):
    """Annualised rates compound to one less the geometric mean of a year's four survival rates."""
    rng = np.random.default_rng(0)
    yearly = {}
    for name, header, date_format, first_year in (
        ("CARDS", "DATE", "%d-%m-%Y", 2010),
        ("FARMS", "observation_date", "%Y-%m-%d", 2005),
        ("HOMES", "Published", "%Y-%m-%d", 2012),
    ):
        quarters = pd.date_range(f"{first_year}-01-01", "2024-04-01", freq="QS")
        percent = rng.uniform(1, 20, len(quarters)).round(2)
        path = write(f"series/{name}.csv", pd.DataFrame({header: quarters.strftime(date_format), name: percent}))
        complete_years = percent[quarters.year < 2024].reshape(-1, 4)
        yearly[name] = 1 - np.prod(1 - complete_years / 100, axis=1) ** 0.25
    found = estimate(path.parent, unit="percent", rates="annualised")
    assert by_sector(found, "mean_default_rate") == approx({name: rates.mean() for name, rates in yearly.items()})


def test_recoveries_that_fall_as_defaults_rise_raise_the_mean_loss():
    """Each year is an equally likely state, so the mean loss follows the mean of default rate × LGD."""
    history = yearly_rates().rename(columns={"a": "Speculative"})
    history["RR"] = 0.6 - 5 * history.Speculative + np.random.default_rng(1).normal(0, 0.04, len(history))
    found = estimate(history, sectors=["Speculative"], sector_map={"Speculative": "a"})
    lgd = 1 - history.RR
    assert list(found.parameters.sectors) == ["a"]
    assert found.diagnostics["severity"]["all"]["correlation_with_defaults"] == approx(lgd.corr(history.Speculative))

    result = lossflow.calc(book(np.ones(2000), 0.04, lgd=0.55), found.parameters, "scenario-mixture")
    uplift = (history.Speculative * lgd).mean() / (history.Speculative.mean() * lgd.mean())
    assert uplift > 1.02
    assert result.details["mean_loss"] == approx(2000 * 0.04 * 0.55 * uplift)
