"""Which rating an obligor has where its loans differ."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from lossflow.frames import TEXT
from lossflow.models.core.arrays import Bools, Floats, Ints
from lossflow.models.core.book import row_with_highest
from lossflow.models.core.ratings import agency_notch, find_rating, is_default, is_unrated
from lossflow.models.scenarios.downgrades import Ladder
from lossflow.notes import Note, reading
from lossflow.schemas.loans import SCALE_RATING

# More digits than a grade's name has, so that 9 sorts before 10 once both are padded.
PADDED_DIGITS = 12


def scale_ratings(loans: pd.DataFrame) -> pd.Series:
    """Each loan's notch on the scale. It is finer than `rating` where `rating_map` serves a transition matrix."""
    if SCALE_RATING not in loans:
        return loans["rating"]
    notches = loans[SCALE_RATING].astype(TEXT).fillna("")
    return notches.where(notches != "", loans["rating"].astype(TEXT))


def worst_rated_loans(
    loans: pd.DataFrame, obligor: Ints, scale: Mapping[str, float], listed: Sequence[str] = ()
) -> Ints:
    """The row of the loan that gives each obligor its rating.

    A rating goes before NR, and NR before a blank. The worst rating wins. Where the order of an obligor's ratings
    is not known, that of the `listed` ratings of a transition matrix serves. Failing that the highest PD decides,
    and then the name that sorts last.
    """
    codes, found = pd.factorize(scale_ratings(loans))
    names = list(found)
    is_rated = _are_rated(names)[codes]
    step = _steps(names, scale)[codes]
    order_is_unknown = np.isin(obligor, obligor[is_rated & np.isnan(step)])
    known_step = np.where(order_is_unknown, _places_in(listed, loans["rating"]), step)
    known_step[~is_rated] = 0
    is_stated = np.array([name != "" for name in names])[codes]
    pds = loans["pd"].to_numpy(np.float64)
    # Two loans on one notch may still be mapped to different ratings.
    return row_with_highest(
        obligor, is_rated, is_stated, known_step, pds, _name_order(scale_ratings(loans)), _name_order(loans["rating"])
    )


def _are_rated(names: Sequence[str]) -> Bools:
    return np.array([not is_unrated(name) for name in names], dtype=bool)


def _steps(names: Sequence[str], scale: Mapping[str, float]) -> Floats:
    """Higher for a worse rating, and NaN where that is not known. Without a scale, the agencies' order serves."""
    ladder = Ladder.of(scale)
    standings = sorted({ladder.standing(grade) for grade in ladder.pd})

    def step_of(name: str) -> float:
        if name in ladder:
            return standings.index(ladder.standing(name))
        if is_default(name) or scale.get(name) == 1:
            return np.inf
        notch = None if scale else agency_notch(name)
        return np.nan if notch is None else notch

    return np.array([step_of(name) for name in names], dtype=np.float64)


def _places_in(listed: Sequence[str], ratings: pd.Series) -> Ints:
    """A rating that is not listed counts as the worst, so that it is refused by name and not passed over."""
    codes, found = pd.factorize(ratings)
    spelt = [find_rating(name, listed) for name in found]
    places = [len(listed) if name is None else listed.index(name) for name in spelt]
    return np.asarray(np.take(places, codes), dtype=np.int64)


def _name_order(labels: pd.Series) -> Ints:
    """Each label's place in the alphabet, with numbers in it taken as numbers."""
    codes, found = pd.factorize(labels)
    keys = [(re.sub(r"\d+", lambda digits: digits[0].zfill(PADDED_DIGITS), name), name) for name in found]
    place = {key: index for index, key in enumerate(sorted(keys))}
    return np.asarray(np.take([place[key] for key in keys], codes), dtype=np.int64)


def rating_readings(loans: pd.DataFrame, obligor: Ints) -> Iterator[Note]:
    """Say how many obligors have loans that do not agree on a rating."""
    if "rating" not in loans or obligor.max() + 1 == len(obligor):
        return
    codes, found = pd.factorize(scale_ratings(loans))
    is_rated = _are_rated(list(found))[codes]
    held = pd.DataFrame({"obligor": obligor, "rating": codes})[is_rated].drop_duplicates()
    ratings_held = np.bincount(held["obligor"], minlength=obligor.max() + 1)

    def obligors_of(rows: Bools) -> str:
        ids = loans["obligor_id"][rows]
        return f"{ids.nunique():,} of the obligors, such as '{ids.min()}'"

    differs = ratings_held[obligor] > 1
    if differs.any():
        message = f"Loans differ in rating for {obligors_of(differs)}. Downgrades and migration start from the worst."
        yield reading("ratings_differ", message)
    borrows = ~is_rated & (ratings_held[obligor] > 0)
    if borrows.any():
        message = f"A loan without a rating takes that of its obligor's other loans, for {obligors_of(borrows)}."
        yield reading("rating_from_other_loans", message)
