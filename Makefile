PYTHON ?= python3
BIN := .venv/bin
OUT ?= pvfleet-demo

.PHONY: install demo test lint ui dev pins install-test slow-test crash-test long-test cluster-test schema thresholds pictures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt Makefile
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	# The oldest DuckDB that must open the results, for a test.
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target .venv/duckdb-1.4 "duckdb==1.4.5"
	touch $@

demo: install
	$(BIN)/pvfleet demo --out $(OUT)

test: install
	$(BIN)/pytest -n auto --maxprocesses 4

# mypy and import-linter cannot follow the package-dir mapping, so they get a copy laid out as the wheel is.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/tree && mkdir -p build/tree
	cp -Rp src/pvfleet build/tree/ && cp -Rp assets pipelines schemas plants build/tree/pvfleet/
	cd build/tree && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache pvfleet
	cd build/tree && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

ui: install
	$(BIN)/pvfleet ui --out $(OUT)

# Plain `dagster dev` through workspace.yaml, on the demo's runs.
dev: install
	DAGSTER_HOME="$(abspath $(OUT))/dagster" PVFLEET_OUT="$(abspath $(OUT))" $(BIN)/dagster dev

install-test: install
	bash .ci/install-test

slow-test: install
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

crash-test: install
	$(BIN)/pytest -n auto --maxprocesses 4 -m crash tests/pipeline

long-test: install
	$(BIN)/pytest -n auto --maxprocesses 4 -m "slow or crash"

.venv/cluster-installed: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev,cluster,cluster-test]"
	touch $@

cluster-test: .venv/cluster-installed
	bash .ci/system-packages postgresql
	$(BIN)/pytest -m cluster tests/cluster

# Needs uv, which resolves for every platform and Python version at once.
pins:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml -o constraints.txt

schema: install
	$(BIN)/pvfleet schema > docs/plant.schema.json

thresholds: install
	$(BIN)/python docs/scripts/thresholds.py

# Needs Chromium.
pictures: install
	$(BIN)/python docs/scripts/pictures.py
