"""Small books and shared paths for the tests."""

import os
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import lossflow

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
HEAD = "obligor_id,ead,lgd,pd,sector\n"

PARAMS = {
    "sectors": {
        "a": {"default_volatility": 0.75, "asset_correlation": 0.2},
        "b": {"default_volatility": 0.75, "asset_correlation": 0.2},
    },
    "sector_correlation": 0.5,
    "factor_correlation": 0.5,
}
MIXED = {
    "sectors": {
        "a": {"default_volatility": 0.5, "asset_correlation": 0.1},
        "b": {"default_volatility": 1.2, "asset_correlation": 0.3},
        "c": {"default_volatility": 0.8, "asset_correlation": 0.2},
    },
    "sector_correlation": {"a": {"b": 0.3, "c": 0.6}, "b": {"c": 0.4}},
    "factor_correlation": {"a": {"b": 0.3, "c": 0.6}, "b": {"c": 0.4}},
}
COLLATERAL = {
    "collateral": {"land": {"severity_volatility": 0.3}, "plant": {"severity_volatility": 0.1}},
    "collateral_correlation": 0.4,
}


def shared(path):
    """Third parties' data is kept beside the project, not in it."""
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent: it belongs to third parties and is not distributed")
    return SHARED / path


def book(ead, pds, sector="a", lgd=1.0, **columns):
    frame = pd.DataFrame({"ead": np.atleast_1d(ead), "lgd": lgd, "pd": pds, "sector": sector, **columns})
    return frame if "obligor_id" in columns else frame.assign(obligor_id=[f"o{k}" for k in range(len(frame))])


def one_sector(volatility=0.0, correlation=0.0):
    return {"sectors": {"a": {"default_volatility": volatility, "asset_correlation": correlation}}}


def buergisser_book(**columns):
    """Bürgisser et al. 1999, table 1."""
    return book(np.repeat([1.0, 2.0], 1000), np.repeat([0.04, 0.02], 1000), np.repeat(["a", "b"], 1000), **columns)


def mixed_book(count=300, seed=0, collateral=False):
    rng = np.random.default_rng(seed)
    frame = book(
        rng.lognormal(10, 0.8, count),
        rng.choice([0.002, 0.01, 0.03, 0.08], count),
        rng.choice(list("abc"), count),
        rng.uniform(0.2, 0.7, count),
        region=rng.choice(["north", "south"], count),
    )
    return frame.assign(collateral=rng.choice(["land", "plant", ""], count)) if collateral else frame


def yearly_rates(years=20, seed=0, first=2005):
    """A synthetic wide history of sectors a, b and c."""
    rng = np.random.default_rng(seed)
    rates = 0.02 * np.exp(0.4 * rng.standard_normal((years, 1)) + 0.3 * rng.standard_normal((years, 3)))
    return pd.DataFrame(rates.round(5), pd.RangeIndex(first, first + years, name="year"), list("abc")).reset_index()


def refusal(read, *arguments, **given):
    with pytest.raises(lossflow.InputError) as caught:
        read(*arguments, **given)
    return str(caught.value)


def codes(notes):
    return [note.code for note in notes]


def shows(text, *figures):
    """Whether each figure is printed, in any place and to three digits or more. Signs are left aside."""
    printed = [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*(?:\.\d+)?", text)]
    return all(approx(abs(figure), rel=5e-3) in printed for figure in figures)


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return found


def needs(found, name):
    """A program that CI installs. Elsewhere its tests are skipped."""
    if not found:
        (pytest.fail if os.environ.get("LOSSFLOW_TESTS_NEED_ALL") else pytest.skip)(f"{name} is not installed")
    return found
