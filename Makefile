# Each target sets up what it needs, in .venv.
PYTHON ?= python3
TRIALS ?= 1000
BIN := .venv/bin
# The tests start some 200 processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-long check paper bench system
.PRECIOUS: .venv/with-%

run: .venv/with-run
	@$(BIN)/testbed run

test: system .venv/with-dev
	$(BIN)/pytest --numprocesses 3 -m 'not long'

test-long: system .venv/with-dev
	$(BIN)/pytest --numprocesses 3 -m long

check: types-linux types-win32 types-darwin
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types-%: .venv/with-dev
	$(BIN)/mypy --platform $* --cache-dir .mypy_cache/$*

paper: .venv/with-run
	$(BIN)/testbed paper --trials $(TRIALS) --out results/paper-$(TRIALS)

bench: system .venv/with-bench
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/paper.py
	$(BIN)/python benchmarks/rivals.py
	$(BIN)/python benchmarks/error_bars.py
	$(BIN)/python benchmarks/plain_fit.py
	$(BIN)/python benchmarks/frequencies.py
	$(BIN)/python benchmarks/self_check.py
	$(BIN)/python benchmarks/endurance.py
	$(BIN)/python benchmarks/instrument.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/against_release.py

system:
	@sh .ci/system-packages

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv ..."
	@$(BIN)/pip install --quiet --no-compile --disable-pip-version-check --editable '.$(if $(filter run,$*),,[$*])'
	@touch $@
