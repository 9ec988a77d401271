"""The remedies of the refusals about a calibration's other files, and the way of their notes. All data is synthetic."""

import numpy as np
import pandas as pd
import pytest
from helpers import book, one_sector, yearly_rates
from pytest import approx

import lossflow

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2020-01-01", periods=40, name="date")
RETURNS = pd.DataFrame(0.01 * (RNG.normal(size=(40, 1)) + RNG.normal(size=(40, 2))), DAYS, ["x", "y"]).round(5)
FIRMS = {"x": "a", "y": "a"}


def asset_correlation(write, frame=RETURNS, history=None, **assets):
    file = str(write("returns.csv", frame.reset_index()))
    assets = {"returns_file": file, "firms": FIRMS, "default_rates": {"a": 0.01}, **assets}
    config = {"history": history or {}, "calibration": {"route": "assets", "assets": assets, "bootstrap": 0}}
    return lossflow.estimate(config=config).parameters.sectors["a"].asset_correlation


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"firms": {}}, r"List them in calibration\.assets\.firms"),
        ({"firms": {"xx": "a", "y": "a"}}, r"'x'.*calibration\.assets\.firms"),
        ({"firms": {"x": "a"}}, "two firms a sector"),
        ({"default_rates": {}}, r"calibration\.assets\.default_rates"),
        ({"correlations_file": "other.csv"}, "Set the one, and not the other"),
        ({"history": {"as_of": "2019-12-31"}}, r"history\.as_of to a later date"),
        ({"frame": (1 + RETURNS).cumprod()}, "'x', 'y'. Give returns, not prices"),
        ({"frame": pd.concat([RETURNS, RETURNS[:3]])}, "Give each date once"),
    ],
)
def test_returns_without_the_fault_give_the_correlation_of_pandas(write, fault, words):
    with pytest.raises(lossflow.InputError, match=words) as refusal:
        asset_correlation(write, **fault)
    assert len(str(refusal.value).splitlines()) == 1
    assert asset_correlation(write) == approx(RETURNS.x.corr(RETURNS.y))


def test_returns_after_the_date_are_left_out(write):
    early = RETURNS[:"2020-01-31"]
    assert asset_correlation(write, history={"as_of": "2020-01-31"}) == approx(early.x.corr(early.y))


def test_a_short_series_may_be_left_out_or_pooled():
    frame = yearly_rates().assign(c=lambda rates: rates.c[:3])
    volatility = (frame.std() / frame.mean())[["a", "b"]]
    with pytest.raises(lossflow.InputError, match=r"history\.sectors.*calibration\.fallback"):
        lossflow.estimate(frame)
    without = lossflow.estimate(frame, config={"history": {"sectors": ["a", "b"]}, "calibration": {"bootstrap": 0}})
    pooled = lossflow.estimate(frame, config={"calibration": {"fallback": "pooled", "bootstrap": 0}})
    assert without.to_frame().default_volatility.tolist() == approx(volatility.tolist())
    assert pooled.to_frame().default_volatility.tolist() == approx([*volatility, volatility.mean()])


def test_a_historys_notes_reach_a_calculation_through_a_parameter_file(cli, write, tmp_path):
    frame = yearly_rates().rename(columns={"year": "Anno"})
    frame.loc[3, "a"] = -0.001
    config = write("s.yaml", {"calibration": {"bootstrap": 0}})
    cli("estimate", write("h.csv", frame), "--config", config, "--out", tmp_path / "p.yaml")
    command = ["calc", write("b.csv", book([1.0, 2], 0.01)), "--params", tmp_path / "p.yaml"]
    weights = {note["code"]: note["weight"] for note in cli(*command, "--json").json["notes"]}
    assert (weights["period_column_inferred"], weights["negative_year_as_zero"]) == ("reading", "warning")
    assert "net recoveries in 2008" in cli(*command).out


def test_transitions_beside_their_file_win_and_say_so(write):
    stated = {"A": {"A": 0.98, "D": 0.02}}
    file = str(write("m.csv", "from,A,D\nA,99,1\n"))
    position = lossflow.load(
        book(1.0, 0.01), {**one_sector(), "migration": {"transitions_file": file, "transitions": stated}}
    )
    assert position.parameters.migration.transitions == stated
    assert "transitions_file_overruled" in [note.code for note in position.calc().notes]
