"""The later version of a snapshot runs last, since its figure becomes the official one."""

import os
from pathlib import Path

import pytest
from stored import unpack_format_1

from lossflow.operations import inbox
from lossflow.operations.versions import in_running_order
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace

AT_ONCE = {"service": {"settle_seconds": 0.000001}}


def ready(folder, **settings):
    return [path.name for path in inbox.ready(Workspace.at(folder), Settings.model_validate(AT_ONCE | settings))]


@pytest.mark.parametrize(
    "names",
    [
        ["loans_2026-12-31.csv", "loans_2026-12-31-v2.csv", "loans_2026-12-31-v10.csv"],
        ["loans_2026-12-31.csv", "loans_2026-12-31 (1).csv", "loans_2026-12-31 (2).csv"],
        ["loans_20261231.csv.gz", "loans_20261231v2.csv"],
        ["fund_1_draft.csv", "fund_1.csv", "fund_1_final.csv"],
        ["loans.csv", "Copy of loans.csv"],
        ["loans_2026-08.csv", "loans_2026Q3.csv", "loans_2026-11-30_v2.csv", "loans_2026-12-31.csv"],
    ],
)
@pytest.mark.parametrize("step", [-1, 0, 1])
def test_dates_and_marks_go_before_modification_times(names, step):
    modified = {Path(name): step * place for place, name in enumerate(names)}
    assert [path.name for path in in_running_order(modified)] == names


def test_modification_times_settle_the_rest_also_after_a_restore(workspace, write, cli):
    unpack_format_1(workspace)
    write("workspace/lossflow.yaml", AT_ONCE)
    names = ["loans_2026.csv", "loans_2026_v2.csv", "loans_2026_corrected.csv", "second try.csv", "last try.csv"]
    for second, name in enumerate(names):
        os.utime(write(f"workspace/inbox/{name}", name), (second, second))
    cli("backup", "backup.zip")
    cli("restore", "backup.zip", "--workspace", "restored")
    assert ready(workspace) == ready("restored") == names


def test_a_later_version_waits_for_an_earlier_one(workspace, write):
    required = {"control": {"required": True}}
    for name in ("a.csv", "a_v2.csv", "a_v2.csv.control", "b.csv", "b.csv.control"):
        write(f"workspace/inbox/{name}", "rows: 1")
    assert ready(workspace, portfolio=required) == ["b.csv"]
    write("workspace/inbox/a.csv.control", "rows: 1")
    assert ready(workspace, portfolio=required) == ["a.csv", "a_v2.csv", "b.csv"]
