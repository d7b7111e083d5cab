PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: train test slow lint wheel benchmark

train: $(READY)
	$(BIN)/python scripts/train.py cournot

test: $(READY)
	$(BIN)/python -m pytest -n 2

slow: $(READY)
	$(BIN)/python -m pytest -n 2 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: $(READY)
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

benchmark: $(READY)
	$(BIN)/pip install --quiet -e ".[bench]"
	$(BIN)/python scripts/benchmark.py

$(READY): pyproject.toml
	rm -rf build  # setuptools would pack modules that it copied there before they moved
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@
