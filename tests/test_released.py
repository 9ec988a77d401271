"""A program written against a release keeps working. Each release's list in fixtures/ is never written again."""

import json
import pickle
from decimal import Decimal

import interface
import numpy as np
import pytest
import yaml
from helpers import MIXED, ROOT, mixed_book, yearly_rates

import lossflow

RELEASES = [json.loads(path.read_text("utf-8")) for path in (ROOT / "tests" / "fixtures").glob("interface-*.json")]


def promised(part):
    return {fact for release in RELEASES for fact in release[part]}


def test_commands_options_settings_python_names_and_flows_stay():
    assert "lossflow calc --engine = None" in promised("declared")
    assert sorted(promised("declared") - interface.declared_facts()) == []


def test_json_keys_exit_statuses_and_sql_columns_stay(prefect_server):
    assert "JSON of stress: .stressed.levels[].var is number" in promised("output")
    assert sorted(promised("output") - interface.output_facts()) == []


def test_a_removed_name_is_noticed(monkeypatch):
    monkeypatch.setattr(lossflow, "__all__", [name for name in lossflow.__all__ if name != "whatif"])
    assert "lossflow.whatif takes add" in promised("declared") - interface.declared_facts()


def assert_is_a_plain_document(result, key):
    assert isinstance(result, dict)
    assert key in result
    assert json.loads(json.dumps(result, allow_nan=False)).keys() == result.keys()
    assert {**result}[key] == result.get(key) == result[key]


@pytest.mark.parametrize(
    ("ask", "key"),
    [
        (lambda position: lossflow.stress(position, pd_multiplier=2), "stressed"),
        (lambda position: lossflow.reverse_stress(position, 3e5, measure="expected_loss"), "size"),
        (lambda position: lossflow.likely_states(position, 3e5), "factors"),
        (lambda position: lossflow.whatif(position, sell=["o1"]), "change"),
        (lambda position: lossflow.compare(position, position), "capital"),
        (lambda position: lossflow.limits(position), "concentration"),
        (lambda position: lossflow.diversification(position), "groups"),
        (lambda position: lossflow.model_risk(position, df=[10]), "student_t"),
        (lambda position: lossflow.validate(mixed_book()), "valid"),
        (lambda position: position.calc().to_dict(), "levels"),
        (lambda position: position.calc().details, "checks"),
        (lambda position: position.portfolio.summary(), "reconciliation"),
        (lambda position: lossflow.estimate(yearly_rates()).diagnostics, "intervals"),
    ],
)
def test_what_was_a_dict_is_a_dict(ask, key):
    assert_is_a_plain_document(ask(lossflow.load(mixed_book(60), MIXED, scenarios=2000)), key)


def test_what_the_pipeline_returned_as_a_dict_is_a_dict(prefect_server):
    config = {"engines": ["creditriskplus"], "calibration": {"bootstrap": 20}}
    for result in (lossflow.calibrate(yearly_rates(), config=config), lossflow.run(mixed_book(60), config=config)):
        assert_is_a_plain_document(result, "calibration_id")
        document = json.loads(json.dumps(result))
        assert json.loads(json.dumps(type(result).from_dict(document))) == document
    assert_is_a_plain_document(lossflow.verify(), "ok")
    assert_is_a_plain_document(lossflow.replay(), "identical")


def test_what_was_pickled_under_the_old_module_names_loads():
    parameters = lossflow.Parameters(**MIXED)
    pickled = pickle.dumps([parameters, lossflow.Risk(0.99, 1, 2, 3)], protocol=0)
    old = pickled.replace(b"core.parameter_sections", b"parameters").replace(b"models.core.", b"models.")
    assert b"lossflow.models.results" in old
    assert pickle.loads(old) == [parameters, lossflow.Risk(0.99, 1, 2, 3)]


def test_arguments_and_dumpers_that_worked_still_do():
    position = lossflow.load(mixed_book(30), MIXED)
    by_region = lossflow.diversification(position, by="region").groups
    assert lossflow.diversification(position, by=["region"]).groups == by_region
    assert "north / a" in [group.name for group in lossflow.diversification(position, by=("region", "sector")).groups]
    result = position.calc(contributions=None)
    assert result.contributions(iter(["region"])).equals(result.contributions("region"))
    target = 2 * result.expected_loss
    for given in (Decimal(target), np.array(target)):
        found = lossflow.reverse_stress(position, given, measure="expected_loss")
        assert found.size == pytest.approx(2, rel=1e-4)
    assert yaml.safe_load(yaml.dump([found.notes[0], lossflow.limits(position)]))[0] == found.notes[0]
