"""Every version of a snapshot's file belongs to one portfolio."""

import pytest

from lossflow.ingest.tables.naming import default_name
from lossflow.store.database import Store
from lossflow.workspace import Workspace

# A file, the name that release 0.1.0 stored for it, and its name today.
NAMES = [
    ("loans_2026-11-30.csv", "loans", "loans"),
    ("loans_2026-11-30_v2.csv", "loans_v2", "loans"),
    ("loans_2026-11-30_FINAL.csv.gz", "loans_FINAL", "loans"),
    ("loans_2026-11-30_restated.xlsx", "loans_restated", "loans"),
    ("loans_2026-11-30 (1).csv", "loans (1)", "loans"),
    ("loans_2026-11-30-copy.csv", "loans-copy", "loans"),
    ("loans_2026-11-30 - Copy (2).csv", "loans - Copy (2)", "loans"),
    ("Copy of loans_2026Q4.csv", "Copy of loans", "loans"),
    ("loans_v1.2_202611_final2.csv", "loans_v1.2_final2", "loans"),
    ("2026-11-30.csv", "portfolio", "portfolio"),
    ("2026-11-30_v2.csv", "v2", "portfolio"),
    ("spv2_2026-11-30.csv", "spv2", "spv2"),
    ("fund_2_2026-11-30.csv", "fund_2", "fund_2"),
    ("loans_fixed_2026-11-30.csv", "loans_fixed", "loans_fixed"),
    ("final_salary_2026-11-30.csv", "final_salary", "final_salary"),
]


@pytest.mark.parametrize(("file", "name"), [(file, name) for file, _, name in NAMES])
def test_a_version_mark_is_no_part_of_the_name(file, name):
    assert default_name(f"/data/{file}") == name


def test_the_store_knows_earlier_runs_by_todays_names_unless_the_settings_named_them(workspace):
    runs = [{"run_id": file, "attempt_id": "unnamed", "portfolio": released} for file, released, _ in NAMES]
    runs.append({"run_id": "named", "attempt_id": "named", "portfolio": "book_v2"})
    attempts = [
        {"attempt_id": "unnamed", "settings": {"portfolio": {"name": None}}},
        {"attempt_id": "named", "settings": {"portfolio": {"name": "book_v2"}}},
    ]
    with Store(Workspace.at(workspace)).session(write=True) as session:
        session.append("run", "all", {"runs": runs, "attempts": attempts})
        found = {row["run_id"]: row["portfolio"] for row in session.rows("SELECT * FROM run_status")}
    assert found == {**{file: name for file, _, name in NAMES}, "named": "book_v2"}


def test_a_version_may_follow_the_date_without_a_gap():
    assert default_name("loans_2026-11-30v2.csv") == "loans"
