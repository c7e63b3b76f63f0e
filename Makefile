# Each target makes the environment that it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo quick test test-slow test-all lint docs notebooks figures benchmark-env

demo: $(VENV)/has-examples
	$(BIN)/python examples/demo.py
	$(BIN)/python examples/oven.py

# With a worker on each core, more threads for BLAS would only wait for each other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

quick: $(VENV)/has-test
	$(PYTEST) tests/sampling tests/estimator/test_estimator.py tests/test_public_names.py \
		tests/solvers/test_against_numpy.py tests/solvers/default/parts

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

test-all: $(VENV)/has-test
	$(PYTEST)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --strict --follow-imports silent examples/own_solver.py
	$(BIN)/lint-imports --no-cache

# Any warning, such as a link that leads nowhere, fails the build.
docs: $(VENV)/has-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/docs/doctrees . build/docs/html
	@echo "Open build/docs/html/index.html"

# For some of them only: make notebooks NAMES="policy circuit"
notebooks: $(VENV)/has-test
	$(BIN)/python docs/tools/run_notebooks.py $(NAMES)

figures: $(VENV)/has-plot
	$(BIN)/python docs/tools/draw_figures.py

benchmark-env: $(VENV)/has-benchmarks

$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
