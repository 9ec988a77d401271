"""A stress equals editing the file and calculating again, under each rule for an obligor's conflicting loans."""

import numpy as np
import pandas as pd
import pytest
from books import SCALE, case
from helpers import book, one_sector
from pytest import approx
from scipy import special

import lossflow

RULES = [(pd, sector) for pd in ("refuse", "highest", "weighted") for sector in ("refuse", "largest", "weighted")]
LOWER = dict(zip(SCALE, [*list(SCALE)[1:], "CCC"], strict=True))


def drawn_case(seed):
    rules = dict(zip(("pd_conflict", "sector_conflict"), RULES[seed % len(RULES)], strict=True))
    allowed = [name for name, rule in rules.items() if rule != "refuse"]
    drawn = case(seed, 20, having=["several_loans", "collateral", *allowed], without={*rules, "loadings"} - {*allowed})
    return drawn.edited(config={**drawn.config, "portfolio": {"ratings": SCALE, **rules}})


def shares_in(sector, drawn):
    """By loan: the share of its PD's shock, and of its LGD's."""
    loans, rules = drawn.loans, drawn.config["portfolio"]
    if "sector" not in loans:
        return loans[f"w_{sector}"], loans[f"w_{sector}"]
    own = (loans.sector == sector).astype(float)
    exposure = loans.ead * loans.lgd
    size = exposure.where(exposure.groupby(loans.obligor_id).transform("sum") > 0, loans.ead)
    by_sector = size.groupby([loans.obligor_id, loans.sector]).sum().unstack()
    largest = loans.obligor_id.map(by_sector.idxmax(axis=1) == sector).astype(float)
    if rules["sector_conflict"] != "weighted":
        return largest, largest
    of_obligor = loans.obligor_id.map(by_sector[sector].fillna(0) / by_sector.sum(axis=1)).fillna(largest)
    return (of_obligor if rules["pd_conflict"] == "refuse" else own), own


def edits(loans):
    """Each shock, with the column that it changes and that column's new values."""
    lower_pd = loans.pd / loans.rating.map(SCALE) * loans.rating.map(LOWER).map(SCALE)
    change = np.where(loans.collateral == "land", 0.9, 0.7)
    return [
        ({"pd_multiplier": 3}, "pd", 3 * loans.pd),
        ({"threshold_shift": 0.4}, "pd", special.ndtr(special.ndtri(loans.pd) + 0.4)),
        ({"downgrade": 1}, "pd", lower_pd),
        ({"lgd_multiplier": 1.6}, "lgd", 1.6 * loans.lgd),
        ({"collateral_change": {"all": -0.3, "land": -0.1}}, "lgd", 1 - change * (1 - loans.lgd)),
    ]


@pytest.mark.parametrize("seed", range(len(RULES)))
def test_a_stress_equals_the_edited_file(seed):
    drawn = drawn_case(seed)
    loans = drawn.loans
    position = drawn.load(levels=[0.99])
    sector = position.book.sectors[0]
    share = dict(zip(("pd", "lgd"), shares_in(sector, drawn), strict=True))
    for index, (shock, column, values) in enumerate(edits(loans)):
        is_partial = (seed + index) % 3 > 0
        new = loans[column] + (share[column] if is_partial else 1) * (values.clip(upper=1) - loans[column])
        engine = (
            "creditriskplus" if "downgrade" in shock or "threshold_shift" in shock or seed % 2 else "migration-analytic"
        )
        expected = drawn.edited(loans=loans.assign(**{column: new.clip(upper=1)})).load(levels=[0.99]).calc(engine)
        stressed = lossflow.stress(position, engine=engine, sectors=[sector] * is_partial, **shock).stressed
        assert (stressed.expected_loss, stressed.unexpected_loss) == approx(
            (expected.expected_loss, expected.unexpected_loss), rel=1e-9
        ), shock
        # Each is within 0.1% on its grid, and rounding may choose another grid.
        assert stressed.levels[0].es == approx(expected.levels[0].es, rel=2e-3), shock


def test_the_collateral_type_all_takes_the_loans_that_are_not_named():
    frame = book(np.full(3, 100.0), 0.01, lgd=0.5, collateral=["land", "ships", ""])
    params = {**one_sector(0.5), "collateral": {"all": {"severity_volatility": 0.1}}}
    position = lossflow.load(frame, params)
    for change, lgds in (({"All": -0.2}, [0.6, 0.6, 0.6]), ({"all": -0.2, "land": -0.5}, [0.75, 0.6, 0.6])):
        stressed = lossflow.stress(position, collateral_change=change).stressed
        pd.testing.assert_series_equal(stressed.position.loans.lgd, position.loans.lgd * 0 + lgds)
