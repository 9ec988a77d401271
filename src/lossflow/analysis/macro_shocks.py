"""What a year of a macro scenario does to LGDs, and where it does the opposite of what its reader expects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from lossflow.analysis.calculation import Position
from lossflow.calibration.directions import adverse_sign, wrong_signs
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import ALL_COLLATERAL, MacroModel
from lossflow.models.scenarios.shocks import macro_moves
from lossflow.notes import Note, reading, warning

# A sector's expected loss must fall by more than this share to be named.
NOTICEABLE_FALL = 0.005


def by_loan(book: Book, multipliers: Mapping[str, float]) -> Floats:
    """Each loan's LGD multiplier, or NaN if it has none. `all` takes every loan whose own type is not listed."""
    by_key = {name_key(name): multiplier for name, multiplier in multipliers.items()}
    of_others = by_key.get(ALL_COLLATERAL, np.nan)
    if book.loans.collateral is None:
        return np.full(len(book.loans.ead), of_others)
    # A loan that names no type has the index −1, and so reads the last entry.
    by_type = np.array([*(by_key.get(name_key(name), of_others) for name in book.collateral_types), of_others])
    return by_type[book.loans.collateral]


def unmoved_lgd_notes(position: Position, model: MacroModel) -> Iterator[Note]:
    """Where the parameters know that LGDs vary, or the scenario moves some of them, say which it leaves."""
    book = position.book
    if not model.collateral:
        if position.parameters.collateral:
            yield warning(
                "macro_leaves_lgd",
                "The macro scenario moves PDs and leaves LGDs as they are, since the macro model has no regression for "
                "them. Calibrate on recoveries with calibration.lgd_follows_defaults, or add a collateral_change.",
            )
        return
    is_unmoved = np.isnan(by_loan(book, dict.fromkeys(model.collateral, 1.0)))
    if unmoved := book.loans.ead[is_unmoved].sum():
        make_note = warning if is_unmoved.all() else reading
        yield make_note(
            "macro_leaves_some_lgds",
            f"The macro scenario leaves the LGDs of {unmoved / book.loans.ead.sum():.0%} of the exposure as they are: "
            "those loans name no collateral type that the macro model has.",
        )


def lowered_loss_warnings(
    before: Book, after: Book, model: MacroModel, year: int, drivers: Mapping[str, float]
) -> Iterator[Note]:
    """One for each sector whose expected loss or PDs an adverse year lowers. The books differ by that year alone."""
    loss_before = before.by_sector(before.expected_loss * before.at_risk)
    loss_after = after.by_sector(after.expected_loss * before.at_risk)
    verdict = _why_adverse(model, drivers, raises_the_loss=loss_after.sum() > loss_before.sum())
    responses = {name_key(name): response for name, response in model.sectors.items()}
    # Under `sector_conflict`, the edited loans may list the sectors in another order.
    stressed_losses = dict(zip(after.sectors, loss_after, strict=True))
    at_old_lgds = before.by_sector(after.pd * before.exposure * before.at_risk)
    for name, base_loss, from_pds in zip(before.sectors, loss_before, at_old_lgds, strict=True):
        fall = _fall(name, base_loss, stressed_losses.get(name, base_loss), from_pds)
        if fall is None or name_key(name) not in responses:
            continue
        slopes = responses[name_key(name)].slopes
        moves = macro_moves(slopes, model, drivers)
        wrong = [driver for driver in wrong_signs(slopes, model) if moves[driver] < 0]
        # Whatever the year is for others, it would not be a good one for this sector but for those slopes.
        is_due_to_signs = bool(wrong) and sum(moves.values()) < 0 <= sum(moves[x] for x in moves if x not in wrong)
        if verdict or is_due_to_signs:
            yield warning(
                "adverse_scenario_lowers_loss",
                f"The macro scenario's year {year} {verdict or 'is adverse in part'}, yet it lowers {fall}. "
                f"{_cause(moves, wrong)}",
            )


def _fall(sector: str, base_loss: float, stressed_loss: float, at_old_lgds: float) -> str | None:
    """In words, what falls noticeably. Higher LGDs can hide lower PDs in the expected loss."""
    noticeably_less = (1 - NOTICEABLE_FALL) * base_loss
    change = f"from {wording.about(base_loss)} to {wording.about(stressed_loss)}"
    if stressed_loss < noticeably_less:
        return f"the expected loss of '{sector}' by {1 - stressed_loss / base_loss:.1%}, {change}"
    if at_old_lgds < noticeably_less:
        return (
            f"the PDs of '{sector}' by {1 - at_old_lgds / base_loss:.1%}. "
            f"Only higher LGDs take its expected loss {change}"
        )
    return None


def _why_adverse(model: MacroModel, drivers: Mapping[str, float], *, raises_the_loss: bool) -> str | None:
    """In words, what speaks for a bad year. None if nothing does, and the drivers' directions could have."""
    sides = [
        sign * (drivers[name] - driver.mean)
        for name, driver in model.drivers.items()
        if (sign := adverse_sign(name, model))
    ]
    is_bad_for = [sum(macro_moves(each.slopes, model, drivers).values()) > 0 for each in model.sectors.values()]
    if sides and min(sides) > 0:
        return "is adverse"
    if raises_the_loss:
        return "raises the book's expected loss"
    if 2 * sum(is_bad_for) > len(is_bad_for):
        return "is a bad one for most sectors"
    return None if sides else "may be adverse, since no driver's direction is known"


def _cause(moves: Mapping[str, float], wrong: list[str]) -> str:
    if wrong:
        return f"Its slope has the wrong sign for {wording.first_few(wrong, len(wrong))}."
    if lowering := [driver for driver, move in moves.items() if move < 0]:
        return f"Its default rate falls with this year's {wording.first_few(lowering, len(lowering))}: check the signs."
    return "Its PDs are means over all years, the worst included, and this year is milder for it; or its LGDs fall."
