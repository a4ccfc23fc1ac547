# Every target makes its own environment in .venv.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= dev,docs
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# Tests and benchmarks start hundreds of commands, which should not each compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-newest newest-environment test-minimum minimum-environment
.PHONY: test-slow test-extended test-interop test-links chaos forecasts soak lint format docs
.PHONY: bench bench-routing bench-promises bench-intervals bench-traces bench-files bench-sources bench-memory bench-containers bench-devices bench-live

demo: $(READY)
	$(BIN)/pdtn run paper --trials 200

test: $(READY)
	$(BIN)/pytest -n 2 -m "not slow and not extended"

# The quick tests again, on the newest Python: that of conda-forge if micromamba is here, and else the newest installed.
NEWEST ?= .newest
ON_NEWEST = EXTRAS=dev VENV=$(NEWEST)/venv PYTHON="$$(readlink $(NEWEST)/python)"
test-newest: newest-environment
	$(NEWEST)/python --version
	$(MAKE) test $(ON_NEWEST)

newest-environment: $(NEWEST)/python
	$(MAKE) $(NEWEST)/venv/.ready $(ON_NEWEST)

$(NEWEST)/python:
	mkdir -p $(NEWEST)
	python="$$(bash .ci/newest-python $(abspath $(NEWEST))/conda)" && ln -sf "$$python" $@

# The quick tests again, with each runtime dependency at the minimum that pyproject.toml states.
# Old releases have no wheels for a new Python, so PYTHON should be the oldest that pdtn supports.
# Two versions of numba would keep replacing each other's cache.
MINIMUM ?= .minimum
ON_MINIMUM = EXTRAS=dev VENV=$(MINIMUM) PINS="--constraint $(MINIMUM)/pins.txt"
test-minimum: minimum-environment
	$(MINIMUM)/bin/python .ci/minimum.py --check
	NUMBA_CACHE_DIR=$(abspath $(MINIMUM))/numba $(MAKE) test $(ON_MINIMUM)

minimum-environment: $(MINIMUM)/pins.txt
	$(MAKE) $(MINIMUM)/.ready $(ON_MINIMUM)

$(MINIMUM)/pins.txt: pyproject.toml .ci/minimum.py
	$(PYTHON) -m venv $(MINIMUM)
	$(MINIMUM)/bin/pip install --quiet --disable-pip-version-check packaging
	pins="$$($(MINIMUM)/bin/python .ci/minimum.py)" && echo "$$pins" > $@

# The tests that use the Docker engine keep to one worker, because they count what is left on it.
# Those that follow the wall clock mostly wait, and come last so that they have the cores when they need them.
test-slow: $(READY)
	$(BIN)/pytest -n 2 --dist loadgroup -m "slow and not extended and not realtime"
	$(BIN)/pytest -n 3 --dist loadgroup -m "realtime and not extended"

test-extended: $(READY)
	$(BIN)/pytest -m extended --ignore tests/devices --ignore tests/rehearsal

# Real agents on links down to 240 bit/s. They mostly wait, so many run at once. Some need root, for namespaces.
SLOW_LINKS := tests/devices/test_slow_links.py
test-links: $(READY)
	$(BIN)/pytest -n 6 -m extended $(SLOW_LINKS)

# Against real nodes of dtn7-rs and ION, in network namespaces. It needs root, and cargo for the first build of dtn7-rs.
# ION is used if its programs are on the PATH, or in the folder that PDTN_ION_BIN names.
DTN7 ?= .venv/dtn7
test-interop: $(READY) $(DTN7)/bin/dtnd
	PDTN_DTN7_BIN=$(abspath $(DTN7))/bin $(BIN)/pytest -m extended tests/devices tests/rehearsal --ignore $(SLOW_LINKS)

$(DTN7)/bin/dtnd: | $(READY)
	cargo install dtn7 --version 0.21.0 --locked --debug --root $(DTN7)

SEEDS ?= 1000
chaos: $(READY)
	$(BIN)/python benchmarks/chaos.py --seeds $(SEEDS) $(if $(POLICY),--policy $(POLICY))

FORECAST_SEEDS ?= 4000
forecasts: $(READY)
	$(BIN)/python benchmarks/forecasts.py --seeds $(FORECAST_SEEDS) $(if $(POLICY),--policy $(POLICY))

# Real agents under kills, cuts, full and damaged disks, power cycles, wrong clocks and new cards.
# It needs root, to mount small disks.
SOAK_FIRST_SEED ?= 0
SOAK_SEEDS ?= 10
SOAK_ROUNDS ?= 12
soak: $(READY)
	PDTN_SOAK_FIRST_SEED=$(SOAK_FIRST_SEED) PDTN_SOAK_SEEDS=$(SOAK_SEEDS) PDTN_SOAK_ROUNDS=$(SOAK_ROUNDS) \
		$(BIN)/pytest -q tests/devices/test_soak.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --site-dir .site

format: $(READY)
	$(BIN)/ruff check --fix --exit-zero --quiet .
	$(BIN)/ruff format .

bench: $(READY)
	$(BIN)/python benchmarks/speed.py

bench-routing bench-promises bench-intervals bench-traces bench-files bench-sources bench-memory bench-containers bench-devices bench-live: bench-%: $(READY)
	$(BIN)/python benchmarks/$*.py

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check $(PINS) --editable '.[$(EXTRAS)]'
	touch $@
