"""Stress tests, the correlation effect, and reverse stress."""

import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, MIXED, PARAMS, book, buergisser_book, mixed_book, one_sector, shared, shows
from pytest import approx
from scipy import special, stats

import lossflow
from lossflow import latent
from lossflow.models.scenarios.correlation_effect import latent_correlation_effect

SCALE = {"A": 0.002, "BBB": 0.01, "BB": 0.03, "B": 0.08, "D": 1}
# Gersbach and Lipponer, tables 3 to 6, for 2, 6, 10 and infinitely many firms:
# UL before, after and adjusted, and the effect.
TABLES = {
    (0.05, 0.8): [(93, 81, 79, 75), (142, 126, 123, 118), (139, 121, 117, 111), (6, 12, 13, 15)],
    (0.05, 0.4): [(82, 59, 52, 42), (125, 93, 85, 72), (123, 87, 78, 62), (6, 17, 22, 32)],
    (0.02, 0.8): [(59, 50, 48, 45), (99, 87, 84, 80), (97, 82, 79, 74), (6, 12, 14, 17)],
    (0.02, 0.4): [(52, 35, 31, 22), (87, 62, 56, 45), (85, 58, 50, 37), (6, 17, 23, 37)],
}
TABLE_7 = {
    0.02: (65, 63, 61, 56, 50, 44, 38, 32, 25, 19, 11, 7, 0),
    0.05: (63, 61, 59, 54, 49, 43, 37, 31, 25, 18, 11, 7, 0),
    0.1: (61, 59, 57, 53, 48, 42, 37, 31, 25, 18, 11, 7, 0),
    0.25: (59, 57, 55, 51, 46, 41, 35, 30, 24, 18, 11, 7, 0),
    0.5: (57, 55, 53, 49, 44, 39, 34, 29, 23, 18, 11, 7, 0),
    2: (52, 50, 48, 44, 40, 36, 31, 26, 22, 16, 10, 7, 0),
    5: (48, 46, 44, 40, 36, 33, 28, 24, 20, 15, 10, 6, 0),
    10: (44, 42, 41, 37, 34, 30, 26, 22, 18, 14, 9, 6, 0),
    15: (42, 40, 39, 35, 32, 28, 25, 21, 17, 13, 9, 6, 0),
    20: (40, 39, 37, 34, 30, 27, 24, 20, 17, 13, 8, 6, 0),
    25: (39, 38, 36, 33, 29, 26, 23, 20, 16, 12, 8, 5, 0),
    30: (38, 37, 35, 32, 29, 25, 22, 19, 16, 12, 8, 5, 0),
}


def shifted(pds):
    return special.ndtr(special.ndtri(pds) + 0.465)


@pytest.mark.parametrize(("pds", "rho"), TABLES)
def test_gersbach_tables_3_to_6(pds, rho):
    """They were simulated: 0.001 in the deviations, and 1.5 points in the effect."""
    splits = [
        lossflow.stress(lossflow.load(book(np.ones(n) / n, pds, lgd=0.5), one_sector(0.5, rho)), threshold_shift=0.465)[
            "unexpected_loss_split"
        ]
        for n in (2, 6, 10)
    ]
    splits.append(splits[0]["granular"])
    for key, published in zip(("before", "after", "adjusted"), TABLES[pds, rho], strict=False):
        assert [split[key] for split in splits] == approx(np.array(published) / 1000, abs=0.001)
    assert [100 * split["effect"] for split in splits] == approx(TABLES[pds, rho][3], abs=1.5)
    adjusted = splits[0]["sectors"][0]["adjusted_asset_correlation"]
    assert latent.default_correlation(shifted(pds), shifted(pds), adjusted) == approx(
        latent.default_correlation(pds, pds, rho)
    )


@pytest.mark.parametrize("percent", TABLE_7)
def test_gersbach_table_7(percent):
    before, after = (lossflow.load(book([1.0], pds), {}).book for pds in (percent / 100, shifted(percent / 100)))
    for rho, published in zip((0.001, 0.05, *np.arange(1, 10) / 10, 0.95, 1), TABLE_7[percent], strict=True):
        parameters = lossflow.Parameters(**one_sector(correlation=rho))
        assert 100 * latent_correlation_effect((before, parameters), (after, parameters)).granular.effect == approx(
            published, abs=0.51
        )


@pytest.mark.parametrize(("engine", "df"), [("gaussian", np.inf), ("student-t", 10)])
def test_the_effect_in_a_mixed_book_against_all_pairs(engine, df):
    frame = mixed_book(170).assign(pd=np.random.default_rng(0).uniform(0.001, 0.1, 170))
    found = lossflow.stress(lossflow.load(frame, MIXED, scenarios=1000), engine=engine, pd_multiplier=3, sectors=["b"])
    index = frame.sector.map("abc".index).to_numpy(int)
    rho = lossflow.Parameters(**MIXED).latent_covariance(list("abc"))[np.ix_(index, index)]
    np.fill_diagonal(rho, 1)
    old = frame.pd.to_numpy()
    new = np.where(frame.sector == "b", 3 * old, old)

    def deviation(pds, correlated_as):
        risk = (frame.ead * frame.lgd).to_numpy() * np.sqrt(pds * (1 - pds))
        return np.sqrt(risk @ latent.default_correlation(correlated_as[:, None], correlated_as, rho, df) @ risk)

    before, adjusted, after = deviation(old, old), deviation(new, old), deviation(new, new)
    assert found["correlation_effect"] == approx((after - adjusted) / (after - before), rel=1e-6)


def rated_book():
    frame = mixed_book(collateral=True)
    return frame.assign(rating=frame.pd.map({pds: name for name, pds in SCALE.items()}))


@pytest.mark.parametrize(
    ("shock", "by_hand", "params"),
    [
        (
            {"pd_multiplier": 20, "sectors": ["A"]},
            lambda x: x.assign(pd=x.pd.where(x.sector != "a", (20 * x.pd).clip(upper=1))),
            {},
        ),
        ({"downgrade": 2}, lambda x: x.assign(pd=x.rating.map({"A": 0.03, "BBB": 0.08, "BB": 0.08, "B": 0.08})), {}),
        ({"lgd_multiplier": 2}, lambda x: x.assign(lgd=(2 * x.lgd).clip(upper=1)), {}),
        (
            {"collateral_change": {"land": -0.3}},
            lambda x: x.assign(lgd=x.lgd.where(x.collateral != "land", 1 - 0.7 * (1 - x.lgd))),
            {},
        ),
        ({"default": ["o3", "o7"]}, lambda x: x.assign(pd=x.pd.where(~x.index.isin([3, 7]), 1)), {}),
        ({"correlation_uplift": 1}, lambda x: x, {"sector_correlation": 1}),
        (
            {"volatility_multiplier": 2, "sectors": ["a"]},
            lambda x: x,
            {"sectors": {**MIXED["sectors"], "a": {"default_volatility": 1}}},
        ),
        (
            {"asset_correlation_multiplier": 2, "engine": "vasicek"},
            lambda x: x.assign(asset_correlation=x.sector.map({"a": 0.2, "b": 0.6, "c": 0.4})),
            {},
        ),
    ],
    ids=lambda value: next(iter(value), "") if isinstance(value, dict) else "",
)
def test_a_shock_is_the_same_as_editing_the_inputs(shock, by_hand, params):
    position = lossflow.load(rated_book(), MIXED | COLLATERAL, config={"portfolio": {"ratings": SCALE}})
    expected = lossflow.calc(by_hand(rated_book()), MIXED | COLLATERAL | params, shock.get("engine"))
    stressed = lossflow.stress(position, **shock)["stressed"]
    assert (stressed["expected_loss"], stressed["levels"][1]["es"]) == approx(
        (expected.expected_loss, expected.levels[1].es)
    )


def test_a_shock_that_means_nothing_is_refused():
    position = lossflow.load(mixed_book(), MIXED)
    for shock, message in (
        ({"engine": "gaussian", "volatility_multiplier": 2}, "no meaning"),
        ({"default": ["nobody"]}, "no single obligor"),
        ({"downgrade": 1}, "no rating"),
        ({"downgrade": 1, "engine": "migration"}, "needs a transition matrix"),
        ({"sectors": ["a"], "correlation_uplift": 1}, "two or more"),
        ({"engine": "vasicek", "factors": {"a": -3, "b": 0}}, "together"),
    ):
        with pytest.raises(lossflow.InputError, match=message):
            lossflow.stress(position, **shock)


def test_fixed_factors():
    frame, params = book(np.ones(1000), 0.02), one_sector(0.7, 0.2)
    position = lossflow.load(frame, params, levels=[0.99], scenarios=20_000)
    assert lossflow.stress(position, factors={"a": 3})["stressed"]["levels"][0]["var"] == stats.poisson.ppf(0.99, 60)
    conditional = special.ndtr((special.ndtri(0.02) + 2 * 0.2**0.5) / 0.8**0.5)
    stressed = lossflow.stress(position, engine="gaussian", factors={"a": -2})["stressed"]
    assert (stressed["expected_loss"], stressed["levels"][0]["var"]) == (
        approx(1000 * conditional),
        approx(stats.binom.ppf(0.99, 1000, conditional), abs=1),
    )


def test_the_firms_shock_against_its_lognormal_assets():
    assets = stats.lognorm(0.1, scale=130)
    firm = {"asset_mean": assets.mean(), "asset_variance": assets.var(), "debt": 100, "rate": 0.05}
    position = lossflow.load(book(np.ones(10), assets.cdf(105)), one_sector(0.5, 0.4))
    assert lossflow.stress(position, firm={**firm, "rate_change": 0.05})["stressed"]["expected_loss"] == approx(
        10 * assets.cdf(110)
    )
    by_column = lossflow.load(book(np.ones(10), assets.cdf(105), **firm), one_sector(0.5, 0.4))
    found = lossflow.stress(by_column, firm={"productivity_change": -0.1})
    assert (found["stressed"]["expected_loss"], found["firm"]["implied_pd"]) == approx(
        (10 * assets.cdf(105 / 0.9), assets.cdf(105))
    )


def test_the_federal_reserves_scenarios():
    macro = {
        "history_file": str(shared("data/macro/history.csv")),
        "drivers": {"Unemployment rate": "level", "House Price Index": "growth"},
    }
    config = {"history": {"unit": "percent", "rates": "annualised"}, "calibration": {"macro": macro, "bootstrap": 0}}
    parameters = lossflow.estimate(shared("data/history/fred"), config=config).parameters
    position = lossflow.load(book(np.ones(100), 0.02, "DRSFRMACBS"), parameters)
    adverse, baseline = (
        lossflow.stress(position, macro_file=str(shared(f"data/macro/{name}.csv")), macro_year=2026)
        for name in ("severely_adverse", "baseline")
    )
    assert baseline["stressed"]["expected_loss"] < 2 < adverse["stressed"]["expected_loss"]
    year, before = (
        pd.read_csv(shared("data/macro/severely_adverse.csv"))[:4],
        pd.read_csv(shared("data/macro/history.csv"))[-4:],
    )
    growth = 100 * (year["House Price Index (Level)"].mean() / before["House Price Index (Level)"].mean() - 1)
    drivers, response = (
        {"Unemployment rate": year["Unemployment rate"].mean(), "House Price Index": growth},
        parameters.macro.sectors["DRSFRMACBS"],
    )
    move = sum(response.slopes[name] * (value - parameters.macro.drivers[name].mean) for name, value in drivers.items())
    mean = stats.norm.expect(
        lambda e: special.ndtr(
            special.ndtri(0.02) * (1 + response.variance) ** 0.5 + move + e * response.residual_variance**0.5
        )
    )
    assert adverse["stressed"]["expected_loss"] == approx(100 * mean)


def test_reverse_stress():
    position = lossflow.load(book(np.ones(100), 0.01), one_sector(0.5, 0.2))
    assert lossflow.reverse_stress(position, 3.5, measure="expected_loss")["size"] == approx(3.5, rel=1e-5)
    found = lossflow.reverse_stress(position, 30, vary="threshold_shift", measure="var", engine="vasicek")
    assert found["size"] == approx(0.8**0.5 * (special.ndtri(0.3) - special.ndtri(0.145525)), abs=2e-5)
    assert 30 <= found["stressed"]["levels"][1]["var"] < 30.001
    with pytest.raises(lossflow.InputError, match=r"the most is 100\."):
        lossflow.reverse_stress(position, 1e6, measure="expected_loss")


def test_the_most_likely_states_behind_a_loss():
    position = lossflow.load(book(np.ones(100), 0.01), one_sector(0.5, 0.2))
    assert lossflow.likely_states(position, 14.5525, engine="gaussian")["probability"] == approx(0.001, rel=1e-4)
    gamma = lossflow.likely_states(position, 3)
    assert (gamma["factors"]["a"], gamma["probability"]) == approx((3, stats.gamma.sf(3, 4, scale=0.25)), rel=1e-4)
    # Two sectors: search the whole curve of states that give the loss.
    first = np.linspace(-1.5, 4, 20_001)
    rest = (400 - 1000 * latent.conditional_default_probability(0.04, 0.2, -first)) / 2000
    first, second = first[rest > 0], (0.8**0.5 * special.ndtri(rest[rest > 0]) - special.ndtri(0.02)) / 0.2**0.5
    best = np.argmin(first**2 - first * second + second**2)
    found = lossflow.likely_states(lossflow.load(buergisser_book(), PARAMS), 400, engine="gaussian")
    assert list(found["factors"].values()) == approx([-first[best], -second[best]], abs=2e-3)


def test_the_command(cli, write):
    arguments = (
        "stress",
        write("b.csv", book(np.ones(10), 0.05, lgd=0.5)),
        "--params",
        write("p.yaml", one_sector(0.5, 0.4)),
    )
    found = cli(*arguments, "--engine", "gaussian", "--scenarios", 2000, "--threshold-shift", 0.465, "--json").json
    assert found["correlation_effect"] == approx(0.22, abs=0.015)
    assert f"Correlation effect: {found['correlation_effect']:.1%}" in cli(*arguments, "--threshold-shift", 0.465).out
    assert "pd multiplier of 3 takes" in cli(*arguments, "--target", 0.75, "--measure", "expected_loss").out
    # A mean loss of 1 is four times the expected loss, and the factor is a gamma of shape 4.
    assert f"{stats.norm.isf(stats.gamma.sf(4, 4, scale=0.25)):.2f} standard" in cli(*arguments, "--loss", 1).out
    assert shows(cli(*arguments, "--factor", "a=2", "--default", "o1").out, 0.5 + 9 * 0.1 * 0.5)
    assert "NAME=NUMBER" in cli(*arguments, "--factor", "a", status=2).err


def test_results_that_are_easily_misread_say_so():
    position = lossflow.load(book([100.0, 1.0], [0.5, 0.01]), one_sector(0.8, 0.2))
    found = lossflow.stress(position, default=["o0"])
    fall = max(1 - new.es / old.es for old, new in zip(found.base.levels, found.stressed.levels, strict=True))
    assert f"ES falls by {fall:.1%}" in found["stressed"]["warnings"][0]
    assert "good year" in lossflow.stress(position, factors={"a": 3}, engine="vasicek")["stressed"]["warnings"][0]


def test_a_reverse_test_says_when_no_shock_is_needed_and_what_it_ignores():
    position = lossflow.load(book(np.ones(100), 0.01), one_sector(0.5, 0.2))
    found = lossflow.reverse_stress(position, 0.5, measure="expected_loss", pd_multiplier=2, macro_year=2030)
    assert {note.code for note in found.warnings} >= {
        "target_already_reached",
        "searched_shock_given",
        "macro_year_unused",
    }
    assert "takes expected_loss to" not in found.summary()


def test_a_position_with_fixed_factors_keeps_them_or_is_refused():
    position = lossflow.load(book(np.ones(100), 0.01, lgd=0.5), one_sector(0.5, 0.2))
    fixed = lossflow.stress(position, factors={"a": 3}).stressed.position
    assert "conditional on the factors a = 3" in fixed.calc().summary()
    assert lossflow.stress(fixed, lgd_multiplier=1.1).stressed.expected_loss == approx(3 * 0.55)
    for ask in (lambda: fixed.calc("gaussian"), lambda: lossflow.stress(fixed, engine="vasicek", pd_multiplier=2)):
        with pytest.raises(lossflow.InputError, match="fixed in the actuarial model"):
            ask()
    for ask in (
        lambda: lossflow.compare(position, fixed),
        lambda: lossflow.likely_states(fixed, 5),
        lambda: lossflow.model_risk(fixed),
        lambda: lossflow.whatif(fixed, resize_sectors={"a": 2}),
    ):
        with pytest.raises(lossflow.InputError, match="no position with fixed factors"):
            ask()


def test_loadings_are_capped_under_the_raised_correlations():
    frame = book(np.ones(20), 0.01, loading_f=0.4, loading_g=0.3)
    position = lossflow.load(frame, one_sector(0.5, 0.2) | {"factor_correlation": 0.5}, scenarios=2000)
    found = lossflow.stress(position, engine="gaussian", correlation_uplift=0.5, asset_correlation_multiplier=3)
    f, g = found.stressed.position.book.loadings[0]
    assert f**2 + g**2 + 2 * 0.75 * f * g == approx(1)
