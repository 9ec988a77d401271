"""`validate` on every kind of input, and the settings that are advised for a strange one. All data is synthetic."""

from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from helpers import PARAMS, mixed_book, shared, yearly_rates
from pytest import approx

import lossflow
from lossflow.cli.analysis import InputKind
from lossflow.ingest.advice.histories import advise
from lossflow.ingest.advice.kinds import Kind
from lossflow.ingest.documents import anchored
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.history import read_history
from lossflow.schemas.settings import Settings

MATRIX = "from,A,B,D\nA,90,9,1\nB,5,90,5\n"
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, (30, 2)).round(4), columns=["x", "y"])
FILES = [
    ("portfolio", "book.csv", mixed_book(5)),
    ("portfolio", "dated.csv", mixed_book(3).assign(date=["2025-01-31", "2026-01-31", "2027-01-31"])),
    ("history", "wide.csv", yearly_rates()),
    ("history", "states.csv", yearly_rates().set_axis(["year", "ID", "PD", "Customer"], axis=1)),
    ("history", "long.csv", yearly_rates().melt("year", var_name="rating", value_name="rate")),
    ("history", "across.csv", "sector,2001,2002\na,0.01,0.02\nb,0.03,0.01\n"),
    ("history", "short.csv", "year,a,b\n2001,0.05,0.01\n2002,0.01,0.04\n"),
    ("history", "grades.csv", "year,Investment grade,High yield\n2001,0.001,0.09\n2002,0.002,0.07\n"),
    ("history", "decimals.csv", "year,a (%)\n2001,1.250\n2002,2.125\n2003,3.100\n"),
    ("records", "records.csv", "ID,Date,Rating\n1,2019-12-31,A\n2,2019-12-31,B\n2,2020-12-31,D\n"),
    ("parameters", "params.yaml", PARAMS),
    ("settings", "settings.yaml", {"engines": ["vasicek"]}),
    ("transitions", "matrix.csv", MATRIX),
    ("transitions", "numbered.csv", "0,1,2\n0.9,0.09,0.01\n0.05,0.9,0.05\n0,0,1\n"),
    ("correlations", "triangle.csv", ",a,b\na,1,\nb,0.5,1\n"),
    ("correlations", "assets.csv", ",a,b\na,0.2,0.1\nb,0.1,0.3\n"),
    ("ratings", "scale.csv", "Rating,PD (%)\nA,0.1\nB,2\n"),
    ("ratings", "bare.csv", "AAA,0.0001\nAA,0.0003\nA,0.001\n"),
    ("macro", "economy.csv", "year,GDP growth,Unemployment\n2001,1.5,6\n2002,-0.5,7\n"),
    ("scenario", "path.csv", "Scenario,year,GDP growth\nAdverse,2027,-3\nAdverse,2028,1\n"),
    ("cohorts", "sizes.csv", "year,a,b\n2001,400,1200\n2002,420,1100\n"),
    ("returns", "daily.csv", RETURNS.assign(date=pd.date_range("2020-01-01", periods=30))),
]
OTHER_TABLES = [file for file in FILES if file[0] not in ("portfolio", "history", "records", "parameters", "settings")]


@pytest.mark.parametrize(("kind", "name", "content"), FILES, ids=[name for _, name, _ in FILES])
def test_each_kind_is_told_and_said(write, kind, name, content):
    path = write(name, content)
    found = lossflow.validate(path)
    assert (found.valid, found.kind, found.notes[0].code) == (True, kind, "kind_inferred")
    assert found.summary().endswith(f"Valid as {kind}.")
    assert lossflow.validate(path, kind=kind).notes == found.notes[1:]


def test_the_command_offers_every_kind():
    assert set(get_args(InputKind)) == set(get_args(Kind)) == {kind for kind, _, _ in FILES}


@pytest.mark.parametrize(
    "text",
    [
        "Country,Amount 2022,Rating\nAland,100,BB\nBland,200,B\n",
        "Nr,Kunde,Betrag\n40001,Aland,100\n40002,Bland,200\n40003,Cland,50\n",
        "Kunde,Ende,Betrag\nAland,2027-01-31,100\nBland,2028-01-31,200\nCland,2029-01-31,50\n",
    ],
)
def test_a_refusal_says_what_the_file_was_taken_for(cli, write, text):
    path = write("strange.csv", text)
    printed = cli("validate", path, status=2).out
    assert "Taken for a portfolio" in printed
    assert "--kind" in printed
    assert (
        cli("validate", path, "--kind", "cohorts", "--json", status=2 if "Ende" not in text else 0).json["kind"]
        == "cohorts"
    )


def test_a_file_that_the_settings_name_is_read_as_they_say(cli, write):
    path = write("m.csv", "90,5,1,4\n5,80,5,10\n")
    assert "migration.transitions_file.labels" in cli("validate", path, status=2).out
    config = write("s.yaml", {"migration": {"transitions_file": {"path": "m.csv", "labels": ["A", "B", "D", "NR"]}}})
    assert cli("validate", path, "--config", config, "--json").json["ratings"] == approx({"A": 1 / 96, "B": 5 / 90})


def test_a_frame_may_be_a_matrix():
    frame = pd.DataFrame([[0.9, 0.09, 0.01], [0.05, 0.9, 0.05]], ["A", "B"], ["A", "B", "D"])
    assert lossflow.validate(frame).ratings == {"A": 0.01, "B": 0.05}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",a,b,c\na,1,,\nb,0.9,1,\nc,-0.9,0.9,1\n", "eigenvalue"),
        (",a,b,c\na,1,,\nb,0.9,1,\nc,,0.9,1\n", "lacks the pair"),
    ],
)
def test_a_correlation_matrix_is_checked_as_a_whole(write, text, words):
    [problem] = lossflow.validate(write("c.csv", text)).problems
    assert words in problem.message


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("history/moodys_by_industry.csv", "history"),
        ("history/default_and_recovery.csv", "history"),
        ("history/fred/DRSFRMACBS.csv", "history"),
        ("macro/history.csv", "macro"),
        ("macro/severely_adverse.csv", "scenario"),
        ("ratings/JLT.csv", "transitions"),
        ("portfolios/ibrd_2022.csv", "portfolio"),
    ],
)
def test_real_files_are_told_apart(path, kind):
    assert lossflow.validate(shared(f"data/{path}")).kind == kind


def settings_from(advice, standings=("found", "guess")):
    document = {}
    for item in advice:
        if item.standing in standings:
            *parents, last = item.key
            place = document
            for parent in parents:
                place = place.setdefault(parent, {})
            place[last] = item.value
    return document


def standings(advice):
    return {".".join(item.key[1:]): item.standing for item in advice[1:]}


QUARTERS = "".join(f"01/{month:02}/2001,2.0\n" for month in (1, 4, 7, 10))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year,a\n2001,0.02\n", {"unit": "question"}),
        ("year,a (%)\n2001,2\n", {}),
        ("year,a\n2001,2.000\n2002,1.250\n2003,3.125\n", {"unit": "guess"}),
        ("year;a\n2001;2,000\n2002;1,250\n2003;3,125\n", {"unit": "guess"}),
        ("Anno,a,RR\n2001,2.0,40.5\n", {"columns.period": "guess", "recovery.all": "guess", "unit": "guess"}),
        (f"date,a\n{QUARTERS}", {"unit": "guess", "rates": "question"}),
        (f"Annualised rates in percent\ndate,a\n{QUARTERS}", {"unit": "found", "rates": "found"}),
        ("date,a (%)\n01/02/2001,2\n01/02/2002,3\n", {"date_order": "question"}),
        ("year,a (%),firms\n2001,2.0,90\n2002,2.5,80\n2003,1.5,70\n", {"sectors": "guess"}),
        ("year,a (%),Total (%)\n2001,2,1\n", {"sectors": "question"}),
        ("year,a (%)\n2001,2\n2002,0\n2003,-\n", {"dash": "question"}),
        (
            "year,branch,firms,closures\n2001,a,1000,20\n2001,b,500,1\n2002,a,900,9\n2002,b,500,4\n",
            {"columns.sector": "guess", "columns.defaults": "guess", "columns.obligors": "guess"},
        ),
        (
            "year,sector,quote\n2001,a,2.0\n2001,b,0.5\n2002,a,1.5\n2002,b,0.7\n",
            {"columns.default_rate": "guess", "unit": "guess"},
        ),
    ],
)
def test_the_advice_on_a_history_reads_it_once_its_questions_are_answered(write, text, expected):
    advice = advise(str(write("h.csv", text)), "history", Sources())
    assert standings(advice) == expected
    document = settings_from(advice, ("found", "guess", "question"))
    if expected == {"unit": "question"}:
        document["history"]["unit"] = "fraction"
    assert read_history([], Settings(**document).history, Sources()).rates.a[2001] == approx(0.02)


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        ("transitions", MATRIX, {"": "question"}),
        ("ratings", "rating,pd\nA,1\nB,5\n", {"ratings_file.unit": "guess"}),
        (
            "ratings",
            "rating,Mid,Text\nA,0.01,good\nB,0.05,poor\n",
            {"ratings_file.columns.pd": "guess", "ratings_file.unit": "question"},
        ),
    ],
)
def test_the_advice_on_a_matrix_or_scale_gives_its_pds(write, kind, text, expected):
    path = str(write("m.csv", text))
    advice = advise(path, kind, Sources())
    assert standings(advice) == expected
    pds = lossflow.validate(path, config=settings_from(advice)).ratings
    assert (pds["A"], pds["B"]) == approx((0.01, 0.05))


@pytest.mark.parametrize(("kind", "name", "content"), OTHER_TABLES, ids=[name for _, name, _ in OTHER_TABLES])
def test_all_advice_is_valid_as_settings(write, kind, name, content):
    advice = advise(str(write(name, content)), kind, Sources())
    Settings.model_validate(anchored(settings_from(advice, ("found", "guess", "question")), Path.cwd()))
    assert bool(advice) == (name != "triangle.csv")
    assert ("labels" in str([item.key for item in advice])) == (name == "numbered.csv")


@pytest.mark.parametrize("text", ["year\n2001\n2002\n", "rating\nA\n", "a,b\nb,a\n", ",a,b\na,,\nb,,\n"])
def test_a_table_without_numbers_is_refused(write, text):
    path = write("odd.csv", text)
    assert not any(
        lossflow.validate(path, kind=kind).valid for kind in ("history", "transitions", "ratings", "returns")
    )
