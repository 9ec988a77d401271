"""The tabulated mass of small obligors, and contributions from conditional PDs. Tolerances are four standard errors."""

import itertools

import numpy as np
import pytest
from helpers import book, one_sector
from pytest import approx
from scipy import special, stats

import lossflow
from lossflow.models.formulas import marginals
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
