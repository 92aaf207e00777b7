PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Small matrices gain nothing from BLAS threads, and parallel workers fight over them.
SERIAL := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test lint doc bench studies clean

demo: $(VENV)/.has-plot
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.has-dev
	$(SERIAL) $(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

doc: $(VENV)/.has-doc
	$(SERIAL) TQDM_DISABLE=1 $(BIN)/sphinx-build -W --keep-going -q -b html doc doc/_build/html

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.out_of_core

studies: $(VENV)/.has-bench
	for study in starts size calibration selection bandwidths learned simulated imbens; do \
		$(SERIAL) $(BIN)/python -m benchmarks.$$study || exit 1; \
	done

clean:
	rm -rf build dist doc/_build doc/gallery doc/generated

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
