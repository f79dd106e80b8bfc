PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := $(VENV)/$(SCRIPTS)
LOWEST_BIN := $(LOWEST)/$(SCRIPTS)
# These are a quick part of the tests, chosen to use the solvers, the file formats and the extras.
LOWEST_TESTS := tests/scenarios tests/optimizers/test_solvers.py tests/cosim/test_results.py \
	tests/cosim/test_frame_inputs.py tests/cosim/test_spreadsheets.py tests/cosim/test_workers.py \
	tests/cosim/adapters/test_helics_federate.py::test_the_example_runs

.PHONY: run test test-lowest paper bench lint

run: $(VENV)/installed
	$(BIN)/cosim hca

# The tests start many processes. Where Python writes no bytecode, each would compile the source.
test: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q cosim optimizers scenarios dss_models
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# A Gurobi licence covers only its own and earlier versions, so the lower bound stays at 12. The
# licence that came with that version has expired, and the tests that solve with it cannot run.
test-lowest: $(LOWEST)/installed
	$(LOWEST_BIN)/cosim hca tiny --out $(LOWEST)/results
	$(LOWEST_BIN)/python -m pytest $(LOWEST_TESTS) -k "not gurobi and not licence"

paper: $(VENV)/installed
	$(BIN)/python scripts/paper.py

bench: $(VENV)/installed-dev
	$(BIN)/python benchmarks/speed.py $(if $(IEEE8500),--ieee8500 $(IEEE8500))

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/pyvenv.cfg $(LOWEST)/pyvenv.cfg:
	$(PYTHON) -m venv $(@D)

$(VENV)/installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable .
	@echo done > $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@echo done > $@

# Each dependency is pinned, so a bound that has no wheel or conflicts with another fails here.
$(LOWEST)/installed: pyproject.toml scripts/lowest_versions.py | $(LOWEST)/pyvenv.cfg
	$(LOWEST_BIN)/python scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST_BIN)/python -m pip install --quiet --only-binary :all: \
		--constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	@echo done > $@
