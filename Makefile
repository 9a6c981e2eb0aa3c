PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test lint tensorboard

# Extra settings: make train ARGS="algorithm=mudag"
train: .venv/installed
	$(BIN)/torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 train.py $(ARGS)

test: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

tensorboard: .venv/installed
	$(BIN)/tensorboard --logdir runs --host 127.0.0.1

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

# Few of the modules are ever imported, and the tests compile those.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --no-compile -e ".[dev]"
	touch $@ .venv/installed
