"""A program written against a release keeps working. Each release's list in fixtures/ is never written again."""

import json

import interface
import pytest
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
    assert_is_a_plain_document(lossflow.calibrate(yearly_rates(), config=config), "calibration_id")
    assert_is_a_plain_document(lossflow.run(mixed_book(60), config=config), "run_id")
    assert_is_a_plain_document(lossflow.verify(), "ok")
    assert_is_a_plain_document(lossflow.replay(), "identical")
