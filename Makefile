# Each target sets up the virtual environment that it needs.

PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin

.PHONY: demo learn test test-slow test-all lint docs bench clean

demo: .venv/installed
	$(BIN)/airmean run sdr/demo.toml --loopback

learn: .venv/installed-learn
	$(BIN)/airmean run examples/digits.toml --loopback --rule examples/digits.py:Digits

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

# These wait on other processes for much of their time.
test-slow: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist worksteal -m slow

test-all: test test-slow

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --platform linux --cache-dir .mypy_cache/linux
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/python docs/reference.py build/reference

bench: .venv-bench/installed
	$(BENCH)/python sim/benchmark.py
	$(BENCH)/python controller/benchmark.py
	$(BENCH)/python sdr/benchmark.py

clean:
	rm -rf .venv .venv-bench build

%/bin/pip:
	$(PYTHON) -m venv $*

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed .venv/installed-docs .venv/installed-learn

.venv/installed-docs .venv/installed-learn: .venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@ .venv/installed

# tvopt is a baseline only. It is under the GPL, so it stays out of every other environment.
.venv-bench/installed: pyproject.toml | $(BENCH)/pip
	$(BENCH)/pip install --quiet --editable . psutil tvopt
	touch $@
