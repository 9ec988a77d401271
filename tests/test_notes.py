"""Every result carries the readings and warnings of all that it was made from: in Python, JSON and the terminal."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import MIXED, book, mixed_book, one_sector, yearly_rates

import lossflow

INVALID = {"a": {"b": 0.9, "c": 0.9}, "b": {"c": -0.9}}
PARAMS = {
    **MIXED,
    "sector_correlation": INVALID,
    "repair_correlations": True,
    "collateral": {"land": {"severity_volatility": 0.2}},
}
SETTINGS = {"portfolio": {"quarantine": 0.5}, "options": {"scenarios": 2000}}
# From the settings, the portfolio twice, the parameters, and the engine's run.
CODES = {"settings_file", "column_alias", "rows_quarantined", "correlations_repaired", "collateral_not_named"}


@pytest.fixture
def files(write):
    loans = mixed_book(40).rename(columns={"ead": "Balance"})
    loans.loc[7, "pd"] = 7
    write("book.csv", loans), write("params.yaml", PARAMS), write("workspace/lossflow.yaml", SETTINGS)


@pytest.mark.parametrize(
    "command",
    [
        "calc book.csv",
        "calc book.csv --by sector",
        "stress book.csv --pd-multiplier 2",
        "stress book.csv --target 400000",
        "whatif book.csv --sell o1",
        "whatif book.csv --sell o1 --engine gaussian",
        "compare book.csv book.csv",
        "limits book.csv",
        "diversification book.csv",
        "model-risk book.csv --df 10",
    ],
)
def test_each_command_gives_every_note(cli, files, command):
    arguments = (*command.split(), "--params", "params.yaml")
    document, printed = cli(*arguments, "--json").json, cli(*arguments).out
    assert {note["code"] for note in document["notes"]} >= CODES
    for note in document["notes"]:
        assert note["message"] in document[f"{note['weight']}s"]
        assert note["message"].replace("−", "-") in printed


def test_a_run_and_what_is_asked_of_it_later_give_every_note(cli, files, prefect_server):
    run = lossflow.run(
        "book.csv", params="params.yaml", overrides={"engines": ["creditriskplus"], "checks": {"largest_share": 0.01}}
    )
    later = lossflow.load_run()
    for result in (run, run.results[0], run.limits, later.calc(), lossflow.whatif(later, sell=["o1"])):
        assert {note.code for note in result.notes} >= {*CODES, "check_failed"}
    assert {note.code for note in lossflow.likely_states(later, 1e5).notes} >= CODES - {"collateral_not_named"}
    assert "Data check failed" in cli("audit", "show").out


def test_a_settings_file_that_nobody_named_warns_when_it_meets_a_dataframe(write, workspace):
    frame, params = book(np.ones(10), 0.5), one_sector(0.5)
    write("workspace/lossflow.yaml", {"portfolio": {"units": {"pd": "percent"}}})
    result = lossflow.calc(frame, params)
    assert result.expected_loss == pytest.approx(0.05)
    assert result.warnings[0].code == "settings_picked_up"
    assert f"{workspace / 'lossflow.yaml'}, which sets portfolio.units" in result.warnings[0]
    alone = lossflow.calc(frame, params, config={})
    assert alone.expected_loss == pytest.approx(5)
    assert not [note for note in alone.notes if note.code.startswith("settings")]
    assert lossflow.estimate(yearly_rates()).warnings[0].code == "settings_picked_up"


def test_a_warning_of_one_part_names_the_part():
    position = lossflow.load(book(np.ones(1000), 0.001), one_sector(0.5))
    assert position.calc().warnings == ()
    found = lossflow.stress(position, pd_multiplier=600, volatility_multiplier=0)
    assert {note.part for note in found.warnings if note.code == "poisson_defaults"} == {"stressed"}
    assert "Warning (stressed): The Poisson" in found.summary()


def test_an_estimates_warnings_follow_it_however_it_is_passed(cli, write, prefect_server):
    history = yearly_rates()
    history.loc[4, "a"] = 0.5
    config = {"calibration": {"bootstrap": 0}, "engines": ["vasicek"]}
    estimate = lossflow.estimate(history, config=config)
    calibration = lossflow.calibrate(history, config=config)
    printed = write("printed.json", cli("estimate", write("h.csv", history), "--json", "--out", "out.yaml").out)
    results = [
        lossflow.calc(mixed_book(), params, config=config) for params in (estimate, calibration, printed, "out.yaml")
    ]
    results += [
        lossflow.load(mixed_book(), config=config).calc(),
        lossflow.run(mixed_book(), params=estimate, config=config),
    ]
    for result in results:
        assert {note.part for note in result.warnings if note.code == "decisive_year"} == {"calibration"}
    assert len({result.unexpected_loss for result in results[:5]}) == 1
    assert lossflow.Parameters(**yaml.safe_load(Path("out.yaml").read_text())).sectors == estimate.parameters.sectors


def test_how_a_deals_file_was_read_is_said():
    deal = pd.DataFrame({"Borrower": ["new"], "ead": 5.0, "lgd": 0.5, "pd": 0.01, "sector": "a"})
    found = lossflow.whatif(lossflow.load(mixed_book(), MIXED), add=deal)
    assert [(note.code, note.part) for note in found.readings] == [("column_alias", "new loans")]
