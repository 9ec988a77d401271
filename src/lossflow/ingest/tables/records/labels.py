"""What each row says of its obligor: a rating, default, or a withdrawal. No label is guessed at."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.stack import Coded, Stack
from lossflow.models.core.names import name_key
from lossflow.models.core.ratings import (
    agency_notch,
    find_rating,
    is_default,
    is_unrated,
    rating_key,
    uses_agency_grades,
)
from lossflow.schemas.inputs import RecordSettings
from lossflow.schemas.records import FIRST_RATING, OUT, UNRATED, Codes

# The finest master scales have some thirty grades. This many still fit a byte, with the other states.
MOST_RATINGS = 100
_DEFAULT_WORDS = {"defaulted", "def", "indefault", "ausfall"}
_EXIT_WORDS = {"paid", "paidoff", "repaid", "prepaid", "matured", "closed", "exit", "exited"}
_PERFORMING_WORDS = {"performing", "current", "active", "cured"}
_YES = {"1", "1.0", "true", "t", "yes", "y", "x"}
_NO = {"", "0", "0.0", "false", "f", "no", "n"}
# Grades that have an order of their own: 7, R3, Grade 4b, 5+ or C-.
_GRADE = re.compile(r"([a-z]*?)-?(\d+(?:\.\d+)?)([a-z]?)([-+]?)|([a-z])([-+]?)")
_SIGNS = {"+": 0, "": 1, "-": 2}


class States(NamedTuple):
    """Each row's state, and the ratings from the best to the worst."""

    state: Codes
    ratings: tuple[str, ...]


@dataclass(frozen=True)
class Labels:
    """What the settings make of a label."""

    settings: RecordSettings

    def mapped(self, text: str) -> str:
        renames = self.settings.rating_map
        return renames.get(find_rating(text, renames) or "", text)

    def means_default(self, label: str) -> bool:
        if self.settings.default_labels:
            return _is_among(label, self.settings.default_labels)
        return is_default(label) or name_key(label) in _DEFAULT_WORDS

    def means_withdrawal(self, label: str) -> bool:
        if self.settings.withdrawn_labels:
            return _is_among(label, self.settings.withdrawn_labels)
        return label != "" and (is_unrated(label) or name_key(label) in _EXIT_WORDS)

    def is_rating(self, label: str) -> bool:
        is_other = self.means_default(label) or self.means_withdrawal(label) or name_key(label) in _PERFORMING_WORDS
        return label != "" and not is_other

    def flags_default(self, text: str) -> bool:
        """Of a cell in a column of default flags."""
        return name_key(self.mapped(text)) in _YES or self.means_default(self.mapped(text))


def _is_among(label: str, labels: Iterable[str]) -> bool:
    return rating_key(label) in map(rating_key, labels)


def read_states(stack: Stack, settings: RecordSettings) -> States:
    """A row is in default if its rating, its flag or its PD says so."""
    labels = Labels(settings)
    if both := [label for label in settings.default_labels if _is_among(label, settings.withdrawn_labels)]:
        raise stack.refusal(f"{quoted(both)} is listed as default and as withdrawal", f"Correct {SETTING}")
    if stack.has("rating"):
        state, ratings = _by_rating(stack, labels)
    else:
        state = np.full(len(stack), UNRATED, dtype=np.int8)
        ratings = ()
    default = FIRST_RATING + len(ratings)
    if stack.has("pd"):
        state[_read_pds(stack) == 1] = default
    if stack.has("default"):
        _apply_flags(stack, labels, state, default)
    return States(state, ratings)


def _by_rating(stack: Stack, labels: Labels) -> States:
    column = stack.coded("rating")
    mapped = [labels.mapped(text) for text in column.texts]
    found = sorted(filter(labels.is_rating, set(mapped)))
    defaults = sorted(filter(labels.means_default, set(mapped)))
    exits = sorted(label for label in set(mapped) - set(defaults) if labels.means_withdrawal(label))
    _question_grade_d(stack, labels, found, defaults)
    ratings, name_of = _scale(stack, labels, found)
    _question_grades_beyond(stack, labels, ratings, defaults)
    state_of = {label: FIRST_RATING + ratings.index(name) for label, name in name_of.items()}
    state_of |= dict.fromkeys(exits, OUT) | dict.fromkeys(defaults, FIRST_RATING + len(ratings))
    if unknown := [label for label in found if label not in name_of]:
        stack.complain(
            column.each([label in unknown for label in mapped], np.bool_),
            "rating",
            f"it is not known what {quoted(unknown)} mean{'s' * (len(unknown) == 1)}",
            f"Under {SETTING}, list the grades from the best in ratings, and other labels in default_labels or "
            "withdrawn_labels",
        )
    state = column.each([state_of.get(label, UNRATED) for label in mapped], np.int8)
    _settle_unrated(stack, column, mapped, state, labels)
    said = [f"{kind}: {quoted(names, 30)}." for kind, names in (("Default", defaults), ("Withdrawal", exits)) if names]
    stack.note("labels", " ".join([f"Ratings, from the best: {quoted(ratings, 30) or 'none'}.", *said]))
    return States(state, ratings)


def _settle_unrated(stack: Stack, column: Coded, mapped: list[str], state: Codes, labels: Labels) -> None:
    """A loan with a PD is in the book whether or not it is rated. A blank rating needs another column to explain it."""
    if stack.has("pd") and not labels.settings.withdrawn_labels:
        has_no_rating = column.each([is_unrated(label) for label in mapped], np.bool_)
        state[has_no_rating & (state == OUT) & ~np.isnan(_read_pds(stack))] = UNRATED
    if "" in mapped and labels.means_withdrawal(""):
        state[column.among([""]) & ~stack.rows_with("rating")] = UNRATED
    elif "" in mapped:
        has_only_ratings = [
            {"rating", "default", "pd", "default_date"} & {*p.headers} == {"rating"} for p in stack.parts
        ]
        remedy = f"Fill it in, or if a blank is a withdrawal, list '' in {SETTING}.withdrawn_labels"
        stack.complain(column.among([""]) & stack.rows_of(has_only_ratings), "rating", "the rating is blank", remedy)


def _question_grade_d(stack: Stack, labels: Labels, found: Collection[str], defaults: Collection[str]) -> None:
    """On a bank's own scale from A to H, D is a performing grade."""
    if labels.settings.default_labels or not _is_among("D", defaults):
        return
    is_listed_as_grade = _is_among("D", labels.settings.ratings[:-1])
    if is_listed_as_grade or any(re.fullmatch(r"d[-+\d]|e[-+\d]?", rating_key(label)) for label in found):
        stack.fault("'D' could be default, or a grade of this scale", f"Name default in {SETTING}.default_labels")


def _question_grades_beyond(stack: Stack, labels: Labels, ratings: tuple[str, ...], defaults: list[str]) -> None:
    """Master scales often end in several grades of default, and one that is not named would pass for a rating."""
    ranks = _ranks([*ratings, *defaults])
    order = sorted(ranks, key=ranks.__getitem__)
    first = next((place for place, label in enumerate(order) if place and label in defaults), len(order))
    beyond = [label for label in order[first:] if label in ratings]
    if beyond and labels.settings.default_labels and not labels.settings.ratings:
        stack.warn(
            "ratings_beyond_default",
            f"The scale goes on after the default '{order[first]}', with {quoted(beyond)} read as performing. List "
            f"further defaults in {SETTING}.default_labels, or the performing grades in ratings.",
        )


def _scale(stack: Stack, labels: Labels, found: list[str]) -> tuple[tuple[str, ...], dict[str, str]]:
    """The ratings in order, and the one that each known label stands for."""
    if listed := tuple(filter(labels.is_rating, dict.fromkeys(labels.settings.ratings))):
        ratings = listed
        name_of = {label: name for label in found if (name := find_rating(label, listed)) is not None}
    else:
        ranks = _ranks(found)
        first_of_rank = {ranks[label]: label for label in sorted(ranks, key=lambda x: (-len(x), x), reverse=False)}
        ratings = tuple(first_of_rank[rank] for rank in sorted(first_of_rank))
        name_of = {label: first_of_rank[rank] for label, rank in ranks.items()}
    if len(ratings) > MOST_RATINGS:
        remedy = f"Merge them with {SETTING}.rating_map, or if they are no ratings, list the column in {SETTING}.ignore"
        raise stack.refusal(f"has {len(ratings):,} ratings, and at most {MOST_RATINGS} are taken", remedy)
    if respelt := [f"{label} as {name}" for label, name in name_of.items() if label != name]:
        stack.note("ratings_respelt", f"Other spellings are read: {quoted(respelt)}.")
    return ratings, name_of


def _ranks(found: list[str]) -> dict[str, tuple[object, ...]]:
    """The place of each label that is on the scale that most of them share: the agencies', or numbers or letters."""
    if uses_agency_grades(found):
        return {label: (notch,) for label in found if (notch := agency_notch(label)) is not None}
    by_family: dict[str, dict[str, tuple[object, ...]]] = {}
    for label in found:
        if grade := _GRADE.fullmatch(rating_key(label)):
            prefix, number, letter, sign, lone_letter, its_sign = grade.groups("")
            letters = prefix or lone_letter
            rank = (letters, float(number or 0), letter, _SIGNS[sign or its_sign])
            # A1, A2 and B1 are one scale with C, as R1 and R2 are with each other.
            by_family.setdefault("letter" if len(letters) == 1 else letters, {})[label] = rank
    ranks = max(by_family.values(), key=len, default={})
    # The letters of a scale follow each other. After a gap comes a code, such as W for withdrawn.
    letters_used = sorted({str(rank[0]) for rank in ranks.values() if len(str(rank[0])) == 1})
    beyond = [letter for place, letter in enumerate(letters_used) if ord(letter) - ord(letters_used[0]) > place + 1]
    return {label: rank for label, rank in ranks.items() if rank[0] not in beyond}


def _read_pds(stack: Stack) -> np.ndarray:
    """NaN where there is none."""
    pds = []
    for part in stack.parts:
        table = part.table
        if (header := part.headers.get("pd")) is None:
            pds.append(np.full(len(table.cells), np.nan))
            continue
        values = Numbers(table, {header: "rate"}).read(header, getattr(table.reading, "unit", None), dash="missing")
        if (values > 1).any():
            remedy = f"Set history.unit if they are in percent, or list the column in {SETTING}.ignore"
            raise table.refusal_for(f"'{header}' holds PDs above 1", remedy)
        table.refuse_if_faulty()
        pds.append(values)
    return np.concatenate(pds)


def _apply_flags(stack: Stack, labels: Labels, state: Codes, default: int) -> None:
    column = stack.coded("default")
    texts = list(column.texts)
    raised = list(filter(labels.flags_default, texts))
    lowered = [text for text in texts if name_key(labels.mapped(text)) in _NO | _PERFORMING_WORDS]
    # N/A says that the flag is not known, and not that the obligor has left.
    exits = [
        text
        for text in texts
        if text not in (*raised, *lowered)
        and labels.means_withdrawal(label := labels.mapped(text))
        and (labels.settings.withdrawn_labels or name_key(label) in {*_EXIT_WORDS, "nr", "wr", "withdrawn"})
    ]
    if unknown := [text for text in texts if text not in (*raised, *lowered, *exits)]:
        stack.complain(
            column.among(unknown),
            "default",
            f"it is not known whether {quoted(unknown)} is default",
            f"Write 1 or 0, or map each to default, performing or withdrawn in {SETTING}.rating_map",
        )
    if exits:
        state[column.among(exits) & (state != default)] = OUT
    state[column.among(raised)] = default
    stack.note("default_flags", f"A row is in default on its date where its flag is {quoted(raised) or 'raised'}.")
    blanks = int((column.among([""]) & stack.rows_with("default")).sum()) if "" in texts else 0
    if blanks and len(lowered) > 1:
        stack.warn("blank_default_flags", f"A blank default flag is taken as no default: {blanks:,} of the rows.")
