PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-floors lint docs

run: .venv/run.stamp
	$(BIN)/mrftorch $(ARGS)

test: .venv/dev.stamp
	$(BIN)/python -m pytest $(ARGS)

# The tests again, with every requirement at the lowest version that pyproject.toml allows.
# Old versions call what their own, newer requirements have deprecated.
test-floors:
	$(PYTHON) -m venv .venv-floors
	sed -n 's/^    "\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-floors/constraints.txt
	.venv-floors/bin/python -m pip install --quiet --constraint .venv-floors/constraints.txt --editable ".[dev]"
	.venv-floors/bin/python -m pytest -W ignore::DeprecationWarning $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.stamp
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ .venv/run.stamp
