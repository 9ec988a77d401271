"""A synthetic transition matrix as a source of PDs, and of losses in market value."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import book, one_sector
from pytest import approx
from scipy import special, stats

import lossflow

RATINGS = ["A", "BBB", "Cs", "D"]
MATRIX = pd.DataFrame(
    [[0.9, 0.08, 0.018, 0.002], [0.06, 0.85, 0.08, 0.01], [0.01, 0.09, 0.7, 0.2], [0, 0, 0, 1]], RATINGS, RATINGS
)
SPREADS = {"A": 0.005, "BBB": 0.015, "Cs": 0.08}


def test_the_default_column_of_a_matrix_in_percent_gives_the_pds(write):
    """The row of A sums to 99.99, as rounded tables do. That must not move its PD."""
    percent = (100 * MATRIX).round(2)
    percent.loc["A", "A"] -= 0.01
    frame = book(np.ones(5), 0, rating=["BBB", "A2", "CCC+", "CC", "D"]).drop(columns="pd")
    settings = {"ratings_file": str(write("matrix.csv", percent.to_csv())), "rating_map": {"CCC+": "Cs", "CC": "Cs"}}
    loans = lossflow.load(frame, {}, config={"portfolio": settings}).portfolio.loans
    assert loans.pd.tolist() == approx([0.01, 0.002, 0.2, 0.2, 1])


def test_a_matrix_without_names_with_spreads_and_durations(write):
    """A move changes a loan's value by the factor exp(−duration × change in spread)."""
    path = write("matrix.csv", MATRIX.set_axis(range(4), axis=1))
    config = {"migration": {"transitions_file": {"path": str(path), "labels": RATINGS}, "spreads": SPREADS}}
    loan = book([100.0], 0.01, lgd=0.5, rating="Baa2")
    result = lossflow.calc(loan.assign(Duration=4), one_sector(0.5, 0.2), "migration-analytic", config=config)
    upgrade = 100 * (1 - np.exp(4 * 0.01))
    downgrade = 100 * (1 - np.exp(-4 * 0.065))
    assert result.expected_loss == approx(0.06 * upgrade + 0.08 * downgrade + 0.01 * 50)
    with pytest.raises(lossflow.InputError, match="cannot be valued"):
        lossflow.calc(loan, one_sector(0.5, 0.2), "migration", config=config)


def joint_rating_probabilities(first, second, correlation):
    """The bivariate normal's mass between the thresholds of two ratings, each from the best outcome to default."""
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    bands = [
        list(pairwise([-np.inf, *special.ndtri(MATRIX.loc[rating].cumsum()[:-1]), np.inf]))
        for rating in (first, second)
    ]
    return np.array(
        [[normal.cdf([row[1], column[1]], lower_limit=[row[0], column[0]]) for column in bands[1]] for row in bands[0]]
    )


def test_two_bonds_with_their_own_values_against_all_sixteen_outcomes():
    """Simulated figures are held to four standard errors."""
    values = np.array([[104.0, 100, 85, 50], [200, 194, 150, 80]])
    today = np.array([100.0, 200])
    bonds = book(today, [0.01, 0.002], lgd=[0.5, 0.6], rating=["BBB", "A"])
    bonds[[f"value_{rating}" for rating in RATINGS[:-1]]] = values[:, :-1]
    migration = {"ratings": RATINGS, "transitions": MATRIX[:-1].to_dict("index")}
    params = {**one_sector(correlation=0.4), "migration": migration}
    result = lossflow.calc(bonds, params, "migration", levels=[0.99], scenarios=100_000)

    losses = (today.sum() - np.add.outer(*values)).ravel()
    mass = joint_rating_probabilities("BBB", "A", 0.4).ravel()
    mean = mass @ losses
    var = np.quantile(losses, 0.99, weights=mass, method="inverted_cdf")
    risk = result.at(0.99)
    assert result.expected_loss == approx(mean)
    assert result.unexpected_loss == approx(
        np.sqrt(mass @ (losses - mean) ** 2), abs=4 * result.details["unexpected_loss_se"]
    )
    assert risk.var == approx(var)
    assert risk.es == approx(var + mass @ np.maximum(losses - var, 0) / 0.01, abs=4 * risk.es_se)
