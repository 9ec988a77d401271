"""Stresses under rating migration, against edited files and direct simulation."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from books import MIGRATION, SCALE, case
from helpers import PARAMS, book, one_sector
from pytest import approx
from scipy import special

import lossflow

ENGINES = ["migration", "migration-analytic"]
RATINGS = MIGRATION["ratings"]
MATRIX = pd.DataFrame(MIGRATION["transitions"]).T.reindex(columns=RATINGS).fillna(0)
VALUE = np.exp(-MIGRATION["duration"] * pd.Series(MIGRATION["spreads"]))
RHO = 0.2


def position_of(frame, migration=MIGRATION, params=None, **portfolio):
    params = {**(params or one_sector(0.6, RHO)), "migration": migration}
    config = {"portfolio": {"ratings": SCALE, **portfolio}}
    return lossflow.load(frame, params, config=config, levels=[0.99], scenarios=20_000)


def bonds(ratings=("A", "BBB", "BB", "B"), each=10, **columns):
    rating = np.repeat(ratings, each)
    return book(np.linspace(80, 120, len(rating)), [SCALE[name] for name in rating], lgd=0.5, rating=rating, **columns)


def at_or_below(matrix):
    return matrix.iloc[:, ::-1].cumsum(axis=1).iloc[:, ::-1].clip(upper=1).round(14)


def with_thresholds_moved(frame, move, share=1):
    """The book and the matrix as a user would edit them. `move` takes the thresholds, in standard deviations."""
    before = at_or_below(MATRIX)
    after = (1 - share) * before + share * special.ndtr(move(special.ndtri(before)))
    matrix = after - after.shift(-1, axis=1, fill_value=0)
    migration = {**MIGRATION, "transitions": matrix.clip(lower=0).to_dict("index")}
    return frame.assign(pd=frame.rating.map(matrix["D"])), migration


def assert_same(result, expected, certain_loss=0):
    """The simulations may draw different numbers, and each grid is within 0.1%."""
    assert result.expected_loss == approx(expected.expected_loss + certain_loss, rel=1e-9)
    own, other = result.levels[0], expected.levels[0]
    assert own.es == approx(other.es + certain_loss, rel=2e-3, abs=4 * np.hypot(own.es_se or 0, other.es_se or 0))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("shock", "shift"),
    [
        ({"threshold_shift": 0.465}, 0.465),
        ({"threshold_shift": -0.3}, -0.3),
        (
            {"firm": {"asset_mean": 100, "asset_variance": 400, "rate": 0.05, "productivity_change": -0.1}},
            -np.log(0.9) / np.log(1.04) ** 0.5,
        ),
    ],
)
def test_a_fall_in_assets_moves_every_threshold(engine, shock, shift):
    edited = position_of(*with_thresholds_moved(bonds(), lambda threshold: threshold + shift))
    assert_same(lossflow.stress(position_of(bonds()), engine=engine, **shock).stressed, edited.calc(engine))


def test_an_obligor_partly_in_a_shocked_sector_moves_by_its_share():
    frame = bonds(w_a=0.3, w_b=0.5).drop(columns="sector")
    edited = position_of(*with_thresholds_moved(frame, lambda threshold: threshold + 0.5, share=0.3), PARAMS)
    found = lossflow.stress(position_of(frame, params=PARAMS), engine=ENGINES[1], threshold_shift=0.5, sectors=["a"])
    assert_same(found.stressed, edited.calc(ENGINES[1]))


def test_a_macro_scenario_moves_every_threshold(write):
    macro = {
        "drivers": {"jobless": {"transform": "level", "mean": 5, "last_level": 5}},
        "sectors": {"a": {"slopes": {"jobless": 0.1}, "variance": 0.21, "residual_variance": 0.05}},
        "last_year": 2024,
    }
    position = position_of(bonds(), params={**one_sector(0.6, RHO), "macro": macro})
    path = write("path.csv", "year,jobless\n2025,7\n2026,11\n2027,6\n")
    found = lossflow.stress(position, engine=ENGINES[1], macro_file=str(path))
    edited = position_of(*with_thresholds_moved(bonds(), lambda threshold: (1.1 * threshold + 0.6) / 1.05**0.5))
    assert_same(found.stressed, edited.calc(ENGINES[1]))
    assert found.macro.expected_loss_by_year["2026"] == approx(found.stressed.expected_loss)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_downgrade_is_a_loss_at_once_and_a_year_from_the_new_rating(engine):
    frame = bonds()
    lower = frame.rating.map(dict(pairwise(RATINGS)))
    worth = frame.ead * lower.map(VALUE) / frame.rating.map(VALUE)
    recovery = frame.ead * (1 - frame.lgd)
    edited = position_of(frame.assign(rating=lower, pd=lower.map(SCALE), ead=worth, lgd=1 - recovery / worth))
    stressed = lossflow.stress(position_of(frame), engine=engine, downgrade=1).stressed
    assert_same(stressed, edited.calc(engine), certain_loss=(frame.ead - worth).sum())
    parts = stressed.contributions()
    assert (parts.expected_loss.sum(), parts.es.sum()) == approx((stressed.expected_loss, stressed.levels[0].es))


@pytest.mark.parametrize("share", [1, 0.4])
def test_a_downgrade_with_a_shift_against_direct_simulation(share):
    frame = bonds(["BB"], 30, w_a=share, w_b=1 - share, asset_correlation=RHO).drop(columns="sector")
    position = position_of(frame, params={**PARAMS, "factor_correlation": 1})
    stressed = lossflow.stress(position, engine="migration", downgrade=1, sectors=["a"]).stressed
    stressed = lossflow.stress(stressed.position, engine="migration", threshold_shift=0.2).stressed

    rng = np.random.default_rng(0)
    draws = 200_000
    assets = RHO**0.5 * rng.standard_normal((draws, 1)) + (1 - RHO) ** 0.5 * rng.standard_normal((draws, 30)) - 0.2
    pd_after = share * SCALE["B"] + (1 - share) * SCALE["BB"]
    loss_in_rating = np.append(0.5, 1 - VALUE[::-1] / VALUE["BB"])
    losses = np.zeros(draws)
    for start, part in (("B", share), ("BB", 1 - share)):
        given_survival = MATRIX.loc[start].to_numpy()[-2::-1] / (1 - SCALE[start])
        cumulative = np.cumsum([pd_after, *(1 - pd_after) * given_survival])[:-1].round(14)
        losses += part * loss_in_rating[np.searchsorted(special.ndtri(cumulative), assets)] @ frame.ead.to_numpy()
    assert stressed.expected_loss == approx(losses.mean(), abs=4 * losses.std() / draws**0.5)
    # The direct figure's own error, from 2,000 scenarios in the tail, is about 0.3%.
    assert stressed.levels[0].es == approx(np.sort(losses)[-draws // 100 :].mean(), rel=0.015)


def test_a_larger_share_of_a_downgrade_costs_more():
    def es(share):
        position = position_of(bonds(w_a=share, w_b=1 - share).drop(columns="sector"), params=PARAMS)
        found = lossflow.stress(position, engine=ENGINES[1], downgrade=2, sectors=["a"])
        return found.stressed.levels[0].es - found.base.levels[0].es

    assert 0 < es(0.1) < es(0.5) < es(0.9) < es(1)


def test_a_downgrade_within_a_row_of_the_matrix_moves_only_the_pd():
    settings = {"ratings": {"BBB": 0.004, "BBB-": 0.007, "BB+": 0.01}, "rating_map": {"BBB-": "BBB"}}
    position = position_of(bonds(["BBB"]), **settings)
    found = lossflow.stress(position, engine=ENGINES[1], downgrade=1)
    assert_same(found.stressed, position_of(bonds(["BBB"]).assign(pd=0.007)).calc(ENGINES[1]))
    assert "downgrade_within_row" in [note.code for note in found.warnings]
    with pytest.raises(lossflow.InputError, match=r"no row for 'BB\+'"):
        lossflow.stress(position, engine=ENGINES[1], downgrade=2)


def test_without_a_scale_a_notch_is_a_row_of_the_matrix():
    with_scale, without = (
        lossflow.stress(position_of(bonds(), ratings=scale), engine=ENGINES[1], downgrade=1) for scale in (SCALE, {})
    )
    assert without.stressed.levels == with_scale.stressed.levels


@pytest.mark.parametrize("engine", ENGINES)
def test_no_rating_is_worth_less_than_the_recovery(engine):
    result = position_of(book([100.0], 0.06, lgd=0.1, rating="B")).calc(engine)
    uncapped = 100 * (1 - VALUE / VALUE["B"])
    assert result.expected_loss == approx(0.6 + MATRIX.loc["B"][:-1] @ uncapped.clip(upper=10))
    [said] = [note for note in result.warnings if note.code == "value_floored_at_recovery"]
    assert f"{0.06 * (uncapped['CCC'] - 10):.4g}" in said


def test_values_out_of_order_are_said():
    migration = {**MIGRATION, "spreads": {**MIGRATION["spreads"], "BB": 0.01}}
    assert "values_not_in_order" in [note.code for note in position_of(bonds(), migration).calc(ENGINES[1]).warnings]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_higher_pd_never_helps_where_a_downgrade_would_cost_more_than_default(engine):
    position = position_of(bonds(["B"], 100, duration=8).assign(lgd=0.05))
    results = [lossflow.stress(position, engine=engine, pd_multiplier=size).stressed for size in (1, 2, 4)]
    figures = [[result.expected_loss, result.levels[0].var, result.levels[0].es] for result in results]
    assert (np.diff(figures, axis=0) > 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_higher_pds_and_thresholds_lower_no_obligors_mean_loss(seed):
    position = case(seed, 25, without=["loadings"]).load(levels=[0.99])
    base = position.calc(ENGINES[1]).contributions().expected_loss
    for shock in ({"pd_multiplier": 1.5}, {"threshold_shift": 0.2, "sectors": ["a"]}):
        stressed = lossflow.stress(position, engine=ENGINES[1], **shock).stressed
        assert (stressed.contributions().expected_loss >= base - 1e-9).all()


# As in many an observed matrix, the best row has more defaults than the next.
INTERNAL = {
    "ratings": ["Strong", "Good", "Doubtful", "D"],
    "transitions": {
        "Strong": {"Strong": 0.9, "Good": 0.098, "D": 0.002},
        "Good": {"Strong": 0.05, "Good": 0.85, "Doubtful": 0.099, "D": 0.001},
        "Doubtful": {"Good": 0.1, "Doubtful": 0.8, "D": 0.1},
    },
    "values": {"Strong": 1, "Good": 0.95, "Doubtful": 0.8},
}


def test_the_matrix_orders_internal_grades_whatever_their_default_rates():
    frame = book([100.0, 100.0], 0.001, lgd=0.5, rating=["Strong", "Good"])
    found = lossflow.stress(position_of(frame, INTERNAL, ratings={}), engine=ENGINES[1], downgrade=1)
    assert found.stressed.position.loans.rating.tolist() == ["Good", "Doubtful"]
    against_the_matrix = position_of(frame, INTERNAL, ratings={"Strong": 0.002, "Good": 0.001, "Doubtful": 0.1})
    with pytest.raises(lossflow.InputError, match="takes Good to Strong, which the transition matrix lists as better"):
        lossflow.stress(against_the_matrix, engine=ENGINES[1], downgrade=1)


@pytest.mark.parametrize("ratings", [["Strong", "Doubtful"], ["Doubtful", "Strong"]])
def test_the_matrix_tells_the_worst_of_an_obligors_internal_grades(ratings):
    frame = book([100.0, 50.0], 0.01, lgd=0.5, rating=ratings, obligor_id="one")
    mixed, doubtful = (position_of(each, INTERNAL, ratings={}) for each in (frame, frame.assign(rating="Doubtful")))
    assert mixed.calc(ENGINES[1]).expected_loss == approx(doubtful.calc(ENGINES[1]).expected_loss)
    assert "downgrade_at_bottom" in [note.code for note in lossflow.stress(mixed, engine=ENGINES[1], downgrade=1).notes]


def test_a_second_downgrade_adds_to_the_first_or_is_refused():
    def after(position, **shocks):
        return lossflow.stress(position, engine=ENGINES[1], **shocks).stressed

    position = position_of(bonds(["A"]).drop(columns="sector").assign(w_a=0.1, w_b=0.9), params=PARAMS)
    once = after(position, downgrade=1).position
    assert after(once, downgrade=1).expected_loss == approx(after(position, downgrade=2).expected_loss)
    for earlier, sectors in ((once, ["a"]), (after(position, threshold_shift=1).position, [])):
        with pytest.raises(lossflow.InputError, match="Give the shocks in one scenario"):
            after(earlier, downgrade=1, sectors=sectors)


@pytest.mark.parametrize("shock", [{"downgrade": 1}, {"threshold_shift": 0.5}])
def test_compare_books_a_stress_of_ratings_under_pd(shock):
    position = position_of(bonds())

    def stressed(**shocks):
        return lossflow.stress(position, engine=ENGINES[1], **shocks).stressed

    both, ratings_only, lgd_only = (
        stressed(lgd_multiplier=1.1, **shock),
        stressed(**shock),
        stressed(lgd_multiplier=1.1),
    )
    in_either_order = [
        lgd_only.expected_loss - position.calc(ENGINES[1]).expected_loss,
        both.expected_loss - ratings_only.expected_loss,
    ]
    parts = lossflow.compare(position, both.position, engine=ENGINES[1]).expected_loss.parts
    assert parts["lgd"] == approx(np.mean(in_either_order))


def test_a_simulated_comparison_says_which_parts_may_be_noise():
    frame = bonds()
    with_a_crumb = pd.concat([frame, bonds(["BB"], each=1).assign(obligor_id="new", ead=0.01)])
    for engine, is_said in zip(ENGINES, (True, False), strict=True):
        change = lossflow.compare(position_of(frame), position_of(with_a_crumb), engine=engine)
        assert any(note.code == "parts_within_noise" for note in change.warnings) == is_said


def test_an_unrated_top_up_stands_alone_with_its_obligors_rating():
    frame = bonds(["BB"])
    top_up = frame[:1].assign(ead=30.0)
    unrated, rated = (
        lossflow.whatif(position_of(frame), add=new, engine=ENGINES[1])
        for new in (top_up.drop(columns="rating"), top_up)
    )
    assert (unrated.stand_alone, unrated.change) == (rated.stand_alone, rated.change)
