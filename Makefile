# Each target sets up the virtual environment that it needs.

PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin

.PHONY: demo test lint bench clean

demo: .venv/installed
	$(BIN)/airmean run sdr/virtual.toml --loopback

test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv-bench/installed
	$(BENCH)/python sim/benchmark.py
	$(BENCH)/python controller/benchmark.py
	$(BENCH)/python sdr/benchmark.py

clean:
	rm -rf .venv .venv-bench

%/bin/pip:
	$(PYTHON) -m venv $*

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed

# tvopt is a baseline only. It is under the GPL, so it stays out of every other environment.
.venv-bench/installed: pyproject.toml | $(BENCH)/pip
	$(BENCH)/pip install --quiet --editable . psutil tvopt
	touch $@
