"""The warnings on the shortcuts of CreditRisk+, against the models without them. Generated books are synthetic."""

from dataclasses import replace

import numpy as np
import pytest
from books import case
from helpers import MIXED, PARAMS, ROOT, book, buergisser_book, mixed_book, one_sector, shared
from pytest import approx
from scipy import stats

import lossflow
from lossflow.models.analytic import coarse_book
from lossflow.models.analytic.shortcut_effects import Effects, estimate_effects
from lossflow.models.core.job import Job
from lossflow.models.engines import shortcuts
from lossflow.models.engines.registry import find_engine
from lossflow.models.engines.shortcuts import shortcut_warnings

# The estimates are rough. A warning's size is of use if it is within this share of the true effect.
ROUGHLY = 1 / 3
FULL_MODEL = find_engine("creditriskplus").without_shortcuts
TWO_SECTORS = {
    "sectors": {"calm": {"default_volatility": 0.25}, "wild": {"default_volatility": 2.0}},
    "sector_correlation": 0.0,
}
SHIPS = one_sector(0.6) | {"collateral": {"ships": {"severity_volatility": 0.5}}}


def on_shortcuts(notes):
    return {note.code: note for note in notes if note.code.startswith("shortcut_")}


def job_of(position, engine="creditriskplus"):
    return Job(engine, position.book, position.parameters, position.settings.options, allocate=True)


def effects_of(position):
    result = position.calc()
    severity_variance = result.details["severity_volatility"] ** 2
    return estimate_effects(position.book, position.parameters, result.levels, severity_variance)


def figures_of(result):
    return np.array([[risk.var for risk in result.levels], [risk.es for risk in result.levels]])


def two_sector_book():
    return book(np.ones(6000), 0.01, np.repeat(["calm", "wild"], [5000, 1000]))


def ibrd():
    files = [shared(f"data/{path}") for path in ("portfolios/ibrd_2022.csv", "settings/ibrd_params.yaml")]
    return lossflow.load(*files, config=shared("data/settings/ibrd.yaml"))


def test_the_matched_gamma_against_two_independent_sectors():
    """`creditriskplus-independent` is exact for these sectors, and keeps Poisson defaults."""
    position = lossflow.load(two_sector_book(), TWO_SECTORS)
    true_effect = figures_of(position.calc()) - figures_of(position.calc("creditriskplus-independent"))
    assert effects_of(position).matched_gamma == approx(true_effect, rel=ROUGHLY)
    notes = on_shortcuts(position.calc().warnings)
    assert list(notes) == ["shortcut_matched_gamma"]
    assert "ES at 99.97%" in notes["shortcut_matched_gamma"]
    assert "too low" in notes["shortcut_matched_gamma"]
    assert FULL_MODEL in notes["shortcut_matched_gamma"]


@pytest.mark.parametrize(("count", "pd", "error"), [(12, 0.4, 0.05), (40, 0.15, ROUGHLY), (40, 0.4, 0.6)])
def test_poisson_defaults_against_the_binomial(count, pd, error):
    """Twelve obligors are valued singly. A pool keeps only two moments, and overstates the effect at a high PD."""
    position = lossflow.load(book(np.ones(count), pd), one_sector(), levels=[0.999])
    var = stats.binom.ppf(0.999, count, pd)
    es = var + stats.binom.expect(lambda defaults: np.maximum(defaults - var, 0), (count, pd)) / 0.001
    result = position.calc()
    assert effects_of(position).poisson_defaults[1, 0] == approx(result.at(0.999).es - es, rel=error)
    notes = on_shortcuts(result.warnings)
    assert list(notes) == ["shortcut_poisson_defaults"]
    assert "too high" in notes["shortcut_poisson_defaults"]


def test_a_gamma_lgd_against_the_beta_of_one_obligor():
    """With PD 0.2%, VaR at 99.97% is the LGD's 85% quantile, and ES its mean above that."""
    position = lossflow.load(book(100.0, 0.002, lgd=0.75, lgd_volatility=0.4), one_sector(), levels=[0.9997])
    concentration = 0.25 / (0.75 * 0.4**2) - 1
    es = 100 * stats.beta.ppf(np.linspace(0.85, 1, 1001), 0.75 * concentration, 0.25 * concentration).mean()
    result = position.calc()
    assert effects_of(position).gamma_lgd[1, 0] == approx(result.at(0.9997).es - es, rel=ROUGHLY)
    assert list(on_shortcuts(result.warnings)) == ["shortcut_gamma_lgd"]


@pytest.mark.parametrize(("large_loan", "others", "direction"), [("ships", "", "too low"), ("", "ships", "too high")])
def test_one_severity_factor_against_simulation(large_loan, others, direction):
    loans = book([3000.0] + [20.0] * 2000, [0.02] + [0.01] * 2000, lgd=0.5, collateral=[large_loan] + [others] * 2000)
    position = lossflow.load(loans, SHIPS, threads=1, scenarios=100_000, levels=[0.997])
    true_gap = position.calc().at(0.997).es - position.calc(FULL_MODEL).at(0.997).es
    assert sum(effects_of(position))[1, 0] == approx(true_gap, rel=ROUGHLY)
    assert direction in on_shortcuts(position.calc().warnings)["shortcut_one_severity"]


def test_one_collateral_type_on_every_loan_is_no_shortcut():
    position = lossflow.load(book(np.ones(2000), 0.01, collateral="ships"), SHIPS)
    assert effects_of(position).one_severity == approx(0, abs=1e-6)
    assert not on_shortcuts(position.calc().warnings)


@pytest.mark.parametrize(
    ("matched_gamma", "poisson_defaults", "codes"),
    [
        (0.03, 0.0, []),
        (0.03, 0.03, ["shortcut_matched_gamma", "shortcut_poisson_defaults"]),
        (0.001, 0.06, ["shortcut_poisson_defaults"]),
        (-0.06, 0.06, []),
        (-0.2, 0.2, ["shortcut_matched_gamma", "shortcut_poisson_defaults"]),
    ],
)
def test_small_effects_add_up_and_large_ones_do_not_offset(monkeypatch, matched_gamma, poisson_defaults, codes):
    """The effects are shares of VaR at the lowest level alone."""
    position = lossflow.load(buergisser_book(), PARAMS)
    result = position.calc()
    lowest_var = figures_of(result) * [[1, 0, 0], [0, 0, 0]]
    effects = Effects(matched_gamma * lowest_var, poisson_defaults * lowest_var, 0 * lowest_var, 0 * lowest_var)
    monkeypatch.setattr(shortcuts, "estimate_effects", lambda *_: effects)
    notes = shortcut_warnings(job_of(position), result)
    assert [note.code for note in notes] == codes
    assert all("VaR at 99% " in note for note in notes)


def test_generated_books_against_the_full_model():
    """These seeds were not tuned on. Just above 5%, the estimate's error or the simulation's may decide."""
    warned_by_gap = {}
    for seed in range(504, 518):
        generated = case(seed, (40, 600)[seed % 2], without=["collateral_dependence", "defaulted_recovery_risk"])
        position = generated.load(threads=1, scenarios=20_000)
        full = position.calc(FULL_MODEL)
        at_risk = figures_of(full) - full.details.get("certain_loss", 0)
        gap = np.abs((figures_of(position.calc()) - figures_of(full)) / at_risk).max()
        warned_by_gap[gap] = bool(on_shortcuts(position.calc().warnings))
    assert {warned for gap, warned in warned_by_gap.items() if gap > 0.08} == {True}
    false_alarms = [warned for gap, warned in warned_by_gap.items() if gap < 0.05]
    assert sum(false_alarms) < len(false_alarms) / 2


def test_the_papers_book_and_the_demo_draw_no_warning():
    """The full model is within 1% on the first, and within 3% on the second."""
    assert not lossflow.calc(buergisser_book(), PARAMS).warnings
    settings = ROOT / "data/settings.yaml"
    parameters = lossflow.estimate(ROOT / "data/history.csv", config=settings).parameters
    assert not on_shortcuts(lossflow.calc(ROOT / "data/loans_2026-11-30.csv", parameters, config=settings).warnings)


@pytest.mark.parametrize("multiplier", [1, 1.9, 2])
def test_the_ibrd_book_draws_a_warning(multiplier):
    stressed = lossflow.stress(ibrd(), pd_multiplier=multiplier)
    assert "too high" in on_shortcuts(stressed.warnings)["shortcut_poisson_defaults"]


def test_the_warnings_depend_on_neither_row_order_nor_contributions():
    generated = case(4, 150, having=["collateral", "lgd_volatility"])
    notes = on_shortcuts(generated.load().calc().warnings)
    assert notes
    reversed_rows = generated.edited(loans=generated.loans.iloc[::-1])
    assert on_shortcuts(reversed_rows.load().calc(contributions=True).warnings) == notes


def test_defaulted_obligors_in_the_job_change_nothing():
    performing = lossflow.load(book(np.ones(40), 0.4), one_sector(0.5))
    with_defaulted = lossflow.load(book([1.0] * 40 + [500.0], [0.4] * 40 + [1.0]), one_sector(0.5))
    notes = shortcut_warnings(job_of(performing), performing.calc())
    assert notes
    assert shortcut_warnings(job_of(with_defaulted), with_defaulted.calc()) == notes
    defaulted_alone = lossflow.load(book(500.0, 1.0), one_sector(0.5))
    assert shortcut_warnings(job_of(defaulted_alone), defaulted_alone.calc()) == []


def test_thinning_a_large_book_keeps_the_estimates(monkeypatch):
    """The sectors alternate by row, which even steps through the book could follow. Half a point is a tenth of 5%."""
    count = 30_000
    loans = mixed_book(count).assign(sector=np.resize(list("abc"), count), pd=np.resize([0.01, 0.2], count))
    position = lossflow.load(loans, MIXED)
    thinned = np.array(effects_of(position))
    monkeypatch.setattr(coarse_book, "MOST_OBLIGORS", count)
    whole = np.array(effects_of(position))
    assert 0 < np.abs((thinned - whole) / figures_of(position.calc())).max() < 0.005


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("levels", [[0.01, 0.5], [0.9, 0.9999999]])
@pytest.mark.parametrize(("volatility", "correlation"), [(0, 0), (1, -1), (1, -0.999), (8, 0.5)])
def test_extreme_parameters_give_finite_estimates(volatility, correlation, levels):
    loans = book(np.ones(200), np.resize([1e-9, 0.01, 0.01, 0.9], 200), np.repeat(["a", "b"], 100))
    sectors = {"a": {"default_volatility": volatility}, "b": {"default_volatility": 0.99 * volatility}}
    position = lossflow.load(loans, {"sectors": sectors, "sector_correlation": correlation}, levels=levels)
    assert np.isfinite(effects_of(position)).all()


def excess_warnings(position, engine="creditriskplus"):
    result = position.calc(engine, contributions=True)
    return [note for note in result.warnings if note.code == "contribution_above_exposure"]


@pytest.mark.parametrize("engine", ["creditriskplus", "creditriskplus-independent", "creditriskplus-factors"])
def test_a_contribution_above_the_exposure_is_named_with_its_size(engine):
    """A lone obligor contributes the whole ES, which is that of a Poisson count."""
    position = lossflow.load(book(200.0, 0.5, lgd=0.5), one_sector(), levels=[0.999])
    var = stats.poisson.ppf(0.999, 0.5)
    es = 100 * (var + stats.poisson.expect(lambda count: np.maximum(count - var, 0), (0.5,)) / 0.001)
    [note] = excess_warnings(position, engine)
    assert note.code == "contribution_above_exposure"
    assert f"ES at 99.9%: {es:.4g} from an obligor that can lose 100." in note


def test_an_obligor_with_a_random_lgd_can_lose_its_ead():
    position = lossflow.load(book(100.0, 0.002, lgd=0.3, lgd_volatility=0.3), one_sector())
    assert 30 < position.calc().levels[-1].es < 100
    assert excess_warnings(position) == []


def test_contributions_within_the_exposures_and_none_at_all_draw_no_warning():
    assert excess_warnings(lossflow.load(buergisser_book(), PARAMS)) == []
    position = lossflow.load(book(200.0, 0.5), one_sector())
    result = replace(position.calc(), allocation=None)
    assert "contribution_above_exposure" not in [note.code for note in result.warnings]
