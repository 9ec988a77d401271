"""An estimate's typed diagnostics, notes and drift, on synthetic histories."""

import json
import zipfile

import duckdb
from helpers import ROOT, mixed_book, yearly_rates

import lossflow
from lossflow.calibration.drift import ParameterChange, changes
from lossflow.calibration.results import Diagnostics
from lossflow.schemas.calibration import DriftLimits


def test_diagnostics_stored_by_the_release_are_read_without_loss(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / "workspace-format-1.zip") as workspace:
        database = workspace.extract("lossflow.duckdb", tmp_path)
    with duckdb.connect(database, read_only=True) as connection:
        stored = json.loads(connection.execute("SELECT diagnostics FROM calibrations").fetchone()[0])
    diagnostics = Diagnostics.from_dict(stored)
    assert diagnostics == stored
    assert diagnostics.backtest.level == stored["backtest"]["level"]


def test_what_a_route_lacks_has_no_key(write):
    matrix = write("assets.csv", "sector,a\na,0.2\n")
    settings = {"route": "assets", "assets": {"correlations_file": str(matrix), "default_rates": {"a": 0.01}}}
    diagnostics = lossflow.estimate(config={"calibration": settings}).diagnostics
    assert (diagnostics.series, diagnostics.intervals.default_volatility) == (None, None)
    assert not {"series", "backtest", "shrinkage", "noise_removed", "regressions"} & diagnostics.keys()
    assert (diagnostics["intervals"], diagnostics["data_end"]) == ({}, None)


def test_an_estimates_document_has_coded_notes_and_serves_as_parameters():
    found = lossflow.estimate(yearly_rates().assign(d=0.0), config={"calibration": {"fallback": "pooled"}})
    document = json.loads(json.dumps(found.to_dict()))
    assert "series_pooled" in [note["code"] for note in document["notes"]]
    assert vars(Diagnostics.from_dict(document["diagnostics"])) == vars(found.diagnostics)
    assert lossflow.load(mixed_book(), document).parameters == found.parameters


def test_drift_names_what_moved_came_and_went():
    def parameters(**volatility):
        sectors = {name: {"default_volatility": value, "asset_correlation": 0.1} for name, value in volatility.items()}
        return lossflow.Parameters.model_validate({"sectors": sectors, "sector_correlation": 0.5})

    found = changes(parameters(a=1.0, b=1.0, c=1.0), parameters(a=1.2, b=1.3, d=1.0), DriftLimits(volatility=0.25))
    assert [change for change in found if change.breach] == [
        ParameterChange("default_volatility", "b", 1.0, 1.3, breach=True),
        ParameterChange("default_volatility", "d", None, 1.0, breach=True),
        ParameterChange("default_volatility", "c", 1.0, None, breach=True),
    ]
