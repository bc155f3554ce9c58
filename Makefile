# Every target sets up what it needs in .venv, with the newest Python that it finds: 3.11 or later.
PYTHON ?= $(shell sh .ci/find-python)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2

.PHONY: demo test test-exhaustive test-short lint docs bench

demo: $(VENV)/with-core
	$(BIN)/python examples/quickstart.py

test: $(VENV)/with-test
	$(PYTEST) --dist loadfile -m "not exhaustive"

test-exhaustive: $(VENV)/with-test
	$(PYTEST) --dist loadfile -m exhaustive

test-short: $(VENV)/with-test
	$(PYTEST) -m "releases or optimised"

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/with-docs
	$(BIN)/python -m mkdocs build

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.batch

$(BIN)/pip:
	"$(PYTHON)" -m venv $(VENV)

$(VENV)/with-core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
