"""The tabulated mass of small obligors, and contributions from conditional PDs. Tolerances are four standard errors."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, MIXED, book, one_sector
from pytest import approx
from scipy import special, stats

import lossflow
from lossflow.models.formulas import marginals
from lossflow.models.simulation import method
from lossflow.models.simulation.normal import quick_cdf


def test_the_quick_normal_distribution_function_against_scipys():
    scores = np.random.default_rng(0).uniform(-8.9, 8.9, 2000)
    assert [quick_cdf(score) for score in scores] == approx(special.ndtr(scores), rel=1e-7, abs=0)
    assert (quick_cdf(-np.inf), quick_cdf(np.inf)) == (0, 1)


@pytest.mark.parametrize("df", [1, 4, 50])
def test_interpolated_thresholds_keep_the_pds(df):
    pds = np.append(np.geomspace(1e-12, 0.999, 3000), (1e-40, 1))
    assert stats.t.cdf(marginals.student_t(df).thresholds(pds), df) == approx(pds, rel=1e-7, abs=0)


def test_a_pool_of_like_loans_against_its_exact_distribution():
    """The quadrature is exact. The 0.1% is what the split promises."""
    position = lossflow.load(book(np.ones(20_000), 0.05), one_sector(correlation=0.1), levels=[0.99, 0.999])
    result = position.calc("gaussian", scenarios=40_000)
    assert result.details["tabulated_obligors"] == 19_999
    counts = np.arange(20_001)
    factor = np.linspace(-7, 7, 1401)
    pds = special.ndtr((special.ndtri(0.05) + 0.1**0.5 * factor) / 0.9**0.5)
    for risk in result.levels:
        near = counts[int(0.97 * risk.var) : int(1.03 * risk.var)]
        beyond = special.softmax(-(factor**2) / 2) @ stats.binom.sf(near, 20_000, pds[:, None])
        assert risk.var == approx(near[np.argmax(beyond <= 1 - risk.level)], abs=1e-3 * risk.var + 4 * risk.var_se)


def test_contributions_of_ten_names_against_all_their_outcomes():
    """Each of the 1,024 sets of defaults has its probability by quadrature over the factor."""
    rng = np.random.default_rng(1)
    exposure = np.array([1, 1, 2, 3, 3, 5, 8, 8, 13, 30.0])
    pds = rng.uniform(0.005, 0.08, 10)
    factor = np.linspace(-7, 7, 281)
    given = special.ndtr((special.ndtri(pds) + 0.3**0.5 * factor[:, None]) / 0.7**0.5)[:, None]
    defaults = np.array(list(itertools.product([0, 1], repeat=10)))
    chance = special.softmax(-(factor**2) / 2) @ np.where(defaults, given, 1 - given).prod(axis=2)
    own = defaults * exposure
    loss = own.sum(axis=1)
    result = lossflow.calc(book(exposure, pds), one_sector(correlation=0.3), "gaussian", levels=[0.995])
    var = result.levels[0].var
    in_tail = (loss > var) + (loss == var) * (0.005 - chance[loss > var].sum()) / chance[loss == var].sum()
    centred = loss - chance @ loss
    exact = {
        "es": chance * in_tail @ own / 0.005,
        "unexpected_loss": chance * centred @ own / (chance @ centred**2) ** 0.5,
    }
    table = result.contributions().sort_values("obligor_id")
    for name, values in exact.items():
        assert (np.abs(table[name] - values) <= 4 * table[f"{name}_se"]).all()
        assert (table[f"{name}_se"] / values).median() < 0.02


MIGRATION = {
    "ratings": ["A", "B", "C", "D"],
    "transitions": {"A": {"A": 0.9, "B": 0.08, "C": 0.02}, "B": {"A": 0.1, "B": 0.75, "C": 0.15}},
    "values": {"A": 1.0, "B": 0.95, "C": 0.8},
}
FOLLOWS_DEFAULTS = {"land": {"severity_volatility": 0.3, "default_dependence": 0.5}}
PARAMS = MIXED | COLLATERAL | {"collateral": COLLATERAL["collateral"] | FOLLOWS_DEFAULTS, "migration": MIGRATION}


def bank(feature="", count=5000):
    """A few hundred large loans and many small ones, each with its own PD. The small ones bear half of the loss."""
    rng = np.random.default_rng(0)
    is_large = np.arange(count) < 300
    ead = rng.uniform(0.5, 1.5, count) * np.where(is_large, 40, 1)
    pds = rng.uniform(0.02, 0.1, count) * np.where(is_large, 0.4, 1)
    frame = book(ead, pds, rng.choice(list("abc"), count), 0.5, size=np.where(is_large, "large", "small"))
    if feature == "weights":
        weights = rng.dirichlet(np.ones(4), count)
        return frame.drop(columns="sector").assign(w_a=weights[:, 0], w_b=weights[:, 1], w_c=weights[:, 2])
    columns = {
        "": {},
        "correlations": {"asset_correlation": rng.uniform(0.05, 0.4, count)},
        "severity": {"lgd_volatility": 0.3, "collateral": rng.choice(["land", "plant", ""], count)},
        "ratings": {"rating": rng.choice(["A", "B"], count)},
    }
    return frame.assign(**columns[feature])


def assert_same_figures(result, drawn):
    """Within the promised 0.1% and the errors of both."""
    for own, other in zip(result.levels, drawn.levels, strict=True):
        assert own.var == approx(other.var, abs=1e-3 * other.var + 4 * np.hypot(own.var_se, other.var_se))
        assert own.es == approx(other.es, abs=1e-3 * other.es + 4 * np.hypot(own.es_se, other.es_se))


@pytest.mark.parametrize(
    ("engine", "feature", "options"),
    [
        ("gaussian", "weights", {}),
        ("gaussian", "", {"recovery_asset_volatility": 0.4}),
        ("student-t", "correlations", {}),
        ("hyperbolic", "", {}),
        ("creditriskplus-mc", "severity", {}),
        ("migration", "ratings", {}),
    ],
)
def test_figures_and_contributions_against_the_fully_drawn_path(engine, feature, options):
    position = lossflow.load(bank(feature, 8000), PARAMS, levels=[0.995], scenarios=6000, **options)
    result, drawn = (position.calc(engine, simulation=way, contributions=True) for way in ("conditional", "drawn"))
    assert result.details["tabulated_obligors"] > 1500
    assert sum(result.details["checks"].values()) <= 1e-3
    assert drawn.details["tabulated_obligors"] == 0
    assert_same_figures(result, drawn)
    own, other = (each.contributions().set_index("obligor_id").sort_index() for each in (result, drawn))
    for name in ("unexpected_loss", "es"):
        # The drawn errors are far the larger, so these are about standard normal if both are right.
        gaps = (own[name] - other[name]) / np.hypot(own[f"{name}_se"], other[f"{name}_se"])
        assert abs(gaps.median()) < 0.5
        assert gaps.std() < 1.3
    assert (own.es_se / own.es).median() < (other.es_se / other.es).median() / 1.5
    assert own[["var", "es"]].sum().tolist() == approx([result.levels[0].var, result.levels[0].es])


def test_independent_loans_are_drawn_where_a_normal_would_miss_their_capital():
    """The loss is binomial. One loan is under 0.1% of the VaR, but 1% of the capital."""
    result = lossflow.calc(book(np.ones(4000), 0.3), one_sector(), "gaussian", levels=[0.99], scenarios=4000)
    assert result.details["tabulated_obligors"] == 0
    assert result.levels[0].var == approx(stats.binom.ppf(0.99, 4000, 0.3), abs=4 * result.levels[0].var_se)


def test_unexpected_loss_contributions_against_the_exact_covariances():
    """Two grades in one sector: an obligor's covariance with the book follows from the joint default probabilities."""
    rng = np.random.default_rng(2)
    exposure, grade, grades = rng.lognormal(0, 1.2, 6000), rng.integers(2, size=6000), np.array([0.01, 0.06])
    joint = np.array([[lossflow.latent.joint_default_probability(p, q, 0.05) for q in grades] for p in grades])
    between = joint - np.outer(grades, grades)
    own_part = grades * (1 - grades) - np.diag(between)
    covariance = exposure * ((between @ np.bincount(grade, exposure))[grade] + exposure * own_part[grade])
    frame = book(exposure, grades[grade], obligor_id=[f"o{k:04}" for k in range(6000)])
    result = lossflow.calc(frame, one_sector(correlation=0.05), "gaussian", levels=[0.99])
    table = result.contributions().sort_values("obligor_id")
    assert (np.abs(table.unexpected_loss - covariance / covariance.sum() ** 0.5) < 4 * table.unexpected_loss_se).all()


@pytest.mark.parametrize(("engine", "feature"), [("student-t", "severity"), ("migration", "ratings")])
def test_identical_obligors_get_identical_figures_whatever_the_rows_and_threads(engine, feature):
    half = bank(feature, 2500)
    frame = pd.concat([half, half.assign(obligor_id="twin " + half.obligor_id)])
    first, second = (
        lossflow.calc(rows, PARAMS, engine, levels=[0.99], scenarios=4000, threads=threads)
        for rows, threads in ((frame, 1), (frame.sample(frac=1, random_state=0), 3))
    )
    assert first.details["tabulated_obligors"] > 0
    assert (first.levels[0].var, first.levels[0].es) == (second.levels[0].var, second.levels[0].es)
    table, other = (each.contributions().set_index("obligor_id")[["var", "es", "es_se"]] for each in (first, second))
    assert table.equals(other.loc[table.index])
    assert (table.loc[half.obligor_id].to_numpy() == table.loc["twin " + half.obligor_id].to_numpy()).all()


def test_the_default_precision_gives_steady_contributions_whose_errors_are_true():
    position = lossflow.load(bank(count=1500), PARAMS, levels=[0.999])
    tables = [position.calc("gaussian", seed=seed).contributions().sort_values("obligor_id") for seed in range(10)]
    for name, most in (("es", 0.01), ("var", 0.02)):
        values = np.array([table[name] for table in tables])
        errors = np.array([table[f"{name}_se"] for table in tables])
        assert np.median(errors / values) < most
        # Ten seeds know a deviation to about a quarter, and errors are shared within a sector.
        assert 0.4 < np.median(values.std(axis=0, ddof=1) / errors.mean(axis=0)) < 1.5


def test_a_giant_beside_a_mass_loses_all_that_it_can_and_no_more():
    frame = pd.concat([bank(), book([1e5], 0.02, obligor_id=["giant"])])
    position = lossflow.load(frame, PARAMS, levels=[0.99], scenarios=10_000)
    result = position.calc("gaussian")
    assert result.details["tabulated_obligors"] > 0
    assert_same_figures(result, position.calc("gaussian", simulation="drawn"))
    assert result.contributions().set_index("obligor_id").loc["giant", ["var", "es"]].tolist() == approx([1e5, 1e5])


def classes_of(*classes):
    """A book of (count, whole loss, PD) in one sector, with each class's first obligor named by its place."""
    counts, losses, pds = zip(*classes, strict=True)
    ids = [f"{place}" + f"-{k}" * bool(k) for place, count in enumerate(counts) for k in range(count)]
    return book(np.repeat(losses, counts).astype(float), np.repeat(pds, counts), obligor_id=ids)


def exact_es_contributions(classes, correlation, level, points):
    """Of one obligor in each class, by quadrature over the factor and convolution on a grid of so many `points`."""
    counts, losses, pds = (np.array(column)[:, None, None] for column in zip(*classes, strict=True))
    factor = np.linspace(-6, 6, 41)[:, None]
    given = special.ndtr((special.ndtri(pds) + correlation**0.5 * factor) / (1 - correlation) ** 0.5)
    at_default = given * np.exp(-2j * np.pi * losses * np.fft.rfftfreq(points))
    own = 1 - given + at_default
    whole = special.softmax(-(factor**2) / 2) * (own**counts).prod(axis=0)
    chance = np.fft.irfft(whole.sum(axis=0))
    in_tail = np.clip((chance.cumsum() - level) / np.maximum(chance, 1e-300), 0, 1)
    return np.fft.irfft((losses * whole * at_default / own).sum(axis=1)) @ in_tail / (1 - level)


@pytest.mark.parametrize(
    ("classes", "scenarios"),
    [
        pytest.param([(3000, 20, 5e-5), (3000, 1, 0.005)], 100_000, id="two sizes"),
        pytest.param([(300, size, 5e-5) for size in range(2, 44, 2)], 10_000, id="more sizes than steps"),
    ],
)
def test_thousands_of_obligors_that_are_large_beside_the_tail(classes, scenarios):
    """Too many to be named. With one slope for all, the small loans of the first book got 13% too much."""
    frame = classes_of(*classes)
    result = lossflow.calc(frame, one_sector(correlation=0.02), "gaussian", levels=[0.999], scenarios=scenarios)
    table = result.contributions().set_index("obligor_id").loc[[str(place) for place in range(len(classes))]]
    assert (np.abs(table.es - exact_es_contributions(classes, 0.02, 0.999, 1024)) < 4 * table.es_se).all()


def test_lumps_are_drawn_where_a_giant_makes_the_var():
    """They are far under 0.1% of the VaR, but decide who stands in the tail."""
    frame = classes_of((1, 300_000, 0.003), (3000, 1, 0.02), (1200, 40, 2e-5))
    result = lossflow.calc(frame, one_sector(), "gaussian", levels=[0.999], scenarios=10_000)
    assert result.details["drawn_obligors"] > 1200
    # A third of the giant's defaults lie in the tail, and 2.4% of them come with a lump's.
    assert result.levels[0].var - 300_000 == approx(stats.binom.ppf((2 / 3) / 0.976, 3000, 0.02), abs=1)


def test_a_book_that_is_lost_whole_loses_no_more():
    frame = book(np.ones(8000), 0.1)
    risk = lossflow.calc(frame, one_sector(correlation=0.9), "gaussian", levels=[0.999], scenarios=2000).levels[0]
    assert (risk.var, risk.es) == (8000, 8000)


def test_a_tabulated_obligor_that_is_sure_to_default_in_the_tail_contributes_its_loss():
    frame = classes_of((8000, 1, 0.1), (50, 1, 1 - 1e-7))
    result = lossflow.calc(frame, one_sector(correlation=0.2), "gaussian", levels=[0.999], scenarios=4000)
    assert result.details["tabulated_obligors"] > 8000
    assert result.contributions().set_index("obligor_id").loc["1", ["var", "es"]].tolist() == approx([1, 1])


def test_a_deal_and_fixed_factors_on_a_split_book():
    options = {"config": {"engines": ["gaussian"]}, "levels": [0.99], "scenarios": 10_000}
    positions = [lossflow.load(bank(), PARAMS, simulation=way, **options) for way in ("conditional", "drawn")]
    own, drawn = (lossflow.whatif(position, sell_sectors=["a"]) for position in positions)
    errors = np.hypot(own["change_se"]["es"], drawn["change_se"]["es"])
    assert own["change"]["es"] == approx(drawn["change"]["es"], abs=4 * errors + 1e-3 * drawn["before"]["es"])
    own, drawn = (lossflow.stress(position, factors={"b": -2}).stressed for position in positions)
    assert own.details["tabulated_obligors"] > 0
    assert_same_figures(own, drawn)


def test_tables_that_fail_their_check_give_way_to_drawing(monkeypatch):
    monkeypatch.setattr(method, "MOST_TABLE_ERROR", 0)
    position = lossflow.load(bank(count=6000), PARAMS, levels=[0.99], scenarios=2000)
    result = position.calc("gaussian")
    assert [note.code for note in result.readings if note.code == "not_tabulated"]
    assert result.levels == position.calc("gaussian", simulation="drawn").levels
