# Each target sets up what it needs in .venv; only Python 3.11+ and make have to be there.
PYTHON ?= python3
BIN := .venv/bin
PLAIN_TESTS := $(addprefix tests/,jit/test_machine.py dsp motion methods frontend streaming cancel field)

.PHONY: demo test test-all test-plain lint reference benchmark

demo: .venv/has-product
	$(BIN)/streamrir demo --force

# The live tests run in real time, so they get the machine to themselves.
test: .venv/has-dev
	$(BIN)/streamrir compile
	$(BIN)/pytest --quick -n 2 --dist loadgroup --ignore tests/live tests
	$(BIN)/pytest --quick tests/live

test-all: test
	$(BIN)/pytest --not-quick -n 2 --dist loadgroup --ignore tests/live tests
	$(BIN)/pytest --not-quick tests/live

# The estimators as a numba that has changed would run them, with every index checked too.
test-plain: .venv/has-dev
	STREAMRIR_PLAIN_LOOPS=1 NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/plain-cache \
		sh -c '$(BIN)/streamrir compile && $(BIN)/pytest --quick -n 2 $(PLAIN_TESTS)'

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

reference: .venv/has-dev
	$(BIN)/python -X utf8 docs/make_reference.py >docs/reference.md

benchmark: .venv/has-dev
	$(BIN)/python apps/benchmark/accuracy.py
	$(BIN)/python apps/benchmark/flawed_takes.py
	$(BIN)/python apps/benchmark/echo.py
	$(BIN)/python apps/benchmark/calls.py
	$(BIN)/python apps/benchmark/speed.py
	$(BIN)/python apps/benchmark/first_run.py
	$(BIN)/python apps/benchmark/compare.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/has-product
