"""What moved, against Shapley values of books that are written out loan by loan."""

from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from books import MIGRATION, SCALE
from helpers import PARAMS, book
from pytest import approx

import lossflow
from lossflow.analysis.bridge import refuse_ratings_without_rows

ENGINE = "migration-analytic"
CAUSES = ["exposure", "pd", "lgd", "calibration"]
WIDER = {**MIGRATION, "transitions": {**MIGRATION["transitions"], "BB": {"BBB": 0.05, "BB": 0.7, "B": 0.2, "D": 0.05}}}


def snapshot(done, with_ids=True):
    """Twelve obligors with two loans each. No loan changes in both size and value, so that pairing needs no ids."""
    number = np.repeat(np.arange(12), 2)
    is_first = np.tile([True, False], 12)
    rating = np.where((number % 3 == 0) & ("pd" in done), "B", "BB")
    loans = book(
        np.where(is_first, 100.0, 40.0) + number,
        [SCALE[name] for name in rating],
        np.where(number % 2, "a", "b"),
        np.where(is_first, 0.3, 0.6),
        obligor_id=[f"o{k}" for k in number],
        rating=rating,
        duration=2.0,
    )
    if "lgd" in done:
        loans.loc[is_first & (number < 4), "lgd"] = 0.45
        loans.loc[~is_first & (number >= 2) & (number < 6), "duration"] = 5.0
    if "exposure" in done:
        loans.loc[is_first & (number >= 5), "ead"] *= 1.5
        further = loans[is_first & (number % 4 == 0)].assign(ead=55.0, lgd=0.8)
        loans = pd.concat([loans.drop(23), further.set_axis(100 + further.index)])
    loans = loans.assign(loan_id=loans.index.astype(str)) if with_ids else loans
    params = {**PARAMS, "migration": WIDER if "calibration" in done else MIGRATION}
    return lossflow.load(loans.sample(frac=1, random_state=len(done)), params, levels=[0.99], loss_unit=1)


@cache
def figures(done):
    result = snapshot(done).calc(ENGINE)
    return np.array([result.expected_loss, result.levels[0].capital])


@pytest.mark.parametrize("with_ids", [True, False])
def test_the_split_under_migration_against_every_order_of_the_causes(with_ids):
    change = lossflow.compare(snapshot((), with_ids), snapshot(CAUSES, with_ids), engine=ENGINE, level=0.99)
    for cause in CAUSES:
        earlier = [frozenset(order[: order.index(cause)]) for order in permutations(CAUSES)]
        effect = np.mean([figures(done | {cause}) - figures(done) for done in earlier], axis=0)
        assert [change.expected_loss.parts[cause], change.capital.parts[cause]] == approx(effect)


@pytest.mark.parametrize("old_rows", [[100.0], [50.0, 50.0]])
def test_a_further_loan_is_no_change_of_lgd_however_the_first_is_split(old_rows):
    before = book(old_rows, 0.01, lgd=0.2, obligor_id="x")
    after = book([100.0, 50.0], 0.01, lgd=[0.2, 0.8], obligor_id="x")
    parts = lossflow.compare(lossflow.load(before, PARAMS), lossflow.load(after, PARAMS)).expected_loss.parts
    assert (parts["exposure"], parts["lgd"]) == approx((0.4, 0))


def test_loans_of_one_size_and_lgd_pair_alike_in_any_row_order():
    params = {**PARAMS, "migration": MIGRATION}
    before = book([100.0, 100.0], 0.015, lgd=0.5, obligor_id="x", rating="BB", duration=[1, 7])
    after = lossflow.load(before.assign(ead=[100.0, 300.0]), params)
    for rows in (before, before[::-1]):
        change = lossflow.compare(lossflow.load(rows, params), after, engine=ENGINE).expected_loss
        assert change.parts["exposure"] == approx(change.change)


def test_a_rating_that_the_other_matrix_lacks_is_refused_by_name():
    narrow = {**MIGRATION, "transitions": {"BB": MIGRATION["transitions"]["BB"]}}
    before = lossflow.load(book([100.0], 0.015, rating="BB"), {**PARAMS, "migration": narrow})
    after = lossflow.load(book([100.0], 0.06, rating="B"), {**PARAMS, "migration": MIGRATION})
    with pytest.raises(lossflow.InputError, match="'B'"):
        lossflow.compare(before, after, engine=ENGINE)
    with pytest.raises(lossflow.InputError, match="the later book holds 'B', for which the earlier"):
        refuse_ratings_without_rows(before, after)


@pytest.mark.parametrize(
    ("rule", "differing"),
    [
        ({"sector_conflict": "largest"}, {"sector": ["a", "b", "b"]}),
        ({"pd_conflict": "highest"}, {"pd": [0.01, 0.05, 0.02]}),
        ({"pd_conflict": "weighted"}, {"pd": [0.01, 0.05, 0.02]}),
    ],
)
def test_loans_that_cannot_be_paired_keep_their_obligors_pd_and_sector(rule, differing):
    """Without ids, and with every amount moved, the split is that of the same loans with ids."""
    own = book([100.0, 60.0, 70.0], 0.01, lgd=[0.2, 0.5, 0.6], obligor_id="one").assign(**differing)
    before = pd.concat([own, book(np.full(40, 10.0), 0.01, np.repeat(["a", "b"], 20))], ignore_index=True)
    after = before.assign(ead=before.ead * 0.9, lgd=before.lgd * 0.8)
    if "pd_conflict" in rule:
        after["pd"] *= 1.5

    def parts(**ids):
        sides = (lossflow.load(side.assign(**ids), PARAMS, config={"portfolio": rule}) for side in (before, after))
        return lossflow.compare(*sides, engine="vasicek" if "pd_conflict" in rule else None).capital.parts

    assert parts() == approx(parts(loan_id=[f"L{row}" for row in before.index]), rel=1e-3)
