"""Matrices and scales in the layouts that agencies and banks publish. All are synthetic.

Each right value is worked out by hand from the cells.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import book, one_sector, shared
from pytest import approx

import lossflow
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.matrices import read_correlations, read_rating_scale, read_transitions
from lossflow.schemas.inputs import TableFile

HEAD = "from,AA,BBB,B,D\n"
ROWS = "AA,90,8,1,1\nBBB,5,85,7,3\nB,0,10,70,20\n"
BARE = "90,8,1,1\n5,85,7,3\n0,10,70,20\n"
OTHER = "AA,70,20,5,5\nBBB,15,60,15,10\nB,5,15,40,40\n"
LABELS = ["AA", "BBB", "B", "D"]
RIGHT = np.array([[90, 8, 1, 1], [5, 85, 7, 3], [0, 10, 70, 20]]) / 100
PDS = {"AA": 0.01, "BBB": 0.03, "B": 0.2}
PAIRS = {("a", "b"): 0.5, ("a", "c"): 0.25, ("b", "c"): 0.75}


@pytest.fixture
def read(write):
    def with_codes(reader, text, **settings):
        notes = []
        found = reader(TableFile(path=str(write("m.csv", text)), **settings), Sources(), notes)
        return found, [note.code for note in notes]

    return with_codes


def is_right(matrix):
    return list(matrix.columns[:3]) == LABELS[:3] and matrix.loc[LABELS[:3]].to_numpy() == approx(RIGHT)


def pairs_of(nested):
    return {tuple(sorted((one, two))): value for one, row in nested.items() for two, value in row.items() if one != two}


PUBLISHED = {
    "no default row": (HEAD + ROWS, {}, "percent_by_row_sums"),
    "no labels": (BARE, {"labels": LABELS}, "no_header"),
    "no labels, with default's row": (BARE + "0,0,0,100\n", {"labels": LABELS}, "no_header"),
    "no labels, in fractions": (
        pd.DataFrame(RIGHT).to_csv(None, header=False, index=False, float_format="%.4f"),
        {"labels": LABELS},
        "no_header",
    ),
    "numbered columns": ("0,1,2,3\n" + BARE, {"labels": LABELS}, "rows_follow_columns"),
    "numbered both ways": (",1,2,3,4\n1,90,8,1,1\n2,5,85,7,3\n3,0,10,70,20\n", {"labels": LABELS}, None),
    "column labels only": ("AA,BBB,B,D\n" + BARE, {}, "rows_follow_columns"),
    "row labels only": (ROWS + "D,0,0,0,100\n", {}, "columns_follow_rows"),
    "rows in another order": ("x,p,q,r,s\nr,0,10,70,20\np,90,8,1,1\nq,5,85,7,3\n", {"labels": LABELS}, None),
    "labels last": ("AA,BBB,B,D,from\n0,10,70,20,B\n90,8,1,1,AA\n5,85,7,3,BBB\n", {}, None),
    "blank labels": (HEAD + "".join(f",{row}\n" for row in BARE.split()), {}, "rows_follow_columns"),
    "subheadings": (
        f"Rates (%)\n{HEAD}Investment grade\nAA,90,8,1,1\nBBB,5,85,7,3\nSpeculative grade\nB,0,10,70,20\n",
        {},
        "subheadings_skipped",
    ),
    "deviations": (HEAD + ROWS.replace("\n", "\n,(7.2),(1.5),(0.3),(0.0)\n"), {}, "deviations_skipped"),
    "horizons": (f"{HEAD}Three-year\n{OTHER}One-year\n{ROWS}", {}, "block_chosen"),
    "blocks with titles": (f"One-year\n{HEAD}{ROWS}\nFive-year\n{HEAD}{OTHER}", {}, "block_chosen"),
    "a column of horizons": (
        f"horizon,{HEAD}" + "".join(f"{h},{row}\n" for h, x in (("3y", OTHER), ("1y", ROWS)) for row in x.split()),
        {},
        "block_chosen",
    ),
    "withdrawn before default": (
        "from,AA,BBB,B,WR,Default\nAA,81,7.2,0.9,10,0.9\nBBB,4,68,5.6,20,2.4\nB,0,5,35,50,10\n",
        {},
        "withdrawn_ratings_spread",
    ),
    "a row of withdrawn": (
        "from,AA,BBB,B,D,NR\nAA,81,7.2,0.9,0.9,10\nBBB,4,68,5.6,2.4,20\nB,0,5,35,10,50\nNR,1,1,1,1,96\n",
        {},
        "empty_rows_skipped",
    ),
    "repaid after default": (
        "from,AA,BBB,B,D,Repaid\nAA,81,7.2,0.9,0.9,10\nBBB,4,68,5.6,2.4,20\nB,0,5,35,10,50\n",
        {},
        "withdrawn_ratings_spread",
    ),
    "issuers and totals": (
        "from,Issuers,AA,BBB,B,D,Total\nAA,250,90,8,1,1,100\nBBB,1200,5,85,7,3,100\nB,80,0,10,70,20,100\n",
        {},
        "count_column_skipped",
    ),
    "counts": (
        "from,AA,BBB,B,D,Total\nAA,180,16,2,2,200\nBBB,50,850,70,30,1000\nB,,4,28,8,40\nTotal,230,870,100,40,1240\n",
        {},
        "transitions_from_counts",
    ),
    "blanks": (HEAD + ROWS.replace("B,0,", "B,,"), {}, "blanks_as_zero"),
    "two defaults": ("from,AA,BBB,B,SD,D\nAA,90,8,1,0,1\nBBB,5,85,7,1,2\nB,0,10,70,5,15\n", {}, "defaults_merged"),
    "cures": (HEAD + ROWS + "Default,0,2,8,90\n", {}, "cures_not_used"),
    "a blank default row": (HEAD + ROWS + "D,-,-,-,-\n", {}, "empty_rows_skipped"),
    "by the alphabet": ("from,AA,B,BBB,D\nAA,90,1,8,1\nB,0,70,10,20\nBBB,5,7,85,3\n", {}, "ratings_reordered"),
    "worst first": ("from,D,B,BBB,AA\nB,20,70,10,0\nBBB,3,7,85,5\nAA,1,1,8,90\n", {}, "default_moved"),
    "by columns": ("to,AA,BBB,B,D\nAA,90,5,0,0\nBBB,8,85,10,0\nB,1,7,70,0\nD,1,3,20,100\n", {}, "matrix_transposed"),
    "tenths": (HEAD + ROWS.replace("90", "89.8"), {}, "row_sums_rounded"),
}


@pytest.mark.parametrize(("text", "settings", "code"), PUBLISHED.values(), ids=PUBLISHED)
def test_a_matrix_as_published(read, text, settings, code):
    matrix, codes = read(read_transitions, text, **settings)
    assert is_right(matrix)
    assert code in (*codes, None)
    scale, _ = read(read_rating_scale, text, **settings)
    assert {rating: scale[rating] for rating in PDS} == approx(PDS)


def test_labels_name_the_columns_of_a_matrix_without_default_and_withdrawn_rows(read):
    scale, _ = read(read_rating_scale, "90,5,1,4\n5,80,5,10\n", labels=["A", "B", "D", "NR"])
    assert scale == approx({"A": 1 / 96, "B": 5 / 90, "D": 1})


@pytest.mark.parametrize(
    "text",
    ["from,Good,Average,D\nGood,90,9,1\nAverage,10,85,5\n", "Good,Average,D\n90,9,1\n10,85,5\n"],
    ids=["labelled", "unlabelled"],
)
def test_a_rating_may_be_called_average(read, text):
    assert read(read_rating_scale, text)[0] == approx({"Good": 0.01, "Average": 0.05, "D": 1})


def test_a_rating_that_is_always_withdrawn_gets_no_pd(read):
    scale, codes = read(read_rating_scale, "from,A,C,D,NR\nA,90,9,1,0\nC,0,0,0,100\n")
    assert scale == approx({"A": 0.01, "D": 1})
    assert "empty_rows_skipped" in codes


def test_a_banks_own_grade_d_is_no_default(read):
    scale, _ = read(read_rating_scale, "from,C,D,E\nC,0.8,0.15,0.05\nD,0.1,0.7,0.2\n")
    assert scale == approx({"C": 0.05, "D": 0.2, "E": 1})


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (f"Five-year transition rates\n{HEAD}{OTHER}", "matrix_horizon"),
        ("from,BBB,B,CCC,D\nBBB,99,1,0,0\nB,1,98,0.5,0.5\nCCC,0,1,97,2\n", "matrix_horizon"),
        ("0,1,2,3\n" + BARE, "matrix_numbered"),
    ],
)
def test_a_doubt_about_a_matrix_is_a_warning_of_the_calculation(write, text, code):
    config = {"portfolio": {"ratings_file": str(write("m.csv", text))}}
    loans = book([1.0], 0, rating="1" if code == "matrix_numbered" else "B").drop(columns="pd")
    assert code in [note.code for note in lossflow.calc(loans, one_sector(), config=config).warnings]


def test_jarrow_lando_and_turnbulls_matrix_with_and_without_labels():
    path = str(shared("data/ratings/JLT.csv"))
    printed = pd.read_csv(shared("reference/matrix_jlt1997.csv"), index_col=0)["D"] / 100
    named = read_rating_scale(TableFile(path=path, labels=list(printed.index)), Sources(), [])
    assert named == approx(printed.to_dict())
    assert read_rating_scale(TableFile(path=path), Sources(), []) == approx(dict(zip("01234567", printed, strict=True)))


# A refusal's words, then the file and the settings once its remedy is followed.
SETTING = r"migration\.transitions_file\."
REMEDIES = {
    "no labels": (BARE, {}, f"no header.*{SETTING}labels", None, {"labels": LABELS}),
    "too few labels": (BARE, {"labels": LABELS[:3]}, f"3 labels.*{SETTING}labels", None, {"labels": LABELS}),
    "rows unlike columns": (
        HEAD + ROWS.replace("BBB,", "Mid,"),
        {},
        f"'Mid'.*{SETTING}labels",
        None,
        {"labels": LABELS},
    ),
    "rows out of place": (
        f"{HEAD}Top,90,8,1,1\nB,0,10,70,20\nMid,5,85,7,3\n",
        {"labels": LABELS},
        "'B' is not in the place.*alike",
        f"{HEAD}AA,90,8,1,1\nB,0,10,70,20\nBBB,5,85,7,3\n",
        {"labels": LABELS},
    ),
    "too few rows": ("90,8,1,1\n0,10,70,20\n", {"labels": LABELS}, "Put each row's label", ROWS, {"labels": LABELS}),
    "first block": (
        f"{HEAD}{ROWS}{OTHER}",
        {},
        f"rows 2 to 4, 5 to 7.*{SETTING}cell_range",
        None,
        {"cell_range": "A1:E4"},
    ),
    "later block": (
        f"{HEAD}US\n{OTHER}Europe\n{ROWS}",
        {},
        f"7 to 9.*{SETTING}cell_range.*{SETTING}labels",
        None,
        {"cell_range": "A7:E9", "labels": LABELS},
    ),
    "block beside": (
        "".join(f"{a},,{b}\n" for a, b in zip((HEAD + ROWS).split(), (HEAD + OTHER).split(), strict=True)),
        {},
        f"{SETTING}cell_range",
        None,
        {"cell_range": "A1:E4"},
    ),
    "wrong unit": (HEAD + ROWS, {"unit": "fraction"}, f"Correct the setting {SETTING}unit", None, {"unit": "percent"}),
    "no default column": ("from,AA,BBB,B\nAA,.9,.08,.01\nBBB,.05,.85,.07\nB,0,.1,.7\n", {}, "D if", HEAD + ROWS, {}),
    "another column": (
        "from,AA,BBB,B,D,Spread\nAA,90,8,1,1,0.6\nBBB,5,85,7,3,1.5\nB,0,10,70,20,4\n",
        {},
        f"sum to between.*{SETTING}cell_range",
        None,
        {"cell_range": "A1:E"},
    ),
    "a slip": (HEAD + ROWS.replace("85", "58"), {}, "row 3: sums to 73", HEAD + ROWS, {}),
    "a negative": (HEAD + ROWS.replace("B,0,10", "B,-1,11"), {}, "row 4: has a negative", HEAD + ROWS, {}),
    "cures from an unknown name": (
        f"from,AA,BBB,B,Loss\n{ROWS}Loss,0,0,10,90\n",
        {},
        "is not default.*remove its row",
        f"from,AA,BBB,B,Loss\n{ROWS}",
        {},
    ),
    "an unknown exit": (
        "from,AA,BBB,B,D,Sold\nAA,81,7.2,0.9,0.9,10\nBBB,4,68,5.6,2.4,20\nB,0,5,35,10,50\n",
        {},
        "'Sold' after default.*NR",
        None,
        {"labels": [*LABELS, "NR"]},
    ),
}


@pytest.mark.parametrize(("text", "settings", "words", "mended", "remedy"), REMEDIES.values(), ids=REMEDIES)
def test_the_remedy_of_a_matrix_gives_the_right_one(read, text, settings, words, mended, remedy):
    with pytest.raises(lossflow.InputError, match=words) as refusal:
        read(read_transitions, text, **settings)
    assert len(refusal.value.problems) == 1
    assert is_right(read(read_transitions, mended or text, **remedy)[0])


SCALE = "AA,0.01\nBBB,0.03\nB,0.2\n"
SCALES = {
    "no header": (SCALE, "no_header"),
    "other headers": (f"Note,Ausfall\n{SCALE}", "scale_columns_inferred"),
    "a year as header": (f"Class,2024\n{SCALE}", "scale_columns_inferred"),
    "the PD first": ("pd,class\n0.01,AA\n0.03,BBB\n0.2,B\n", "scale_columns_inferred"),
    "subheadings": ("rating,pd\nInvestment grade,\nAA,0.01\nBBB,0.03\nSpeculative,\nB,0.2\n", "subheadings_skipped"),
    "across": ("Rating,AA,BBB,B\nPD (%),1,3,20\n", "table_transposed"),
    "unit in the title": ("Master scale (in percent)\nrating,pd\nAA,1\nBBB,3\nB,20\n", "percent_by_title"),
}


@pytest.mark.parametrize(("text", "code"), SCALES.values(), ids=SCALES)
def test_a_scale_as_published(read, text, code):
    scale, codes = read(read_rating_scale, text)
    assert scale == approx(PDS)
    assert code in codes


@pytest.mark.parametrize(
    ("text", "is_questioned"),
    [
        *((f"Rating,{name}\n{SCALE}", True) for name in ("5-year PD", "PD (5 years)", "pd_3y", "Lifetime PD")),
        *((f"Rating,{name}\n{SCALE}", False) for name in ("PD", "1-year PD", "PD 12m", "Cumulative 1y PD")),
        (f"Five-year default rates\nRating,PD\n{SCALE}", True),
        (f"Five-year averages\nRating,One-year PD\n{SCALE}", False),
        ("Rating,AA,BBB,B\n5-year PD,0.01,0.03,0.2\n", True),
    ],
)
def test_a_scale_of_another_horizon_is_questioned(read, text, is_questioned):
    scale, codes = read(read_rating_scale, text)
    assert (scale, "scale_horizon" in codes) == (approx(PDS), is_questioned)


BANDS = "Class,Low,Mid,High\nAA,0,0.01,0.02\nBBB,0.02,0.03,0.1\nB,0.1,0.2,0.3\n"


@pytest.mark.parametrize(
    ("text", "settings", "words", "mended", "remedy"),
    [
        (BANDS, {}, r"ratings_file\.columns\.pd", None, {"columns": {"pd": "Mid"}}),
        (BANDS, {"columns": {"pd": "Mdi"}}, r"'Mid'.*ratings_file\.columns\.pd", None, {"columns": {"pd": "Mid"}}),
        (
            "Rating,1,2,3\nAA,1,2,3\nBBB,3,6,9\nB,20,30,40\n",
            {},
            r"columns\.pd",
            None,
            {"columns": {"pd": "1"}, "unit": "percent"},
        ),
        ("rating,pd\nAA,1\nBBB,3\nB,20\n", {}, r"ratings_file\.unit to percent", None, {"unit": "percent"}),
        ("rating,pd\nAA,100\nBBB,300\nB,2000\n", {}, "unit to basis_points", None, {"unit": "basis_points"}),
        (f"rating,pd\n{SCALE}AA,0.5\n", {}, r"ratings_file\.cell_range", None, {"cell_range": "A1:B4"}),
        (f"rating,pd\nC,\n{SCALE}", {}, "row 2.*remove the row", f"rating,pd\n{SCALE}", {}),
    ],
)
def test_the_remedy_of_a_scale_gives_the_right_one(read, text, settings, words, mended, remedy):
    with pytest.raises(lossflow.InputError, match=words) as refusal:
        read(read_rating_scale, text, **settings)
    assert len(str(refusal.value).splitlines()) == 1
    assert read(read_rating_scale, mended or text, **remedy)[0] == approx(PDS)


FULL = "1,0.5,0.25\n0.5,1,0.75\n0.25,0.75,1\n"
CORRELATIONS = {
    "no labels": (FULL, {"labels": ["a", "b", "c"]}),
    "a triangle without labels": ("1,0.5,0.25\n,1,0.75\n,,1\n", {"labels": ["a", "b", "c"]}),
    "a lower one in its range": ("1\n0.5,1\n0.25,0.75,1\n", {"labels": ["a", "b", "c"], "cell_range": "A1:C3"}),
    "column labels only": ("a,b,c\n" + FULL, {}),
    "row labels only": ("a,1,0.5,0.25\nb,0.5,1,0.75\nc,0.25,0.75,1\n", {}),
    "no diagonal": (",a,b\nb,0.5,\nc,0.25,0.75\n", {}),
    "percent and counts": ("sector,count,a,b,c\na,11,100,50,25\nb,361,,100,75\nc,1,,,100\n", {}),
    "dashes": (",a,b,c\na,-,-,-\nb,0.5,-,-\nc,0.25,0.75,-\n", {}),
    "zeros": (",a,b,c\na,1,0,0\nb,0.5,1,0\nc,0.25,0.75,1\n", {}),
    "averages": (",a,b,c,Average\nIndustry\na,1,.5,.25,.58\nb,.5,1,.75,.75\nServices\nc,.25,.75,1,.67\n", {}),
}


@pytest.mark.parametrize(("text", "settings"), CORRELATIONS.values(), ids=CORRELATIONS)
def test_correlations_as_published(read, text, settings):
    matrix, _ = read(read_correlations, text, **settings)
    assert pairs_of(matrix) == PAIRS
    assert all(row.get(name, 1) == 1 for name, row in matrix.items())


@pytest.mark.parametrize("name", ["Total", "N", "NR", "10"])
def test_a_sector_is_kept_whatever_its_name(read, name):
    matrix, _ = read(read_correlations, f"sector,20,{name}\n20,100,50\n{name},50,100\n")
    assert matrix["20"] == {"20": 1, name: 0.5}


@pytest.mark.parametrize(
    ("text", "words", "remedy"),
    [
        (",a,b\nb,50,\nc,25,75\n", r"nor are 2 more.*sector_correlation\.unit to percent", {"unit": "percent"}),
        (FULL, r"sector_correlation\.labels", {"labels": ["a", "b", "c"]}),
    ],
)
def test_the_remedy_of_correlations_names_their_key(write, text, words, remedy):
    path = str(write("c.csv", text))
    sectors = {name: {"default_volatility": 1} for name in "abc"}
    loans = book([1.0, 1, 1], 0.01, list("abc"))
    with pytest.raises(lossflow.InputError, match=words):
        lossflow.load(loans, {"sectors": sectors, "sector_correlation": path})
    position = lossflow.load(loans, {"sectors": sectors, "sector_correlation": {"path": path, **remedy}})
    assert pairs_of(position.parameters.sector_correlation) == PAIRS


def test_percent_is_not_offered_for_a_slip_among_fractions(read):
    with pytest.raises(lossflow.InputError, match=r"5 is not between -1 and 1\. Correct the cell"):
        read(read_correlations, ",a,b\na,1,\nb,5,1\n")
