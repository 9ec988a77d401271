"""Mark-to-market losses from rating changes."""

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, book, mixed_book, one_sector, shared
from pytest import approx
from scipy import stats

import lossflow

THREE = {
    "ratings": ["A", "B", "C", "D"],
    "transitions": {"B": {"A": 0.05, "B": 0.84, "C": 0.1, "D": 0.01}},
    "values": {"A": 101, "B": 100, "C": 99},
}


def test_creditmetrics_two_bonds():
    table = pd.read_csv(shared("reference/creditmetrics_two_bonds.csv"), index_col="rating")
    transitions = {name: (table[f"p_{name}_pct"] / 100).to_dict() for name in ("BBB", "A")}
    params = {**one_sector(correlation=0.3), "migration": {"ratings": list(table.index), "transitions": transitions}}
    today = np.array([107.55, 106.30])
    values = {f"value_{rating}": [row.value_BBB, row.value_A] for rating, row in table[:-1].iterrows()}
    bonds = book(today, [0.0018, 0.0006], lgd=1 - 51.13 / today, rating=["BBB", "A"], **values)
    one, both = (
        lossflow.calc(frame, params, "migration", levels=[0.99], scenarios=400_000) for frame in (bonds[:1], bonds)
    )
    assert 107.55 - one.expected_loss == approx(107.09, abs=0.005)
    assert one.unexpected_loss == approx(2.99, abs=0.005 + 4 * one.details["unexpected_loss_se"])
    assert today.sum() - both.levels[0].var == approx(204.40)


def test_the_convolution_without_volatility_is_a_skellam():
    result = lossflow.calc(
        book(np.full(200, 100.0), 0, rating="B"),
        {**one_sector(), "migration": THREE},
        "migration-analytic",
        levels=[0.01, 0.999],
        loss_unit=1,
    )
    exact = stats.skellam(20 / 0.99, 10 / 0.99)
    assert (result.expected_loss, result.unexpected_loss) == approx((exact.mean(), exact.std()))
    assert [risk.var for risk in result.levels] == exact.ppf([0.01, 0.999]).tolist()
    assert result.levels[0].var < 0


def test_analytic_contributions_are_derivatives():
    frame, params = (
        mixed_book().assign(rating="B"),
        {**MIXED, "migration": {**THREE, "values": {"A": 110, "B": 100, "C": 85}}},
    )

    def es(scale):
        scaled = frame.assign(ead=frame.ead * np.where(frame.sector == "b", scale, 1))
        return lossflow.calc(scaled, params, "migration-analytic", levels=[0.99], loss_unit=100)

    assert es(1).contributions("sector").es[1] == approx(
        (es(1.01).levels[0].es - es(0.99).levels[0].es) / 0.02, rel=1e-3
    )


@pytest.mark.parametrize(
    ("engine", "default_only"), [("migration", "gaussian"), ("migration-analytic", "creditriskplus")]
)
def test_without_migration_each_is_its_default_only_engine(engine, default_only):
    frame = mixed_book().assign(rating="B")
    still = {**MIXED, "migration": {**THREE, "transitions": {"B": {"B": 0.99, "D": 0.01}}}}
    expected = lossflow.calc(frame, still, default_only, scenarios=20_000)
    assert lossflow.calc(frame, still, engine, scenarios=20_000).levels == expected.levels
    # Moves that are worth almost nothing take the full method, and must come to the same.
    slight = lossflow.calc(
        frame,
        {**MIXED, "migration": {**THREE, "values": {"A": 1 + 1e-7, "B": 1, "C": 1 - 1e-7}}},
        engine,
        scenarios=20_000,
    )
    for own, other in zip(slight.levels, expected.levels, strict=True):
        assert own.es == approx(other.es, rel=1e-3, abs=4 * np.hypot(own.es_se or 0, other.es_se or 0))


def test_published_matrices_with_spreads_and_durations():
    labels = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
    spreads = dict(zip(labels, np.array([4, 6, 9, 15, 30, 50, 100]) / 1000, strict=False))
    migration = {
        "transitions_file": {"path": str(shared("data/ratings/JLT.csv")), "labels": labels},
        "spreads": spreads,
    }
    result = lossflow.calc(
        book([100.0], 0.0045, lgd=0.5, rating="Baa2", Duration=4),
        one_sector(0.5, 0.2),
        "migration-analytic",
        config={"migration": migration},
    )
    row = pd.read_csv(shared("data/ratings/JLT.csv")).to_numpy()[3, :-1]
    assert result.expected_loss == approx(
        0.225 + 100 * row @ (1 - np.exp(-4 * (np.array(list(spreads.values())) - 0.015)))
    )
    with pytest.raises(lossflow.InputError, match="cannot be valued"):
        lossflow.calc(
            book([100.0], 0.0045, rating="BBB"), one_sector(0.5, 0.2), "migration", config={"migration": migration}
        )
