PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# In this mode a checkout named stvol does not hide the package from a script in the folder above it.
EDITABLE := --config-settings editable_mode=compat --editable

.PHONY: demo docs test test-cluster lint

demo: out/prices.csv $(VENV)/installed
	$(BIN)/stvol risk out/prices.csv --portfolio configs/holdings.csv --report out/risk.html

out/prices.csv: | $(VENV)/installed
	mkdir -p out
	$(BIN)/python -c "from skfolio.datasets import load_sp500_dataset as prices; prices().loc['2005':].to_csv('$@')"

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --ignore tests/cluster

test-cluster: $(VENV)/installed-dev-cluster
	$(BIN)/pytest -rs tests/cluster

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/lint_docstrings.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(EDITABLE) '.[tutorial]'
	$(BIN)/python -m compileall -q stvol
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(EDITABLE) '.[dev]'
	$(BIN)/python -m compileall -q stvol
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(EDITABLE) '.[docs]'
	touch $@

$(VENV)/installed-dev-cluster: $(VENV)/installed-dev
	$(BIN)/python -m pip install --quiet $(EDITABLE) '.[dev,dev-cluster,s3,slurm]'
	touch $@
