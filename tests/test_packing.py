"""What a large book's run stores of its contributions. The books here count as large from ten obligors on."""

import hashlib
import shutil
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import MIXED, codes, mixed_book
from pytest import approx
from stored import FIXTURES, store_at, tamper

import lossflow
from lossflow.pipeline import contributions
from lossflow.store import archive
from lossflow.store.contribution_tables import ERRORS, FIGURES
from lossflow.store.packing import Shares, pack

CONFIG = {"engines": ["creditriskplus", "gaussian"], "options": {"scenarios": 2000}}
ROWS = "SELECT * FROM contributions WHERE run_id = '{}' ORDER BY position"
# The bounds that the manual states.
FIGURE_ROUNDING = 1.2e-7
ERROR_ROUNDING = 3.4e-4


@pytest.fixture(scope="module", autouse=True)
def small_is_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contributions, "MOST_EXACT_OBLIGORS", 9)
        patch.setattr(archive, "LEAST_COMPRESSED_BYTES", 2000)
        yield


@pytest.fixture(scope="module")
def original(tmp_path_factory, prefect_server, small_is_large):
    """One book under each choice. It has an obligor with two loans, one in default, and one without exposure."""
    folder = tmp_path_factory.mktemp("packing")
    loans = mixed_book(60)
    loans.loc[7, "pd"] = 1
    loans.loc[8, "ead"] = 0
    pd.concat([loans.iloc[[30]].assign(ead=5e4), loans]).to_csv(folder / "book.csv", index=False)
    runs = {}
    for choice in ("headline", "all", "exact"):
        config = CONFIG | {"store": {"contributions": choice}, "portfolio": {"name": choice}}
        runs[choice] = lossflow.run(folder / "book.csv", params=MIXED, config=config, workspace=folder / "workspace")
    return folder, runs


@pytest.fixture
def runs(original, workspace):
    shutil.copytree(original[0] / "workspace", workspace)
    return original[1]


@pytest.fixture
def compressed(runs, workspace):
    [path] = (workspace / "archive").glob("*.zst")
    return path


def test_packed_rows_read_as_exact_ones_and_keep_their_sums(runs):
    packed, exact = (lossflow.sql(ROWS.format(runs[choice].run_id)) for choice in ("all", "exact"))
    assert lossflow.sql("SELECT DISTINCT run_id FROM exact_contributions").run_id.tolist() == [runs["exact"].run_id]
    assert packed.dtypes.equals(exact.dtypes)
    same = ["engine", "level", "obligor_id", "sector", "expected_loss", "position"]
    assert packed[same].equals(exact[same])
    for names, rounding in ((FIGURES, FIGURE_ROUNDING), (ERRORS, ERROR_ROUNDING)):
        np.testing.assert_allclose(packed[list(names)], exact[list(names)], rtol=rounding, atol=1e-15)
    sums = [rows.groupby(["engine", "level"])[list(FIGURES)].sum() for rows in (packed, exact)]
    np.testing.assert_allclose(*sums, rtol=1e-13)


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_any_unit_sign_and_spread_is_packed(workspace, unit):
    rng = np.random.default_rng(0)
    sizes = unit * rng.lognormal(0, 3, 5000)
    cancelling = np.append(sizes[1:], -sizes[1:].sum())
    columns = {"expected_loss": sizes * 0.3 * 0.07, "unexpected_loss": 0 * sizes, "var": cancelling, "es": -sizes}
    columns |= {"unexpected_loss_se": 0 * sizes, "var_se": sizes}
    tables = pack([Shares("any", 0.99, columns)], np.arange(len(sizes)), columns["expected_loss"])
    tables = {name: rows.append_column("run_id", pa.repeat("r", len(rows))) for name, rows in tables.items()}
    loans = pd.DataFrame({"run_id": "r", "ead": sizes, "lgd": 0.3, "pd": 0.07})
    with store_at(workspace).session(write=True) as session:
        session.append("run", "r", {"loans": loans, **tables})
    found = lossflow.sql(ROWS.format("r"))
    assert tables["packing_keys"]["expected_loss_at"].null_count == 1
    assert np.array_equal(found.expected_loss, columns["expected_loss"])
    for name, values in columns.items():
        np.testing.assert_allclose(found[name], values, rtol=ERROR_ROUNDING if name in ERRORS else FIGURE_ROUNDING)
    assert found.es_se.isna().all()


def test_the_headline_alone_is_kept_and_the_rest_is_computed_again(runs, cli, tmp_path):
    run = runs["headline"]
    kept = lossflow.sql(ROWS.format(run.run_id))
    assert set(zip(kept.engine, kept.level, strict=True)) == {("creditriskplus", 0.999)}
    assert kept.es.sum() == approx(run.headline.at(0.999).es, rel=1e-9)
    groups = lossflow.sql("SELECT count(*) AS count FROM group_contributions GROUP BY run_id")
    assert groups["count"].nunique() == 1
    assert "headline_contributions_only" in codes(run.notes)
    assert "headline_contributions_only" not in codes(runs["all"].notes)
    exact = lossflow.sql(ROWS.format(runs["exact"].run_id)).query("engine == 'gaussian'")
    assert np.array_equal(lossflow.load_run(run.run_id).calc("gaussian").contributions().es, exact.es)
    cli("export", run.run_id, "--format", "csv", "--out", "out")
    assert len(pd.read_csv(tmp_path / "out" / "contributions.csv")) == 60
    assert "only for creditriskplus at 99.9%" in pd.read_csv(tmp_path / "out" / "figures.csv").caution[0]


@pytest.mark.parametrize("choice", ["headline", "all", "exact"])
def test_each_form_replays_and_verifies_in_a_bundle(runs, cli, choice):
    cli("audit", "export", runs[choice].run_id, "--out", "bundle.zip")
    cli("audit", "verify", "bundle.zip")
    assert cli("audit", "replay", "bundle.zip", "--json").json["identical"]


def test_a_backup_restores_it(runs, cli):
    cli("backup", "backup.zip")
    cli("restore", "backup.zip", "--workspace", "restored")
    query = ROWS.format(runs["all"].run_id)
    assert lossflow.sql(query, "restored").equals(lossflow.sql(query))


@pytest.mark.parametrize(
    ("table", "change"),
    [
        ("packed_contributions", "figures = [figures[1] * 1.000001] || figures[2:]"),
        ("packed_contributions", "figures = figures[:-2]"),
        ("packed_contributions", "figures = NULL"),
        ("packed_contributions", "errors = [NULL] || errors[2:]"),
        ("packed_contributions", "expected_losses = [0]"),
        ("packed_contributions", "loan = 0"),
        ("packing_keys", "es_scale = nextafter(es_scale, 0)"),
        ("packing_keys", "es_at = var_at"),
    ],
)
def test_verify_names_a_changed_row(runs, workspace, table, change):
    run_id = runs["all"].run_id
    tamper(workspace, f"UPDATE {table} SET {change} WHERE run_id = '{run_id}' AND position = 3")
    [problem] = lossflow.verify()["problems"]
    assert f"In {table}," in problem
    assert "row 3 (" in problem


def test_replay_sees_a_changed_figure(runs, workspace):
    tamper(workspace, "UPDATE packed_contributions SET figures = list_reverse(figures) WHERE position = 3")
    assert [row.figure for row in lossflow.replay(runs["all"].run_id).differences] == ["contributions"]


def test_a_compressed_input_is_kept_once_as_standard_zstandard(original, compressed):
    content = (original[0] / "book.csv").read_bytes()
    assert compressed.stem == hashlib.sha256(content).hexdigest()
    assert not compressed.with_suffix("").exists()
    assert pa.input_stream(compressed).read() == content


@pytest.mark.parametrize("damage", [lambda x: x[:-9], lambda x: x + x, lambda x: x + b"more", lambda x: b""])
def test_a_damaged_compressed_input_is_found(runs, compressed, damage):
    compressed.write_bytes(damage(compressed.read_bytes()))
    assert "was changed" in " ".join(lossflow.verify()["problems"])
    with pytest.raises(lossflow.StoreError, match="missing or changed"):
        lossflow.load_run()


def test_a_second_form_of_an_input_is_an_added_file(original, compressed):
    shutil.copy(original[0] / "book.csv", compressed.with_suffix(""))
    assert lossflow.verify()["problems"] == [f"The file {compressed.name} was added to the archive."]


def test_the_workspace_of_format_3_opens_verifies_reports_and_replays(cli, workspace):
    """Every release must pass this. The fixture is synthetic, has the runs of `original`, and is never made again."""
    with zipfile.ZipFile(FIXTURES / "workspace-format-3.zip") as packed:
        packed.extractall(workspace)
    sums = lossflow.sql(
        """SELECT sum(c.es) AS parts, any_value(l.es) AS whole FROM contributions c
           JOIN levels l USING (run_id, engine, level) GROUP BY run_id, engine, level"""
    )
    assert len(sums) == 1 + 6 + 6
    assert sums.parts.tolist() == approx(sums.whole.tolist(), rel=1e-9)
    for run_id in lossflow.sql("SELECT run_id FROM runs").run_id:
        assert cli("audit", "replay", run_id, "--json").json["within_tolerance"]
    cli("report")
    cli("audit", "verify")
