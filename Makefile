PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -n 2 --dist worksteal
TESTS ?= tests
MANUAL ?= tests/manual/test_manual.py tests/manual/test_doctests.py

# The installs compile no bytecode, so without this every process would parse JAX and SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long test-default-xla lint test-docs test-gpu test-on-gpu test-versions test-package docs outputs support gallery benchmark benchmark-gpu

demo: .venv/.core
	$(BIN)/python examples/quick_start.py

test: .venv/.test
	$(BIN)/python $(PYTEST) -m "not long" $(TESTS)

test-long: .venv/.dev
	$(BIN)/python $(PYTEST) -m "long and not default_xla" $(TESTS)

test-default-xla: .venv/.dev
	JAXNEST_TEST_DEFAULT_XLA=1 $(BIN)/python $(PYTEST) -m default_xla $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-docs: .venv/.dev
	$(BIN)/python $(PYTEST) $(MANUAL)

test-gpu: .venv-gpu/.ready
	JAX_PLATFORMS=cpu .venv-gpu/bin/python $(PYTEST) --noconftest tests/gpu/test_budgets.py

# It installs nothing, so that it uses the machine's own JAX.
test-on-gpu:
	JAXNEST_TEST_GPU=1 $(PYTHON) -m pytest -n logical --maxprocesses 6 -m gpu tests/device

benchmark-gpu: .venv-gpu/.ready
	JAX_PLATFORMS=cpu .venv-gpu/bin/python -m benchmarks compiled

test-versions:
	.ci/versions -m pytest $(TESTS)

test-package: .venv/.dev
	.ci/package $(BIN)/python

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

outputs: .venv/.dev
	MPLBACKEND=Agg $(BIN)/python tests/manual/pages.py $(PAGES)

support: .venv/.dev
	$(BIN)/python tests/kinds.py

gallery: .venv/.dev
	$(BIN)/python docs/notebooks.py $(NAMES)

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(NAMES)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

# XLA's GPU compiler, which needs no GPU. It is pinned, since the counts are one version's.
.venv-gpu/.ready: pyproject.toml
	.ci/install .venv-gpu $(PYTHON) --editable . pytest pytest-xdist \
		jax==0.10.2 jaxlib==0.10.2 jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2 nvidia-cuda-nvcc
	touch $@

# One marker for each extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
