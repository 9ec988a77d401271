"""An obligor's loans share one draw of its own severity in the analytic engines (Kurth et al., eq. 7)."""

import books
import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, book, one_sector

import lossflow

# Two closed forms of one quantity differ by rounding alone.
ROUNDING = 1e-12


def three_loans_each():
    rng = np.random.default_rng(0)
    return book(
        rng.uniform(50, 150, 60),
        np.repeat(rng.uniform(0.005, 0.05, 20), 3),
        lgd=0.5,
        obligor_id=np.repeat([f"o{k}" for k in range(20)], 3),
        lgd_volatility=rng.choice([0, 0.2, 0.45], 60),
        collateral="land",
    )


@pytest.mark.parametrize("draws", ["obligor", "loan"])
def test_ul_is_kurths_equation_8(draws):
    loans = three_loans_each()
    sigma, delta = 0.7, 0.3
    exposure = (loans.ead * loans.lgd).to_numpy().reshape(20, 3)
    deviation = exposure * loans.lgd_volatility.to_numpy().reshape(20, 3)
    own_variance = deviation.sum(axis=1) ** 2 if draws == "obligor" else (deviation**2).sum(axis=1)
    size = exposure.sum(axis=1)
    pds = loans.pd.to_numpy()[::3]
    systematic = (sigma**2 + sigma**2 * delta**2 + delta**2) * (pds @ size) ** 2
    diversifiable = (1 + delta**2) * (pds @ (size**2 + own_variance) - (1 + sigma**2) * pds**2 @ size**2)

    result = lossflow.calc(loans, one_sector(sigma) | COLLATERAL, lgd_draws=draws)
    found = result.details["unexpected_loss_split"]["bernoulli"]["total"]
    assert found**2 == pytest.approx(systematic + diversifiable, rel=ROUNDING)


def test_loans_on_two_collateral_types_covary_through_both_factors():
    loans = book([100.0, 60.0], 0.02, obligor_id="x", lgd_volatility=[0.4, 0.2], collateral=["land", "plant"])
    land = 100**2 * (1 + 0.4**2) * (1 + 0.3**2)
    plant = 60**2 * (1 + 0.2**2) * (1 + 0.1**2)
    both = 100 * 60 * (1 + 0.4 * 0.2) * (1 + 0.4 * 0.3 * 0.1)
    systematic = 0.02**2 * (30**2 + 6**2 + 2 * 0.4 * 30 * 6)
    result = lossflow.calc(loans, one_sector() | COLLATERAL)
    assert result.unexpected_loss**2 == pytest.approx(0.02 * (land + plant + 2 * both) + systematic, rel=ROUNDING)


def test_a_state_scales_each_loans_part_of_the_shared_draw():
    loans = book([100.0, 60.0], 0.02, obligor_id="x", lgd_volatility=[0.4, 0.2], collateral=["land", "plant"])
    states = {"states": [{"severity_factor": {"land": 1.5, "plant": 0.5}}]}
    result = lossflow.calc(loans, one_sector() | states, "scenario-mixture")
    assert result.unexpected_loss**2 == pytest.approx(0.02 * (180**2 + (150 * 0.4 + 30 * 0.2) ** 2), rel=ROUNDING)


@pytest.mark.parametrize("engine", ["creditriskplus", "creditriskplus-independent", "scenario-mixture", "vasicek"])
def test_splitting_every_loan_changes_nothing(engine):
    case = books.case(1, 40, having=["lgd_volatility", "collateral"], without=["independent_lgds", "loan_ids"])
    halves = pd.concat([case.loans.assign(ead=case.loans.ead / 2)] * 2, ignore_index=True)
    whole, split = (each.load().calc(engine) for each in (case, case.edited(loans=halves)))
    assert split.unexpected_loss == pytest.approx(whole.unexpected_loss, rel=ROUNDING)
    # Rounding may tip the choice of a grid, which is accurate to 0.1%.
    assert split.at(0.999).es == pytest.approx(whole.at(0.999).es, rel=1e-3)
    if engine == "vasicek":
        adjustments = [result.details["granularity_adjustment"][-1]["var"] for result in (whole, split)]
        assert adjustments[1] == pytest.approx(adjustments[0], rel=ROUNDING)
