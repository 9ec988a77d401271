"""Histories in their shapes, periods and frequencies."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from helpers import shared, yearly_rates
from pytest import approx

import lossflow
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.history import read_history
from lossflow.schemas.inputs import HistorySettings

QUARTERS = pd.period_range("2008Q1", "2009Q4", freq="Q")


def history(*given, **settings):
    return read_history(given, HistorySettings(**settings), Sources())


def test_wide_long_turned_and_split_histories_are_one(write):
    wide = yearly_rates()
    write("parts/early.csv", wide[:12]), write("parts/late.csv", wide[10:]), write("parts/~$late.xlsx", "lock")
    forms = [
        wide.melt("year", var_name="Sector", value_name="Default rate").sample(frac=1, random_state=0),
        wide.set_index("year"),
        wide.assign(Remarks="checked in Q1"),
        wide.set_index("year").rename_axis(None),
        write("turned.csv", wide.set_index("year").T.rename_axis("sector").reset_index()),
        write(
            "summary.csv",
            "Default rates\n\n" + wide[::-1].to_csv(index=False) + "Mean,0.02,0.02,0.02\n\nSource: synthetic\n",
        ),
        write("parts/early.csv", wide[:12]).parent,
    ]
    for form in forms:
        assert history(form).rates[list("abc")].to_numpy() == approx(wide[list("abc")].to_numpy())
    with pytest.raises(lossflow.InputError, match=r"differs from early\.csv in 2015"):
        history(forms[-1], write("revised.csv", wide[10:].assign(a=0.5)))


@pytest.mark.parametrize(
    "periods",
    [
        QUARTERS.astype(str),
        *(
            QUARTERS.strftime(form)
            for form in (
                "%Y Q%q",
                "Q%q-%y",
                "%qQ%Y",
                "%b-%y",
                "%Y-%m",
                "%Y%m",
                "%d/%m/%Y",
                "%m/%d/%Y",
                "%d.%m.%y",
                "%B %d, %Y",
            )
        ),
        *(QUARTERS.start_time.strftime(form) for form in ("%d-%m-%Y", "%m/%d/%Y", "%Y-%m-%d %H:%M:%S", "%d %b %Y")),
        (QUARTERS.start_time - pd.Timestamp("1899-12-30")).days,
        QUARTERS.start_time,
        QUARTERS,
    ],
    ids=lambda periods: str(periods[1]),
)
def test_spellings_of_quarters(periods):
    frame = pd.DataFrame({"date": periods, "a": [0.01] * 4 + [0.02] * 4})
    assert history(frame, rates="per_period").rates.a.to_dict() == approx({2008: 1 - 0.99**4, 2009: 1 - 0.98**4})


def test_sub_annual_rates_need_their_meaning_and_complete_years():
    months = pd.DataFrame({"month": pd.period_range("2007-11", "2010-03", freq="M"), "a": 0.03})
    with pytest.raises(lossflow.InputError, match=r"history\.rates"):
        history(months)
    found = history(months, rates="annualised")
    assert found.rates.a.to_dict() == approx({2008: 0.03, 2009: 0.03})
    assert "incomplete years are left out: 2007, 2010" in found.readings[-1]
    assert history(months, rates="annualised", year_end_month="latest").end == date(2010, 3, 31)


def test_windows_ragged_starts_and_gaps():
    frame = yearly_rates().assign(b=lambda x: x.b.where(x.year > 2012)).query("year != 2018")
    found = history(frame, as_of="2023-06-30", window_years=12)
    assert (found.rates.index[0], found.end, found.rates.count().tolist()) == (2011, date(2022, 12, 31), [11, 9, 11])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,a\n2001,1.5\n2002,0.5\n", "row 2, column 'a': a rate is above 1.*history.unit"),
        ("year,a\n2001,0.1\n2001,0.2\n", "2001 repeats"),
        ("year,a,a\n2001,0.1,0.1\n", "two columns"),
        ("year,a\n2001,0.1\nlater,0.2\n", "'later' is not a date"),
        ("year,a\n2001,0\n2002,-\n", "zero or unknown"),
        ("date,a\n01/02/2001,0.1\n01/02/2002,0.2\n", "date_order"),
        ("year,sector,defaults,obligors\n2001,a,5,4\n", "exceeds the obligors"),
        ("year,a\n2001,0.1\n2002Q1,0.2\n", "one frequency"),
    ],
)
def test_faults(write, text, message):
    with pytest.raises(lossflow.InputError, match=message):
        history(write("h.csv", text))


def test_the_four_fred_files_load_together():
    found = history(shared("data/history/fred"), unit="percent", rates="annualised")
    cards = pd.read_csv(shared("data/history/fred/DRCCLACBS.csv"))
    assert found.rates.count().to_dict() == {"DRBLACBS": 39, "DRCCLACBS": 32, "DRFAPGACBS": 33, "DRSFRMACBS": 32}
    quarters = cards[cards.DATE.str.endswith("2009")].DRCCLACBS / 100
    assert found.rates.DRCCLACBS[2009] == approx(1 - (1 - quarters).prod() ** 0.25, rel=1e-12)


def test_moodys_and_sp_as_they_are():
    moodys, sp = shared("data/history/moodys_by_industry.csv"), shared("data/history/sp_default_counts.csv")
    assert history(moodys, unit="percent").rates.to_numpy() == approx(
        pd.read_csv(moodys, index_col=0).to_numpy() / 100, nan_ok=True
    )
    counts = history(sp)
    assert np.round(counts.rates * counts.obligors).sum().sum() == pd.read_csv(sp).defaults.sum()
