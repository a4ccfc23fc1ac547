# Every target makes its own environment in .venv.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Tests and benchmarks start hundreds of commands, which should not each compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint format bench-containers bench-devices test-interop

demo: $(READY)
	$(BIN)/pdtn run paper --trials 200

test: $(READY)
	$(BIN)/pytest -n 2 -m "not slow and not extended"

# One at a time: these start containers, namespaces and a hundred processes.
test-slow: $(READY)
	$(BIN)/pytest -m "slow and not extended"

# Against a real dtn7-rs node, in network namespaces. It needs root, and cargo for the first build.
DTN7 ?= .venv/dtn7
test-interop: $(READY) $(DTN7)/bin/dtnd
	PDTN_DTN7_BIN=$(abspath $(DTN7))/bin $(BIN)/pytest -m extended tests/devices

$(DTN7)/bin/dtnd: | $(READY)
	cargo install dtn7 --version 0.21.0 --locked --debug --root $(DTN7)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff check --fix --exit-zero --quiet .
	$(BIN)/ruff format .

bench-containers: $(READY)
	$(BIN)/python benchmarks/containers.py

bench-devices: $(READY)
	$(BIN)/python benchmarks/devices.py

-include benchmarks/*.mk

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
