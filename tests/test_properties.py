"""What must hold for every engine and every book."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, MIXED, book, mixed_book
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import lossflow
from lossflow.models.engines import ENGINES

MIGRATION = {
    "ratings": ["A", "B", "D"],
    "transitions": {"A": {"A": 0.9, "B": 0.09, "D": 0.01}, "B": {"A": 0.1, "B": 0.85, "D": 0.05}},
    "values": {"A": 1.0, "B": 0.93},
}
EVERYTHING = MIXED | COLLATERAL | {"states": [{"default_factor": 0.5}, {"default_factor": 1.5}], "migration": MIGRATION}
EVERYTHING["sectors"] = {name: sector | {"mean_default_rate": 0.02} for name, sector in MIXED["sectors"].items()}
EVERYTHING["model_choice"] = {"df": 40}
OPTIONS = {"scenarios": 2000, "levels": [0.95, 0.999], "threads": 1}
every_engine = pytest.mark.parametrize("engine", ENGINES)


def figures(result):
    return [result.expected_loss, result.unexpected_loss, *(x for risk in result.levels for x in (risk.var, risk.es))]


@st.composite
def books(draw):
    seed, count = draw(st.integers(0, 10_000)), draw(st.sampled_from([1, 2, 7, 150]))
    frame = mixed_book(count, seed, collateral=draw(st.booleans()))
    frame.loc[frame.index[1::5], "pd"] = draw(st.sampled_from([0, 1e-6, 0.4, 1]))
    return frame.assign(rating=np.resize(["A", "B"], count))


@every_engine
@settings(max_examples=8)
@given(frame=books(), spread=st.sampled_from([0, 0.3]))
def test_contributions_add_up_and_es_is_no_less_than_var(engine, frame, spread):
    result = lossflow.calc(frame.assign(lgd_volatility=spread), EVERYTHING, engine, **OPTIONS)
    for by, method in ((None, "euler"), ("sector", "ul"), (["region", "sector"], "euler")):
        sums = (
            result.contributions(by, method).groupby("level")[["expected_loss", "unexpected_loss", "var", "es"]].sum()
        )
        for risk in result.levels:
            assert sums.loc[risk.level].tolist() == approx(
                [*figures(result)[:2], risk.var, risk.es], rel=1e-6, abs=1e-4
            )
            assert risk.es >= risk.var


@every_engine
@settings(max_examples=5)
@given(frame=books())
def test_scale_row_order_and_splitting_a_loan(engine, frame):
    """Analytic engines may take another grid, so they hold to their promised 0.1%."""
    base = figures(lossflow.calc(frame, EVERYTHING, engine, **OPTIONS))
    halves = frame.assign(ead=frame.ead / 2)
    for other, factor in (
        (frame.assign(ead=frame.ead * 1000), 1000),
        (frame[::-1], 1),
        (pd.concat([halves, halves]), 1),
    ):
        assert figures(lossflow.calc(other, EVERYTHING, engine, **OPTIONS)) == approx(
            [factor * x for x in base], rel=1e-3, abs=factor * 1e-3 * base[1]
        )


@every_engine
def test_pd_one_is_certain_and_pd_zero_or_no_exposure_adds_nothing(engine):
    frame = mixed_book(50, collateral=True).assign(rating="A")
    extra = book([7e5, 9e5, 0], [1, 0, 0.3], obligor_id=["gone", "safe", "empty"], rating="A", collateral="land")
    extra = extra if ENGINES[engine].default_only else extra.drop(1)
    base, more = (lossflow.calc(x, EVERYTHING, engine, **OPTIONS) for x in (frame, pd.concat([frame, extra])))
    assert figures(more) == approx(np.array(figures(base)) + 7e5 * np.array([1, 0, 1, 1, 1, 1]))
    assert more.contributions().set_index("obligor_id").loc["gone", "es"].tolist() == [7e5, 7e5]


@every_engine
def test_a_book_without_risk(engine):
    result = lossflow.calc(book([5.0, 0.0], [1, 0.1], rating="A"), EVERYTHING, engine, **OPTIONS)
    assert figures(result) == [5, 0, 5, 5, 5, 5]
