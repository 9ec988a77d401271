"""An input that bears on an engine's figures either moves them or is named in a note."""

import copy

import books
import numpy as np
import pytest
from helpers import book, mixed_book, one_sector, yearly_rates

import lossflow
from lossflow.models.engines.registry import ENGINES

WANTED = {"several_loans", "collateral", "lgd_volatility", "defaulted"}
QUICK = {"scenarios": 1000, "importance_sampling": False, "levels": [0.99], "threads": 1}
RISKY_LAND = {"collateral": {"land": {"severity_volatility": 0.3}}}


def column(**columns):
    return lambda case: case.edited(loans=case.loans.assign(**columns))


def option(**options):
    return lambda case: case.edited(config=case.config | {"options": case.config["options"] | options})


def parameter(*path, to):
    def changed(case):
        params = copy.deepcopy(case.params)
        section = params
        for key in path[:-1]:
            section = section[key]
        section[path[-1]] = to
        return case.edited(params=params)

    return changed


# Each change, and the notes that may stand in for a move of the figures.
LGD_NOTES = {"unused_lgd_volatility", "lgd_volatility_diversified"}
COLLATERAL_NOTES = {"unused_collateral_risk"}
CHANGES = {
    "lgd_volatility": (column(lgd_volatility=0.33), LGD_NOTES),
    "lgd_draws": (option(lgd_draws="loan"), LGD_NOTES),
    "own asset_correlation": (column(asset_correlation=0.41), {"unused_asset_correlation"}),
    "loadings": (column(loading_a=0.3), {"unused_asset_correlation"}),
    "collateral": (column(collateral="land"), COLLATERAL_NOTES),
    "severity_volatility": (parameter("collateral", "land", "severity_volatility", to=0.5), COLLATERAL_NOTES),
    "family": (parameter("collateral", "land", "family", to="gamma"), COLLATERAL_NOTES | {"severity_families_merged"}),
    "collateral_correlation": (parameter("collateral_correlation", to=0.1), COLLATERAL_NOTES),
    "dependence": (parameter("collateral", "land", "default_dependence", to=0.3), {"unused_collateral_dependence"}),
    "duration": (column(duration=6.0), {"unused_migration"}),
    "spreads": (parameter("migration", "spreads", "BB", to=0.045), {"unused_migration"}),
    "df": (option(df=4), {"unused_degrees_of_freedom"}),
    "hyperbolic_shape": (option(hyperbolic_shape=3), {"unused_hyperbolic_shape"}),
    "asset recovery": (option(recovery_asset_volatility=0.5), {"unused_asset_recovery"}),
    "defaulted recovery": (option(defaulted_recovery_risk=True), {"unused_defaulted_recovery", *COLLATERAL_NOTES}),
}
# A calibration describes the economy once for each family, and an engine must follow its own family's description.
OF_THE_FAMILY = {
    "actuarial": [parameter("sectors", "a", "default_volatility", to=0.2), parameter("sector_correlation", to=0.9)],
    "latent": [parameter("sectors", "a", "asset_correlation", to=0.5), parameter("factor_correlation", to=0.9)],
}


def codes(result):
    return {note.code for note in result.notes}


def figures(result):
    return result.unexpected_loss, result.levels[0].es


@pytest.mark.parametrize("engine", ENGINES)
def test_each_change_moves_the_figures_or_is_named(engine):
    case = books.case(1, 20, having=WANTED, without=set(books.FEATURES) - WANTED)
    # States without severity, so that only the collateral section describes it.
    case = parameter("states", to=[{"default_factor": 0.5}, {"default_factor": 1.5}])(case)
    assert case.loans.sector.nunique() > 1
    changes = dict(CHANGES)
    # A given unit spares the analytic engines their search for a grid.
    case = option(loss_unit=2.0)(case)
    if engine == "scenario-mixture":
        changes["default_factor"] = (parameter("states", 0, "default_factor", to=0.8), set())
        changes["severity_factor"] = (parameter("states", 0, "severity_factor", to=0.8), set())
    else:
        dispersion, correlation = OF_THE_FAMILY[ENGINES[engine].family]
        changes["dispersion"] = (dispersion, set())
        changes["correlation"] = (correlation, {"unused_sector_correlation"})

    before = figures(case.load(**QUICK).calc(engine))
    silent = []
    for name, (change, notes) in changes.items():
        result = change(case).load(**QUICK).calc(engine)
        if figures(result) == pytest.approx(before, rel=1e-9) and not notes & codes(result):
            silent.append(name)
    assert silent == []


@pytest.mark.parametrize("engine", ["creditriskplus", "scenario-mixture", "gaussian"])
def test_a_calibrated_run_leaves_nothing_out(engine):
    history = yearly_rates().assign(land=lambda rates: 0.6 - 3 * rates.a, plant=lambda rates: 0.4 - 2 * rates.b)
    config = {"history": {"recovery": {"land": "land", "plant": "plant"}}, "calibration": {"bootstrap": 0}}
    parameters = lossflow.estimate(history, config=config).parameters
    result = lossflow.calc(mixed_book(50, collateral=True), parameters, engine, **QUICK)
    assert not [code for code in codes(result) if code.startswith(("unused", "collateral"))]


@pytest.mark.parametrize(
    ("columns", "params", "engine", "code"),
    [
        ({"collateral": "land"}, {}, "creditriskplus", "collateral_without_risk"),
        ({}, RISKY_LAND, "creditriskplus", "collateral_not_named"),
        ({}, {"states": [{"severity_factor": 0.8}, {"severity_factor": 1.2}]}, "vasicek", "unused_state_severity"),
        ({"asset_correlation": 0.3, "loading_a": 0.2}, {}, "vasicek", "loadings_replace_correlations"),
    ],
)
def test_an_input_that_another_one_disables_is_named(columns, params, engine, code):
    frame = book(np.ones(20), 0.02, **columns)
    assert code in codes(lossflow.calc(frame, one_sector(0.5, 0.1) | params, engine))


def test_an_own_correlation_without_a_sector_weight_is_named():
    frame = book(np.ones(4), 0.02, asset_correlation=0.3, w_a=[1, 0.5, 0, 0]).drop(columns="sector")
    notes = {note.code: note for note in lossflow.calc(frame, one_sector(0.5, 0.1), "vasicek").notes}
    assert "for 2 of the obligors" in notes["correlation_without_sector"]


def test_betas_of_different_maxima_are_said_to_be_merged():
    beta = {"severity_volatility": 0.2, "family": "beta"}
    collateral = {"collateral": {"land": beta, "plant": beta | {"maximum": 3}}, "collateral_correlation": 0.5}
    frame = book(np.ones(20), 0.02, collateral=["land", "plant"] * 10)
    assert "severity_families_merged" in codes(lossflow.calc(frame, one_sector(0.5) | collateral))


def test_risk_that_no_loan_bears_draws_no_note():
    collateral = {"collateral": {"cash": {"severity_volatility": 0}, "all": {"severity_volatility": 0.3}}}
    frame = book(np.ones(20), 0.02, collateral="cash", lgd_volatility=0.0)
    result = lossflow.calc(frame, one_sector(0.5, 0.1) | collateral, "vasicek")
    assert codes(result) <= {"not_granular"}


@pytest.mark.parametrize("engine", ENGINES)
def test_a_book_without_risk_says_only_that(engine):
    frame = book([10.0, 0.0], [1.0, 0.02], rating="BB")
    params = one_sector(0.5, 0.1) | RISKY_LAND | {"migration": books.MIGRATION, "states": [{}]}
    assert [note.code for note in lossflow.calc(frame, params, engine, df=4).warnings] == ["no_risk"]


def test_a_migration_section_of_the_settings_that_the_parameters_overrule_is_said():
    made = books.case(0)
    twice = made.edited(config={**made.config, "migration": {**made.params["migration"], "duration": 9}})
    assert "migration_settings_unused" in [note.code for note in twice.load().warnings]
