"""What a calibration's intervals rest on, and the words in which that is said."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from lossflow.calibration.posterior import Doubt
from lossflow.models.core.wording import first_few
from lossflow.notes import Note, warning

Method = Literal["simulated_posterior", "resampled_returns", "block_bootstrap"]
OUTSIDE_ASSUMPTIONS = "history_outside_assumptions"
# A sentence names at most so many series.
NAMES_LISTED = 8

METHODS: dict[Method, str] = {
    "simulated_posterior": (
        "They assume that the yearly rates vary about a steady level, like a gamma or a lognormal, with an "
        "autocorrelation from 0 to 0.9. Crises of a kind that the history does not show are not allowed for."
    ),
    "resampled_returns": (
        "They hold only the sampling error of the firms' returns. The mean default rates and the Merton link are "
        "taken as certain, so the intervals say nothing of how default rates really vary."
    ),
    "block_bootstrap": (
        "They are the percentile ranges of a block bootstrap, as this older calibration stored them. On default "
        "histories such 90% ranges hold the truth only about two times in three, and nearly always miss by being "
        "too low. Calibrate again for intervals that cover."
    ),
}
DOUBTS: dict[Doubt, str] = {
    "volatile": "is so volatile that its years set no upper limit to the volatility",
    "persistent": "is more persistent than the intervals assume, as one with a trend or a break is",
    "unlike": "is unlike any series that the intervals assume",
    "spike": "has a worst year that stands out more than the intervals assume",
}


@dataclass(frozen=True)
class IntervalBasis:
    """How the intervals were made, and for which sectors and collateral types they are less than they seem.

    Attributes
    ----------
    method : {"simulated_posterior", "resampled_returns"}
        That of the sectors. Collateral types always have the first.
    stated : tuple of str
        Those with an expert's value, whose interval has no width.
    borrowed : tuple of str
        Those without a usable history, whose intervals span all the others'.
    outside_assumptions : dict
        For each series that lies outside the assumptions, in which way: "volatile", "persistent", "unlike" or "spike".
    """

    method: Method
    stated: tuple[str, ...]
    borrowed: tuple[str, ...]
    outside_assumptions: dict[str, Doubt]

    def sentences(self) -> list[str]:
        sentences = [METHODS[self.method]]
        if self.stated:
            sentences.append(f"An expert's values for {first_few(self.stated, NAMES_LISTED)} are taken as certain.")
        if self.borrowed:
            sentences.append(
                f"For want of a history, the intervals of {first_few(self.borrowed, NAMES_LISTED)} span those of "
                "the other series, and have no known coverage."
            )
        return sentences

    def warnings(self) -> list[Note]:
        by_doubt = {doubt: [name for name, own in self.outside_assumptions.items() if own == doubt] for doubt in DOUBTS}
        return [
            doubt_warning(f"The history of {first_few(names, NAMES_LISTED)}", doubt)
            for doubt, names in by_doubt.items()
            if names
        ]


def doubt_warning(subject: str, doubt: Doubt) -> Note:
    return warning(OUTSIDE_ASSUMPTIONS, f"{subject} {DOUBTS[doubt]}. The intervals may cover less often than they say.")
