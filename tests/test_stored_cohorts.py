"""Calibrations on records and on the store's own snapshots: archived, verified and replayed."""

import pandas as pd
import pytest
from helpers import codes, refusal
from rating_histories import counts_of, snapshots_of, steady_book

import lossflow
from lossflow.operations.schedule import has_sources

PARAMS = {"sectors": {name: {"default_volatility": 0.5, "asset_correlation": 0.1} for name in "ab"}}
DAYS = [day.date() for day in pd.date_range("2018-12-31", "2021-12-31", freq="YE")]
CALIBRATION = {"calibration": {"bootstrap": 20, "min_years": 3}, "checks": {"history_years": 3}, "engines": ["vasicek"]}


@pytest.fixture(scope="module")
def stack():
    snapshots = snapshots_of(steady_book(years=range(2019, 2022)), DAYS).rename(columns={"date": "as_of"})
    return snapshots.assign(ead=100.0, lgd=0.4, pd=snapshots["rating"].map({"A": 0.01, "BBB": 0.03, "B": 0.1, "D": 1}))


@pytest.fixture(scope="module")
def bank(stack, prefect_server, tmp_path_factory):
    """Four year ends. One is restated, one has a later run that is withdrawn, and one excludes its defaulted loans."""
    place = tmp_path_factory.mktemp("bank")

    def run(loans, **portfolio):
        config = {"engines": ["vasicek"], "portfolio": {"name": "loans", **portfolio}}
        return lossflow.run(loans, params=PARAMS, config=config, workspace=place).run_id

    first, second, third, fourth = (loans for _, loans in stack.groupby("as_of"))
    run(second.head(50))
    for loans in (first, second, third):
        run(loans)
    lossflow.withdraw(run(third.head(50)), reason="A part of the book", workspace=place)
    run(fourth, exclude={"rating": ["D"]})
    return place


def test_the_store_gives_what_its_official_snapshots_do(bank, stack, cli):
    found = lossflow.cohorts(from_store=True, workspace=bank)
    expected = lossflow.cohorts(stack)
    assert counts_of(found) == counts_of(expected)
    assert found.transitions == expected.transitions
    assert "Not used: 1 superseded, 1 withdrawn" in found.summary()
    assert "excluded_defaults_counted" in codes(found.readings)
    assert cli("cohorts", "--portfolio", "loans", "--workspace", bank, "--json").json["rates"] == found["rates"]
    assert "no official run of 'loan'" in refusal(
        lossflow.cohorts, from_store=True, portfolios=["loan"], workspace=bank
    )
    assert "no official run" in refusal(lossflow.cohorts, from_store=True, workspace="empty")


def test_the_schedule_calibrates_on_the_store_and_a_bundle_replays_it(bank, stack, write, cli):
    config = write("settings.yaml", {**CALIBRATION, "history": {"records": {"from_store": True}}})
    assert has_sources(lossflow.Settings(history={"records": {"from_store": True}}))
    stored = lossflow.calibrate(config=config, workspace=bank, trigger="schedule")
    assert stored.parameters == lossflow.estimate(stack, config=CALIBRATION).parameters
    assert stored.parameters == lossflow.estimate(config=config, workspace=bank).parameters
    again = cli("calibrate", "--from-store", "--config", write("c.yaml", CALIBRATION), "--workspace", bank, "--json")
    assert (again.json["calibration_id"], again.json["unchanged"]) == (stored.calibration_id, True)

    loans = stack[stack["as_of"] == DAYS[-1]]
    config = {**CALIBRATION, "portfolio": {"name": "other"}}
    run = lossflow.run(loans, calibration=stored.calibration_id, config=config, workspace=bank)
    [bundle] = cli("audit", "export", run.run_id, "--workspace", bank, "--json").json["files"]
    for place in (bank, bundle):
        assert lossflow.replay(run.run_id, place).identical
        assert lossflow.verify(workspace=place).ok

    assert "several portfolios: 'loans', 'other'" in refusal(lossflow.cohorts, from_store=True, workspace=bank)
    both = lossflow.cohorts(from_store=True, portfolios=["loans", "other"], workspace=bank)
    assert counts_of(both) == counts_of(lossflow.cohorts(stack))
    lossflow.withdraw(run.run_id, reason="Only a trial", workspace=bank)


def test_a_calibration_on_files_of_snapshots_replays_without_them(stack, write, prefect_server):
    files = [write(f"stack/loans_{day}.csv", loans.drop(columns="as_of")) for day, loans in stack.groupby("as_of")]
    run = lossflow.run(stack[stack["as_of"] == DAYS[-1]], history=files[0].parent, config=CALIBRATION)
    assert "snapshots_far_apart" in codes(run.notes)
    for file in files:
        file.unlink()
    assert lossflow.replay(run.run_id).identical
    stored = lossflow.sql("SELECT year, sector, obligors, default_rate * obligors AS defaults FROM history")
    found = {(row.year, row.sector): (row.obligors, round(row.defaults)) for row in stored.itertuples()}
    assert found == counts_of(lossflow.cohorts(stack))
