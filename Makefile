PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo quick test lint bench gpu site

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[features,timm,braindecode,dev]"
	touch $@

demo: install
	$(BIN)/ictal demo --out runs/demo

PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

quick: install
	$(PYTEST) -m "not slow"

test: install
	$(PYTEST)

node_modules: package.json
	npm install --no-package-lock --no-audit --no-fund --silent
	touch $@

lint: install node_modules
	npx eslint src examples/*.js
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python benchmarks/run.py

gpu: install
	$(BIN)/python benchmarks/gpu.py

site: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site
