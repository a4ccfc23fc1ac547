# Every target makes its own environment in .venv.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-slow lint format bench-containers

demo: $(READY)
	$(BIN)/pdtn run paper --trials 200

test: $(READY)
	$(BIN)/pytest -n 2 -m "not slow and not extended"

# One at a time: these start containers, namespaces and a hundred processes.
test-slow: $(READY)
	$(BIN)/pytest -m "slow and not extended"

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

-include benchmarks/targets.mk

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
