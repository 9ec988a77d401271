PYTHON ?= python3
BIN := .venv/bin
# The strict editable install links file by file, so it is repeated when the list of files changes.
FILES := $(shell find src/lossflow data flows reports schemas tasks -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --config-settings editable_mode=strict

.PHONY: demo test lint benchmark

demo: .venv/installed-base-$(FILES)
	$(BIN)/lossflow demo

test: .venv/installed-dev-$(FILES)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/installed-dev-$(FILES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-dev-$(FILES)
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --group benchmark
	for script in benchmarks/bench_*.py benchmarks/study_*.py; do $(BIN)/python $$script || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-base-$(FILES): pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev-$(FILES): pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@
