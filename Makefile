PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
# Without this flag, pip compiles the newest release of a package even where an older one has a wheel.
INSTALL := $(BIN)/python -m pip install --quiet --prefer-binary
PYTEST := -m pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow test-all test-oldest test-newest lint docs benchmark signatures clean

demo: .venv/installed
	$(BIN)/python workflows/demo.py demo

test: .venv/installed-dev
	$(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/installed-dev
	$(BIN)/python $(PYTEST) -m "slow and not lengthy" $(ARGS)

test-all: .venv/installed-dev
	$(BIN)/python $(PYTEST) $(ARGS)

# The quick tests, with each dependency at exactly its lower bound. PYTHON must be 3.11, the oldest allowed.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	grep -o '"[a-z][a-z0-9-]*>=[0-9.]*[";]' pyproject.toml | tr -d '";' | sed 's/>=/==/' >build/oldest/bounds.txt
	build/oldest/bin/python -m pip install --quiet --constraint build/oldest/bounds.txt --editable '.[dev]'
	build/oldest/bin/python $(PYTEST) -m "not slow" $(ARGS)

# The quick tests, on the newest Python for which every dependency has a wheel, and the newest of each.
test-newest:
	$(NEWEST_PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet --editable '.[dev]'
	build/newest/bin/python $(PYTEST) -m "not slow" $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

benchmark: .venv/installed
	$(BIN)/python workflows/benchmark.py $(ARGS)

signatures: .venv/installed
	$(BIN)/python workflows/signatures.py

clean:
	rm -rf .venv demo build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[docs]'
	@touch $@ .venv/installed
