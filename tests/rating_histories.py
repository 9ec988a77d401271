"""Synthetic rating histories, and their cohorts counted one obligor at a time, straight from the definitions."""

from collections import Counter, defaultdict
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm

RATINGS = ["A", "BBB", "B"]
STATES = [*RATINGS, "D"]
WORSE = ["NR", *STATES].index
WEIGHTS = {"stay": 1, "half": 0.5, "leave": 0}
FIRST_DAY = date(2014, 12, 31)
LAST_DAY = date(2021, 12, 31)


def random_changes(seed, obligors=120):
    """With entrants, cures, returns, changes of sector, and many records on and beside the ends of years."""
    rng = np.random.default_rng(seed)
    edges = [
        date(year, month, 1) - timedelta(back) for year in range(2015, 2022) for month in (1, 7) for back in (0, 1)
    ]
    rows = [("o0", "a", FIRST_DAY, "A"), ("o0", "a", LAST_DAY, "B")]
    for number in range(1, obligors):
        days = {FIRST_DAY} if rng.random() < 0.5 else set()
        for _ in range(rng.integers(1, 7)):
            is_on_edge = rng.random() < 0.3
            days.add(rng.choice(edges) if is_on_edge else FIRST_DAY + timedelta(int(rng.integers(7 * 365))))
        sector = rng.choice(["a", "b"])
        for day in sorted(days):
            sector = rng.choice(["a", "b"]) if rng.random() < 0.2 else sector
            rows.append(
                (f"o{number}", str(sector), day, str(rng.choice([*STATES, "NR"], p=[0.25, 0.25, 0.25, 0.15, 0.1])))
            )
    return pd.DataFrame(rows, columns=["obligor_id", "sector", "date", "rating"])


def histories_of(records, key="obligor_id"):
    by_id = defaultdict(list)
    for row in records.sort_values("date").itertuples():
        by_id[getattr(row, key)].append(row)
    return by_id


def latest(rows, day):
    return next((row for row in reversed(rows) if row.date <= day), None)


def rating_on(rows, day):
    row = latest(rows, day)
    return row.rating if row else "NR"


def snapshots_of(records, days):
    """Whoever has a rating on each day, defaulted or not."""
    rows = [(latest(rows, day), day) for rows in histories_of(records).values() for day in days]
    kept = [(row.obligor_id, row.sector, day, row.rating) for row, day in rows if row and row.rating != "NR"]
    return pd.DataFrame(kept, columns=records.columns)


def with_absences(snapshots):
    """The snapshots, and a withdrawal for each obligor that one lacks."""
    every = pd.MultiIndex.from_product([snapshots["obligor_id"].unique(), snapshots["date"].unique()])
    full = snapshots.set_index(["obligor_id", "date"]).reindex(every).fillna({"rating": "NR", "sector": "a"})
    return full.rename_axis(["obligor_id", "date"]).reset_index()


def year_ends(month=12):
    ends = [date(year + month // 12, month % 12 + 1, 1) - timedelta(1) for year in range(2014, 2022)]
    return [end for end in ends if FIRST_DAY <= end <= LAST_DAY]


def brute_cohorts(records, ends, withdrawals="stay"):
    """{(year, sector): (obligors, defaults)}, and the cohort matrix."""
    obligors = Counter()
    defaults = Counter()
    moves = np.zeros((3, 4))
    for rows in histories_of(records).values():
        for start, end in pairwise(ends):
            opening = latest(rows, start if rating_on(rows, start) != "NR" else start + timedelta(1))
            if opening is None or opening.rating not in RATINGS:
                continue
            seen = [opening.rating, *(row.rating for row in rows if start < row.date <= end)]
            weight = WEIGHTS[withdrawals] if seen[-1] == "NR" and "D" not in seen else 1
            outcome = "D" if "D" in seen else [rating for rating in seen if rating != "NR"][-1]
            obligors[end.year, opening.sector] += weight
            defaults[end.year, opening.sector] += outcome == "D"
            moves[RATINGS.index(opening.rating), STATES.index(outcome)] += weight
    return {key: (count, defaults[key]) for key, count in obligors.items() if count}, moves / moves.sum(
        1, keepdims=True
    )


def spells_of(records):
    """Each stay in a rating: the rating, its first day, the day on which it ends, and what follows."""
    for rows in histories_of(records).values():
        for row, following in zip(rows, [*rows[1:], None], strict=True):
            if row.rating in RATINGS:
                yield row.rating, row.date, following.date if following else date.max, following and following.rating


def days_in(spells, start, end):
    days = np.zeros(3)
    for rating, first, last, _ in spells:
        days[RATINGS.index(rating)] += max((min(last, end) - max(first, start)).days, 0)
    return days


def brute_duration(records, ends):
    spells = list(spells_of(records))
    generator = np.zeros((4, 4))
    for rating, _, last, target in spells:
        if ends[0] < last <= ends[-1] and target in STATES and target != rating:
            generator[STATES.index(rating), STATES.index(target)] += 1
    generator[:3] /= days_in(spells, ends[0], ends[-1])[:, None] / 365.25
    return expm(generator - np.diag(generator.sum(1)))[:3]


def brute_aalen_johansen(records, ends):
    spells = list(spells_of(records))
    total = np.zeros((3, 4))
    for start, end in pairwise(ends):
        product = np.eye(4)
        for day in sorted({last for _, _, last, _ in spells if start < last <= end}):
            step = np.eye(4)
            at_risk = Counter(rating for rating, first, last, _ in spells if first < day <= last)
            for rating, _, last, target in spells:
                if last == day and target in STATES:
                    step[STATES.index(rating), STATES.index(target)] += 1 / at_risk[rating]
                    step[STATES.index(rating), STATES.index(rating)] -= 1 / at_risk[rating]
            product = product @ step
        total += days_in(spells, start, end)[:, None] * product[:3]
    return total / days_in(spells, ends[0], ends[-1])[:, None]


def counts_of(found):
    return {(rate.period, rate.sector): (rate.obligors, rate.defaults) for rate in found.rates}


def steady_book(seed=0, obligors=300, years=range(2010, 2022)):
    """A book as a bank would have it: yearly reviews, and an entrant for each obligor that defaults or leaves."""
    rng = np.random.default_rng(seed)
    book = {number: rng.integers(3) for number in range(obligors)}
    rows = [(number, date(years[0] - 1, 12, 31), RATINGS[grade]) for number, grade in book.items()]
    for year in years:
        cycle = rng.gamma(3, 1 / 3)
        for number, grade in list(book.items()):
            day = date(year, 1, 2) + timedelta(int(rng.integers(363)))
            draw = rng.random()
            if draw < cycle * (0.01, 0.03, 0.1)[grade] or draw > 0.93:
                rows.append((number, day, "NR" if draw > 0.93 else "D"))
                entrant = max(book) + 1
                del book[number]
                number = entrant
            book[number] = int(np.clip(grade + rng.choice([-1, 0, 1], p=[0.1, 0.8, 0.1]), 0, 2))
            rows.append((number, day, RATINGS[book[number]]))
    rows.append((max(book) + 1, date(years[-1], 12, 31), "A"))
    frame = pd.DataFrame(rows, columns=["obligor_id", "date", "rating"])
    frame.insert(1, "sector", np.array(["a", "b"])[frame["obligor_id"] % 2])
    return frame.assign(obligor_id=frame["obligor_id"].map("{:05}".format))
