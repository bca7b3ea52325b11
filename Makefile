# Each target first makes the virtual environment, if it is missing or pyproject.toml has changed.
# For another Python:  make test PYTHON=python3.13 VENV=.venv-3.13

VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python $(NEW_ENOUGH) 2>/dev/null && echo $$python && break; done)

.PHONY: help install demo test test-slow lint docs notebooks benchmarks

help:
	@echo "make install     create $(VENV), with the package and its test dependencies"
	@echo "make demo        fit a real study, then a simulated one by EM, MAP and NUTS"
	@echo "make test        run the quick tests and the docstrings' examples"
	@echo "make test-slow   run the other tests, which tests/slow.txt lists"
	@echo "make lint        run ruff and mypy"
	@echo "make docs        build the manual as a site, in build/site"
	@echo "make notebooks   rerun the notebooks in place (ARGS=--quick: few draws, nothing saved)"
	@echo "make benchmarks  measure speed and memory (ARGS=--list names the jobs)"

# Where bytecode writing is turned off, every start would otherwise compile the sources again.
$(READY): pyproject.toml
	@$(or $(PYTHON),false) $(NEW_ENOUGH) || \
		{ echo "bayespen needs Python 3.11 or later. Name one: make PYTHON=/path/to/python"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing bayespen and its dependencies, which takes a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --compile --editable ".[test]"
	$(BIN)/python -m compileall -q bayespen
	@touch $@

install: $(READY)

demo: $(READY)
	$(BIN)/bayespen demo $(ARGS)

# A file's tests stay on one worker, so that they share its fits.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MPLBACKEND=Agg \
	$(BIN)/python -m pytest -n 2 --dist loadfile --doctest-modules tests bayespen

test: $(READY)
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(READY)
	$(PYTEST) -m slow $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python docs/site/build.py

notebooks: $(READY)
	$(BIN)/python notebooks/run.py $(ARGS)

benchmarks: $(READY)
	$(BIN)/python benchmarks/run.py $(ARGS)
