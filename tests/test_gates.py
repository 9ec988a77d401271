"""Great Expectations gives the same outcomes wherever it runs."""

import math

from lossflow.schemas import expectations
from lossflow.schemas.gates import Expectation, judge

SUITE = [
    Expectation("gaps", "Gaps", {"a": 0.1, "Bäume": 0.4, "c": 0.3}, high=0.25),
    Expectation("undefined", "Undefined", {"book": math.nan}, low=0),
    Expectation("on_the_bound", "On the bound", {"book": 0.1 + 0.2}, 0.1 + 0.2, 1),
]
OUTCOMES = [(False, 0.4, "Bäume, c"), (False, None, "book"), (True, 0.1 + 0.2, "")]


def outcomes():
    return [(outcome.passed, outcome.observed, outcome.failing) for outcome in judge("test", SUITE)]


def test_a_child_runs_the_checks_and_this_process_takes_over_if_it_dies(monkeypatch):
    with expectations.checking_in_a_child():
        [child] = expectations._children
        with monkeypatch.context() as patch:
            patch.delattr(expectations, "_check_here")
            assert outcomes() == OUTCOMES
        child.kill()
        assert outcomes() == OUTCOMES
    assert child.returncode is not None
    assert outcomes() == OUTCOMES
