PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
BIN := $(VENV)/bin

.PHONY: demo test test-shorter test-quick test-lowest lint docs notebooks bench bench-device

demo: $(VENV)/.has-core
	$(BIN)/python scripts/demo.py demo
	cd demo && $(abspath $(BIN))/dme example buri

# The tests start many processes, and each would compile the source where Python keeps no bytecode.
test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q dme_jax
	$(BIN)/pytest -n 2 --dist loadfile -q $(TESTS)

test-shorter: TESTS = $$(sed 's/^/--deselect=/' tests/slow.txt)
test-shorter: test

test-quick: $(VENV)/.has-test
	$(BIN)/pytest -n 2 --dist loadfile -q $$(cat tests/quick.txt)

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n 2 --dist loadfile -q

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict --quiet
	$(BIN)/python scripts/run_examples.py README.md docs/*.md

notebooks: $(VENV)/.has-dev
	$(BIN)/python scripts/run_examples.py notebooks/*.ipynb

bench: $(VENV)/.has-bench
	for name in whole_jobs first_answer speed scaling fit_speed long_series solvers optimizers orders memory scans several_traits; do $(BIN)/python benchmarks/$$name.py || exit; done

bench-device: $(VENV)/.has-core
	$(BIN)/python benchmarks/device.py

# pip cannot choose the lowest versions, and uv keeps what is installed, so this starts afresh.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct --editable ".[test]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
