"""What-if, what moved, and limits."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, MIXED, PARAMS, book, buergisser_book, mixed_book, one_sector, shared
from pytest import approx

import lossflow

DEAL = book([4e5, 1e5], [0.01, 0.03], ["b", "c"], 0.5, obligor_id=["new", "newer"])


@pytest.mark.parametrize("engine", ["creditriskplus", "creditriskplus-factors", "vasicek", "gaussian"])
def test_a_deal_against_running_the_edited_book(engine):
    frame = mixed_book(collateral=True)
    position = lossflow.load(frame, MIXED | COLLATERAL, scenarios=60_000)
    found = lossflow.whatif(position, add=DEAL, sell=["o1"], resize={"o2": 3}, resize_sectors={"a": 0.5}, engine=engine)
    factor = np.where(frame.sector == "a", 0.5, 1) * np.append([1, 0, 3], np.ones(297))
    edited = lossflow.calc(
        pd.concat([frame.assign(ead=frame.ead * factor), DEAL]),
        MIXED | COLLATERAL,
        engine,
        levels=[0.999],
        scenarios=60_000,
    )
    risk = edited.levels[0]
    assert found["after"]["expected_loss"] == approx(edited.expected_loss)
    assert found["after"]["es"] == approx(risk.es, rel=1e-3, abs=6 * (risk.es_se or 0))


@pytest.mark.parametrize(("engine", "tolerance"), [("creditriskplus", 0.002), ("gaussian", 0.01)])
def test_a_small_change_costs_its_euler_contribution(engine, tolerance):
    """The change is 0.03% of ES, far below a step of the grid or the error of two separate simulations."""
    position = lossflow.load(mixed_book(2000), MIXED, levels=[0.999], scenarios=40_000)
    found = lossflow.whatif(position, resize_sectors={"a": 1.002}, engine=engine)
    own = position.calc(engine).contributions("sector").iloc[0]
    assert found["change"]["es"] == approx(0.002 * own.es, rel=tolerance, abs=4 * (found["es_change_se"] or 0))
    assert engine == "gaussian" or found["change"]["var"] == approx(0.002 * own["var"], rel=0.01)


def test_the_spread_in_a_granular_book_is_the_loans_own_capital():
    position = lossflow.load(book(np.ones(100), 0.03), one_sector(correlation=0.2))
    found = lossflow.whatif(
        position, add=book([10.0], 0.01, lgd=0.5, obligor_id=["new"]), engine="vasicek", hurdle_rate=0.12
    )
    assert found["break_even_spread"] == approx(0.5 * (0.01 + 0.12 * (0.145525 - 0.01)), rel=1e-5)
    assert found["diversification_benefit"] == approx(0, abs=1e-9)


def test_selling_one_of_buergissers_sectors():
    found = lossflow.whatif(lossflow.load(buergisser_book(), PARAMS, levels=[0.99]), sell_sectors=["b"])
    assert (found["after"]["unexpected_loss"] ** 2, found["stand_alone"]["unexpected_loss"] ** 2) == approx((940, 980))
    assert found["before"]["var"] == approx(250, abs=0.02)


def test_a_loan_to_an_obligor_of_the_book_defaults_with_the_rest():
    position = lossflow.load(book([1.0, 1.0], 0.01), one_sector())
    assert lossflow.whatif(position, add=book([2.0], 0.01))["after"]["unexpected_loss"] ** 2 == approx(0.01 * (9 + 1))
    with pytest.raises(lossflow.InputError, match="differ in pd"):
        lossflow.whatif(position, add=book([2.0], 0.05))


def test_what_moved_is_the_mean_over_all_orders():
    old, other = mixed_book(200), {**MIXED, "sectors": {name: {"asset_correlation": 0.25} for name in "abc"}}
    steps = {
        "exits": lambda x: x[~x.obligor_id.isin(["o0", "o1"])],
        "new_business": lambda x: pd.concat([x, DEAL]),
        "exposure": lambda x: x.assign(ead=x.ead.where(x.obligor_id != "o5", 9e5)),
        "pd": lambda x: x.assign(pd=x.pd.where(x.obligor_id != "o5", 0.2)),
        "calibration": lambda x: x,
    }
    known = {}

    def position(done):
        frame = old
        for name in sorted(done):
            frame = steps[name](frame)
        return lossflow.load(frame, other if "calibration" in done else MIXED)

    def capital(done):
        if frozenset(done) not in known:
            known[frozenset(done)] = position(done).calc("vasicek").at(0.999).capital
        return known[frozenset(done)]

    found = lossflow.compare(position([]), position(steps), engine="vasicek")["capital"]
    for name in steps:
        effects = [
            capital(order[: order.index(name) + 1]) - capital(order[: order.index(name)])
            for order in permutations(steps)
        ]
        assert found["parts"][name] == approx(np.mean(effects))
    assert (sum(found["parts"].values()), found["parts"]["lgd"]) == (approx(found["change"]), 0)


def test_lgd_sector_changes_and_a_sector_that_is_new():
    old = mixed_book(100, collateral=True).query("sector != 'c'")
    new = pd.concat([old.assign(lgd=old.lgd * 1.1, sector=old.sector.where(old.index % 7 > 0, "a")), DEAL])
    before, after = lossflow.load(old, PARAMS | COLLATERAL), lossflow.load(new, MIXED | COLLATERAL)
    found, back = lossflow.compare(before, after), lossflow.compare(after, before)
    parts = found["expected_loss"]["parts"]
    assert (parts["lgd"], parts["new_business"], parts["sector"]) == approx(
        (0.1 * before.calc().expected_loss, 3500, 0), abs=1e-6
    )
    assert back["capital"]["parts"]["exits"] == approx(-found["capital"]["parts"]["new_business"], rel=1e-3)


def test_the_two_ibrd_snapshots(cli, prefect_server):
    given = (
        "--params",
        shared("data/settings/ibrd_params.yaml"),
        "--config",
        shared("data/settings/ibrd.yaml"),
        "--engine",
        "creditriskplus",
        "--json",
    )
    first, second = (cli("run", shared(f"data/portfolios/ibrd_{year}.csv"), *given).json for year in (2021, 2022))
    moved = cli("compare", first["run_id"], second["run_id"], "--json").json
    assert moved["capital"] == second["change"]["capital"]
    assert sum(moved["capital"]["parts"].values()) == approx(
        second["results"][0]["levels"][1]["capital"] - first["results"][0]["levels"][1]["capital"]
    )
    # Both years carry the same ratings.
    assert [moved["capital"]["parts"][cause] for cause in ("pd", "lgd", "calibration")] == [0, 0, 0]
    assert cli("compare", first["run_id"][-6:], "latest", "--json").json["capital"] == moved["capital"]
    argentina = lossflow.sql(f"SELECT ead FROM loans WHERE obligor_id = 'Argentina' AND run_id = '{second['run_id']}'")
    assert cli("whatif", "--sell", "argentina", "--json").json["ead_change"] == approx(-argentina.ead.sum())


def test_concentration_and_limits():
    limits = [
        {"exposure_share": 0.3},
        {"by": "sector", "name": "B", "capital_share": 0.4},
        {"by": "sector", "name": "z", "capital_share": 0},
    ]
    position = lossflow.load(book([40.0, 10, 25, 25], 0.01, list("aabb")), PARAMS, config={"limits": limits})
    found = lossflow.limits(position, engine="vasicek")
    assert found["concentration"]["obligor_id"]["herfindahl"] == approx(0.16 + 0.01 + 0.125)
    assert [(breach["name"], breach["share"]) for breach in found["breaches"]] == [
        ("o0", approx(0.4)),
        ("b", approx(0.5)),
    ]
    assert found["limits"][2]["share"] is None


def test_a_deal_that_changes_an_obligors_mix_of_collateral():
    params = {
        **one_sector(correlation=0.2),
        "collateral": {"cash": {"severity_volatility": 0}, "land": {"severity_volatility": 0.8}},
    }
    held = book(np.full(50, 100.0), 0.01, lgd=0.4, collateral="cash")
    found = lossflow.whatif(lossflow.load(held, params), add=held.assign(collateral="land"), engine="gaussian")
    for side, frame in (("before", held), ("after", pd.concat([held, held.assign(collateral="land")]))):
        apart = lossflow.calc(frame, params, "gaussian", seed=5).at(0.999)
        # Two runs, each to a standard error of 0.5% at most.
        assert found[side]["es"] == approx(apart.es, abs=4 * np.hypot(apart.es_se, 0.005 * apart.es))


def test_selling_a_name_that_dwarfs_the_book():
    position = lossflow.load(pd.concat([mixed_book(), book([5e9], 0.02, obligor_id=["giant"])]), MIXED)
    assert lossflow.whatif(position, sell=["giant"])["after"]["var"] == approx(
        lossflow.calc(mixed_book(), MIXED).at(0.999).var, rel=1e-3
    )


def test_a_new_sector_in_the_states_of_the_economy():
    before, after = (
        lossflow.load(
            mixed_book()[mixed_book().sector.isin(names)],
            {"states": [{"default_factor": dict.fromkeys(names, x)} for x in (0.5, 1.5)]},
        )
        for names in (["a", "b"], ["a", "b", "c"])
    )
    moved = lossflow.compare(before, after, engine="scenario-mixture")["capital"]
    assert moved["parts"]["new_business"] == approx(moved["change"], rel=2e-3)


@pytest.mark.parametrize("ids", [{"loan_id": ["1", "2"]}, {}])
@pytest.mark.parametrize("rule", ["weighted", "highest"])
def test_loans_that_differ_in_pd_and_sector_move_by_their_own_causes(rule, ids):
    config = {"portfolio": {"pd_conflict": rule, "sector_conflict": "weighted"}, "engines": ["vasicek"]}

    def moved(ead, pds):
        snapshots = (
            book(*terms, ["a", "b"], 0.5, obligor_id="x", **ids) for terms in (([100, 150.0], [0.01, 0.05]), (ead, pds))
        )
        found = lossflow.compare(*(lossflow.load(snapshot, MIXED, config=config) for snapshot in snapshots))
        causes = {cause for cause, part in found.capital.parts.items() if part}
        return causes, found.expected_loss.change

    assert moved([100, 350.0], [0.01, 0.05]) == ({"exposure"}, approx(200 * 0.5 * 0.05))
    assert moved([100, 150.0], [0.01, 0.07]) == ({"pd"}, approx({"weighted": 150, "highest": 250}[rule] * 0.5 * 0.02))
    assert moved([100, 350.0], [0.01, 0.07])[0] == {"exposure", "pd"}


def test_a_limit_on_a_mistyped_name_says_so():
    limits = [{"by": "sector", "name": name, "exposure_share": 0.3} for name in ("Stel", "Mining")]
    position = lossflow.load(
        book([1.0], 0.001, "Steel"), {"sectors": {"Steel": {"default_volatility": 0.5}}}, config={"limits": limits}
    )
    mistyped, absent = (note for note in lossflow.limits(position).notes if note.code == "limit_on_absent_group")
    assert (mistyped.weight, absent.weight) == ("warning", "reading")
    assert "'Stel', which the book does not hold (did you mean 'Steel'?)" in mistyped
