"""The macro route and macro stress, on a synthetic economy whose regression is known exactly.

A sector's default rate is Φ(intercept + slopes · drivers + residual). The residuals are made orthogonal to the
drivers and given an exact covariance, so least squares must return the generating values, up to rounding.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import book, codes, refusal
from pytest import approx
from scipy import special, stats

import lossflow
from lossflow.calibration.directions import adverse_direction
from lossflow.models.core.parameters import MacroModel

TRANSFORMS = {"Unemployment": "level", "House prices": "growth", "Interest rate": "change"}
# The probit of each sector's default rate when the drivers are at their means.
INTERCEPTS = np.array([-2.0, -2.4])
# Drivers × sectors.
SLOPES = np.array([[0.10, 0.05], [-0.02, -0.04], [0.08, 0.0]])
RESIDUAL_COVARIANCE = np.array([[0.02, 0.012], [0.012, 0.03]])
SECTORS = ["a", "b"]


def synthetic_levels():
    rng = np.random.default_rng(0)
    levels = {
        "Unemployment": rng.normal(6, 1.5, 46),
        "House prices": 100 * np.cumprod(rng.normal(1.03, 0.05, 46)),
        "Interest rate": rng.normal(4, 1, 46),
    }
    return pd.DataFrame(levels, pd.RangeIndex(1980, 2026, name="year"))


def drivers_of(levels):
    drivers = {
        "Unemployment": levels["Unemployment"],
        "House prices": 100 * levels["House prices"].pct_change(),
        "Interest rate": levels["Interest rate"].diff(),
    }
    return pd.DataFrame(drivers).dropna()


LEVELS = synthetic_levels()
DRIVERS = drivers_of(LEVELS)
PROBIT_COVARIANCE = SLOPES.T @ DRIVERS.cov().to_numpy() @ SLOPES + RESIDUAL_COVARIANCE
SCENARIO = pd.DataFrame(
    {
        "Unemployment": [8.0, 11.0, 5.0],
        "House prices": LEVELS["House prices"].iloc[-1] * np.array([0.95, 0.8, 0.9]),
        "Interest rate": [5.0, 6.5, 4.0],
    },
    pd.RangeIndex(2026, 2029, name="year"),
)
SCENARIO_DRIVERS = drivers_of(pd.concat([LEVELS, SCENARIO])).loc[SCENARIO.index]
LOANS = book([100.0, 300.0], [0.02, 0.005], SECTORS, lgd=0.5)


def synthetic_rates(years=25):
    """The default history is shorter than that of the drivers."""
    centred = (DRIVERS - DRIVERS.mean())[-years:]
    design = np.column_stack([np.ones(years), centred])
    noise = np.random.default_rng(1).standard_normal((years, len(SECTORS)))
    orthonormal = np.linalg.qr(np.column_stack([design, noise])).Q[:, -len(SECTORS) :]
    degrees_of_freedom = years - design.shape[1]
    residuals = np.sqrt(degrees_of_freedom) * orthonormal @ np.linalg.cholesky(RESIDUAL_COVARIANCE).T
    rates = special.ndtr(INTERCEPTS + centred.to_numpy() @ SLOPES + residuals)
    return pd.DataFrame(rates, centred.index, SECTORS)


def quarterly(levels):
    """Four unequal quarters around each yearly mean."""
    quarters = levels.loc[levels.index.repeat(4)].mul(np.tile([0.97, 0.99, 1.01, 1.03], len(levels)), axis=0)
    dates = [f"{year} Q{quarter}" for year in levels.index for quarter in (1, 2, 3, 4)]
    return quarters.set_axis(pd.Index(dates, name="Date")).reset_index()


@pytest.fixture
def estimate(write):
    def from_rates(rates, levels=LEVELS, route="macro", bootstrap=0, adverse=(), **settings):
        macro = {"history_file": str(write("macro.csv", quarterly(levels))), "drivers": TRANSFORMS}
        macro["adverse"] = dict(adverse)
        calibration = {"route": route, "macro": macro, "bootstrap": bootstrap, **settings}
        return lossflow.estimate(rates, config={"calibration": calibration})

    return from_rates


@pytest.fixture
def parameters(estimate):
    """A calibration by the history route, which fits the macro model too."""
    return estimate(synthetic_rates(), route="history").parameters


def expected_losses_in(year):
    """Each loan's expected loss given the year's drivers, by quadrature over the residual."""
    moves = (SCENARIO_DRIVERS.loc[year] - DRIVERS.mean()).to_numpy() @ SLOPES
    # E[Φ(threshold + X)] = Φ(threshold / √(1 + Var X)), so these thresholds give the book's PDs over all years.
    thresholds = special.ndtri(LOANS.pd.to_numpy()) * np.sqrt(1 + np.diag(PROBIT_COVARIANCE))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    residuals = np.outer(nodes, np.sqrt(np.diag(RESIDUAL_COVARIANCE)))
    pds = np.average(special.ndtr(thresholds + moves + residuals), axis=0, weights=weights)
    return pds * (LOANS.ead * LOANS.lgd).to_numpy()


def test_the_regression_returns_the_generating_slopes_and_residuals(estimate):
    found = estimate(synthetic_rates())
    for k, name in enumerate(SECTORS):
        response = found.parameters.macro.sectors[name]
        unexplained = RESIDUAL_COVARIANCE[k, k] / special.ndtri(synthetic_rates()[name]).var()
        assert response.slopes == approx(dict(zip(TRANSFORMS, SLOPES[:, k], strict=True)), abs=1e-10)
        assert response.residual_variance == approx(RESIDUAL_COVARIANCE[k, k])
        assert found.diagnostics["regressions"][name]["adjusted_r_squared"] == approx(1 - unexplained)
    assert [warning for warning in found.warnings if "macro model" in warning] == []


def test_asset_correlations_take_the_drivers_whole_history(estimate):
    """Default is ε < intercept + X, so the latent variable is ε − X, whose variance is 1 + Var X."""
    deviation = np.sqrt(1 + np.diag(PROBIT_COVARIANCE))
    latent_covariance = estimate(synthetic_rates()).parameters.latent_covariance(SECTORS)
    assert latent_covariance == approx(PROBIT_COVARIANCE / np.outer(deviation, deviation))


def test_gamma_sectors_get_the_moments_of_the_modelled_rates(estimate):
    """By Gauss-Hermite quadrature over both probits, which is exact to rounding for so smooth an integrand."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    normals = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    mass = np.outer(weights, weights).ravel()
    rates = special.ndtr(INTERCEPTS + normals @ np.linalg.cholesky(PROBIT_COVARIANCE).T)
    means = np.average(rates, axis=0, weights=mass)
    parameters = estimate(synthetic_rates()).parameters
    assert [parameters.sectors[name].mean_default_rate for name in SECTORS] == approx(means)
    assert parameters.sector_covariance(SECTORS) == approx(np.cov((rates / means).T, aweights=mass, ddof=0))


def test_slope_intervals_are_those_of_resampling_the_years(estimate):
    """Against scipy's bootstrap. With 2,000 resamples a side, ends differ by about 2% of the width; 8% is allowed."""
    rates = synthetic_rates()
    design = np.column_stack([np.ones(len(rates)), DRIVERS.loc[rates.index]])
    probit = special.ndtri(rates.a.to_numpy())

    def slopes(rows):
        return np.linalg.lstsq(design[rows], probit[rows])[0][1:]

    peer = stats.bootstrap(
        (np.arange(len(rates)),), slopes, n_resamples=2000, confidence_level=0.9, method="percentile", rng=0
    )
    found = estimate(rates, bootstrap=2000, block_years=1, confidence=0.9)
    intervals = found.diagnostics["regressions"]["a"]["slope_intervals"]
    for name, low, high in zip(TRANSFORMS, *peer.confidence_interval, strict=True):
        assert intervals[name] == approx([low, high], abs=0.08 * (high - low))


def test_a_regression_that_the_data_cannot_carry_is_refused(estimate):
    with pytest.raises(lossflow.InputError, match="'a' does not vary over 7 years"):
        estimate(synthetic_rates()[-6:])
    with pytest.raises(lossflow.InputError, match="follows from the others"):
        estimate(synthetic_rates(), LEVELS.assign(Unemployment=2 * DRIVERS["Interest rate"]))


@pytest.mark.parametrize(("asked", "year"), [(None, 2027), (2026, 2026), (2028, 2028)])
def test_a_scenario_gives_the_pds_of_its_worst_year_or_of_the_one_asked_for(parameters, write, asked, year):
    """Growth and change in the first year start from the last year of the history."""
    path = str(write("scenario.csv", quarterly(SCENARIO)))
    found = lossflow.stress(lossflow.load(LOANS, parameters), macro_file=path, macro_year=asked)
    assert found["macro"]["year"] == year
    assert found["macro"]["drivers"] == approx(SCENARIO_DRIVERS.loc[year].to_dict())
    assert found["stressed"]["expected_loss"] == approx(expected_losses_in(year).sum())


def test_a_scenario_for_one_sector_leaves_the_other(parameters, write):
    path = str(write("scenario.csv", quarterly(SCENARIO)))
    found = lossflow.stress(lossflow.load(LOANS, parameters), macro_file=path, sectors=["b"])
    assert found["stressed"]["expected_loss"] == approx(100 * 0.5 * 0.02 + expected_losses_in(2027)[1])


def test_a_scenario_year_needs_all_its_quarters_and_the_year_before(parameters, write):
    position = lossflow.load(LOANS, parameters)
    unfinished = str(write("unfinished.csv", quarterly(SCENARIO)[:-1]))
    with pytest.raises(lossflow.InputError, match=r"no such complete year; it has \[2026, 2027\]"):
        lossflow.stress(position, macro_file=unfinished, macro_year=2028)
    late = lossflow.stress(position, macro_file=str(write("late.csv", quarterly(SCENARIO.loc[2027:]))))
    assert late["macro"]["expected_loss_by_year"] == approx({"2028": expected_losses_in(2028).sum()})
    assert any("2027 is left out" in warning for warning in late["stressed"]["warnings"])


def test_the_macro_model_passes_from_estimate_to_stress_in_a_parameter_file(cli, write):
    write("macro.csv", quarterly(LEVELS))
    calibration = {"route": "macro", "macro": {"history_file": "macro.csv", "drivers": TRANSFORMS}, "bootstrap": 0}
    settings = write("settings.yaml", {"calibration": calibration})
    cli("estimate", write("rates.csv", synthetic_rates().reset_index()), "--config", settings, "--out", "params.yaml")
    scenario = "--macro", write("scenario.csv", quarterly(SCENARIO)), "--macro-year", 2026
    found = cli("stress", write("book.csv", LOANS), "--params", "params.yaml", *scenario, "--json").json
    assert found["stressed"]["expected_loss"] == approx(expected_losses_in(2026).sum())


# The relative change in LGD for a unit of each driver.
LGD_SLOPES = np.array([0.04, -0.015, 0.0])


def with_recoveries(rates):
    return rates.assign(recovery=1 - 0.4 * (1 + (DRIVERS - DRIVERS.mean()) @ LGD_SLOPES))


def lgd_multiplier_in(year):
    return 1 + (SCENARIO_DRIVERS.loc[year] - DRIVERS.mean()) @ LGD_SLOPES


@pytest.fixture
def scenario(write):
    return str(write("scenario.csv", quarterly(SCENARIO)))


@pytest.fixture
def linked(estimate):
    return estimate(with_recoveries(synthetic_rates()), route="history", lgd_follows_defaults=True).parameters


@pytest.mark.parametrize("engine", ["creditriskplus", "gaussian"])
def test_a_scenario_moves_lgds_as_editing_the_file_does(linked, scenario, engine):
    """The second loan's LGD meets the cap."""
    assert list(linked.macro.collateral["all"].slopes.values()) == approx(LGD_SLOPES, abs=1e-10)
    loans = LOANS.assign(lgd=[0.5, 0.9])
    found = lossflow.stress(lossflow.load(loans, linked, scenarios=2000), macro_file=scenario, engine=engine)
    assert found.macro.lgd_multipliers == approx({"all": lgd_multiplier_in(2027)})
    edited = loans.assign(pd=expected_losses_in(2027) / (LOANS.ead * LOANS.lgd), lgd=[0.5 * lgd_multiplier_in(2027), 1])
    again = lossflow.calc(edited, linked, engine, scenarios=2000)
    assert found.macro.expected_loss_by_year["2027"] == approx(again.expected_loss)
    assert (found.stressed.expected_loss, found.stressed.at(0.99).es) == approx(
        (again.expected_loss, again.at(0.99).es)
    )


def test_lgds_move_by_type_and_sector_and_before_the_other_shocks(linked, scenario):
    of_land = linked.changed(macro=linked.macro.changed(collateral={"Land": linked.macro.collateral["all"]}))
    position = lossflow.load(LOANS.assign(collateral=["land", "ships"]), of_land)
    losses = expected_losses_in(2026)
    found = lossflow.stress(position, macro_file=scenario, macro_year=2026, lgd_multiplier=1.1)
    assert found.stressed.expected_loss == approx(1.1 * losses @ [lgd_multiplier_in(2026), 1])
    assert any("75% of the exposure" in note for note in found.readings)
    spared = lossflow.stress(position, macro_file=scenario, macro_year=2026, sectors=["b"])
    assert spared.stressed.expected_loss == approx(100 * 0.5 * 0.02 + losses[1])


def test_without_the_setting_a_scenario_leaves_lgds_and_says_so(estimate, scenario):
    position = lossflow.load(LOANS, estimate(with_recoveries(synthetic_rates()), route="history"))
    found = lossflow.stress(position, macro_file=scenario)
    assert found.stressed.expected_loss == approx(expected_losses_in(2027).sum())
    assert "macro_leaves_lgd" in codes(found.warnings)


def test_recoveries_of_too_few_years_get_no_regression(estimate):
    rates = with_recoveries(synthetic_rates())
    rates.loc[:2019, "recovery"] = np.nan
    found = estimate(rates, lgd_follows_defaults=True)
    assert found.parameters.macro.collateral == {}
    assert "macro_severity_not_fitted" in codes(found.warnings)


def test_a_stored_run_keeps_the_moved_lgds_and_replays(prefect_server, write, scenario):
    macro = {"history_file": str(write("macro.csv", quarterly(LEVELS))), "drivers": TRANSFORMS}
    config = {
        "engines": ["creditriskplus-factors"],
        "calibration": {"macro": macro, "bootstrap": 0, "lgd_follows_defaults": True},
        "scenarios": [{"macro_file": scenario}],
        "report": {"model_risk_df": []},
    }
    calibration = lossflow.calibrate(
        write("rates.csv", with_recoveries(synthetic_rates()).reset_index()), config=config
    )
    assert "The relative change in a collateral type" in Path(calibration.report).read_text("utf-8")
    [stress] = lossflow.run(LOANS, config=config).stress
    assert stress.stressed.expected_loss == approx(expected_losses_in(2027).sum() * lgd_multiplier_in(2027))
    Path(scenario).unlink()
    assert lossflow.replay().identical


def with_a_contrary_sector():
    """Its probit moves against that of `a`."""
    rates = synthetic_rates()
    return rates.assign(contrary=special.ndtr(2 * INTERCEPTS[0] - special.ndtri(rates.a)))


def wrong_sign_warnings(found):
    return [note for note in found.warnings if note.code == "macro_slope_wrong_sign"]


def test_a_wrong_sign_is_named_where_the_direction_is_known_or_set(estimate):
    assert wrong_sign_warnings(estimate(synthetic_rates())) == []
    unemployment, prices = wrong_sign_warnings(estimate(with_a_contrary_sector()))
    assert "A rise in 'Unemployment'" in unemployment
    assert "of 'contrary' (slope -0.1)." in unemployment
    assert "A fall in 'House prices'" in prices
    adverse = {"Unemployment": "either", "House prices": "either", "Interest rate": "rise"}
    [rate] = wrong_sign_warnings(estimate(with_a_contrary_sector().drop(columns="b"), adverse=adverse))
    assert "A rise in 'Interest rate'" in rate
    assert "not among the drivers" in refusal(estimate, synthetic_rates(), adverse={"GDP": "fall"})


@pytest.mark.parametrize(
    ("name", "direction"),
    [
        ("unemployment_rate", "rise"),
        ("Employment", "fall"),
        ("Real GDP growth", "fall"),
        ("Commercial Real Estate Price Index (Level)", "fall"),
        ("Market Volatility Index", "rise"),
        ("Stock market volatility", "either"),
        ("Debt to GDP", "either"),
        ("GDP deflator", "either"),
        ("Prime rate", "either"),
    ],
)
def test_only_a_plain_name_tells_a_direction(name, direction):
    model = MacroModel(drivers={name: {"transform": "level", "mean": 0, "last_level": 0}}, sectors={}, last_year=2025)
    assert adverse_direction(name, model) == direction


@pytest.mark.parametrize("sectors", [["contrary"], ["a", "contrary"]])
@pytest.mark.parametrize("adverse", [{}, dict.fromkeys(TRANSFORMS, "either")])
def test_an_adverse_year_that_lowers_a_sectors_loss_is_named_with_the_size(estimate, scenario, sectors, adverse):
    parameters = estimate(with_a_contrary_sector(), route="history", adverse=adverse).parameters
    loans = book(np.full(len(sectors), 100.0), 0.02, sectors)
    found = lossflow.stress(lossflow.load(loans, parameters), macro_file=scenario, macro_year=2027)
    alone = lossflow.stress(lossflow.load(loans[-1:], parameters), macro_file=scenario, macro_year=2027)
    [said] = [note for note in found.warnings if note.code == "adverse_scenario_lowers_loss"]
    assert f"'contrary' by {1 - alone.stressed.expected_loss / 2:.1%}" in said
    assert "'Unemployment'" in said


def test_higher_lgds_do_not_hide_that_an_adverse_year_lowers_pds(estimate, linked, scenario):
    plain = estimate(with_a_contrary_sector(), route="history").parameters
    steep = {name: 100 * slope for name, slope in linked.macro.collateral["all"].slopes.items()}
    with_lgds = plain.changed(macro=plain.macro.changed(collateral={"all": {"slopes": steep}}))
    loans = book(100.0, 0.02, "contrary").assign(lgd=0.01)
    pds_alone, found = (
        lossflow.stress(lossflow.load(loans, each), macro_file=scenario, macro_year=2027) for each in (plain, with_lgds)
    )
    assert found.stressed.expected_loss > found.base.expected_loss
    [said] = [note for note in found.warnings if note.code == "adverse_scenario_lowers_loss"]
    assert f"PDs of 'contrary' by {1 - pds_alone.stressed.expected_loss / 0.02:.1%}" in said


def test_a_good_year_lowers_losses_without_a_warning(parameters, scenario):
    found = lossflow.stress(lossflow.load(LOANS, parameters), macro_file=scenario, macro_year=2028)
    assert found.stressed.expected_loss < found.base.expected_loss
    assert "adverse_scenario_lowers_loss" not in codes(found.warnings)


def test_a_lowered_loss_is_named_where_nothing_tells_a_good_year_from_a_bad_one(estimate, scenario):
    found = estimate(with_a_contrary_sector()[["contrary"]], adverse=dict.fromkeys(TRANSFORMS, "either"))
    stress = lossflow.stress(lossflow.load(book(1.0, 0.02, "contrary"), found), macro_file=scenario, macro_year=2027)
    assert "adverse_scenario_lowers_loss" in codes(stress.warnings)
