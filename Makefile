PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist worksteal
TESTS ?= tests

.PHONY: demo test test-long lint test-docs test-versions test-package docs benchmark

demo: .venv/.core
	$(BIN)/python examples/quick_start.py

test: .venv/.test
	$(BIN)/python $(PYTEST) -m "not long" $(TESTS)

test-long: .venv/.test
	$(BIN)/python $(PYTEST) -m long $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-docs: .venv/.dev
	$(BIN)/python $(PYTEST) tests/manual/test_manual.py

test-versions:
	.ci/versions $(PYTEST) $(TESTS)

test-package: .venv/.dev
	.ci/package $(BIN)/python

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(NAMES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# One marker for each extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
