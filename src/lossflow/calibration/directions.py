"""Which way a macro driver moves in a bad year, and the slopes that contradict it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from lossflow.calibration.results import Diagnostics, Regression
from lossflow.models.core import wording
from lossflow.models.core.parameter_sections import Adverse, MacroModel
from lossflow.notes import Note, warning

# Only series whose direction no economist disputes. Interest rates and inflation go either way. FRED's codes for the
# first two are here too.
RISES_IN_BAD_YEARS = re.compile(r"\b(unemployment|unrate|jobless|vix|volatility|(credit|bbb|baa|corporate) spread)\b")
FALLS_IN_BAD_YEARS = re.compile(
    r"\b(gdp|gdpc1|gross domestic product|disposable income|industrial production|employment|hpi|stock market"
    r"|(house|home|housing|property|real estate|stock|share|equity) prices?)\b"
)
# These make another series of a known one, such as `Debt to GDP` or `GDP deflator`.
CHANGES_THE_MEANING = re.compile(
    r"/|\b(to|of|per|ratio|gap|deflator|debt|deficit|inverse|inverted|minus|negative|fall|drop|decline|loss)\b"
)
SIGN = {"rise": 1, "fall": -1, "either": 0}
NAMES_LISTED = 8


def adverse_direction(name: str, model: MacroModel) -> Adverse:
    """As the calibration's settings gave it, or else as the driver's name tells it."""
    if stated := model.drivers[name].adverse:
        return stated
    words = re.sub(r"[\s_-]+", " ", name).casefold()
    rises = bool(RISES_IN_BAD_YEARS.search(words))
    falls = bool(FALLS_IN_BAD_YEARS.search(words))
    if rises == falls or CHANGES_THE_MEANING.search(words):
        return "either"
    return "rise" if rises else "fall"


def adverse_sign(name: str, model: MacroModel) -> int:
    """1 if a rise is adverse, −1 if a fall is, and 0 if that is not known."""
    return SIGN[adverse_direction(name, model)]


def wrong_signs(slopes: Mapping[str, float], model: MacroModel) -> list[str]:
    """The drivers whose adverse move lowers the default rate, or the LGD."""
    return [name for name, slope in slopes.items() if slope * adverse_sign(name, model) < 0]


def wrong_sign_warnings(model: MacroModel, diagnostics: Diagnostics) -> Iterator[Note]:
    """One for each driver that has such a slope in a sector, and one if it has in a collateral type."""
    of_severity = {name: description.regression for name, description in diagnostics.severity.items()}
    for what, responses, regressions in (
        ("default rate", model.sectors, diagnostics.regressions or {}),
        ("LGD", model.collateral, of_severity),
    ):
        for driver in model.drivers:
            listed = [
                f"'{name}' ({_slope_in_words(response.slopes[driver], driver, regressions.get(name))})"
                for name, response in responses.items()
                if driver in wrong_signs(response.slopes, model)
            ]
            if listed:
                yield warning(
                    "macro_slope_wrong_sign",
                    f"A {adverse_direction(driver, model)} in '{driver}' is adverse, yet in the macro model it lowers "
                    f"the {what} of {wording.first_few(listed, NAMES_LISTED, str)}. An adverse scenario can then lower "
                    "losses. Try another form of the driver or leave it out, or state its direction in "
                    "calibration.macro.adverse.",
                )


def _slope_in_words(slope: float, driver: str, regression: Regression | None) -> str:
    low, high = (regression.slope_intervals if regression else {}).get(driver, (slope, slope))
    return f"slope {slope:.2g}" + (", whose interval includes 0" if low < 0 < high else "")
