# `make train` and `make test` set up .venv on first use.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
NEWEST_PYTHON ?= python3.13
BIN := $(VENV)/bin
# --no-compile: most modules of the dependencies are never imported, and compiling them is half of the wait.
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS)
# They are compiled on first use instead, and that is worth keeping: it halves the start of every command.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4

.PHONY: train test test-slow test-lowest test-newest test-libraries lint benchmark

train: $(VENV)/.installed
	$(BIN)/python scripts/train.py --algo npg --lam 10

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

# Each of these has an environment of its own, whose torch may be a download of several GB.
test-lowest: build/lowest.txt
	$(MAKE) --keep-going test test-slow VENV=.venv-lowest CONSTRAINTS=$<

test-newest:
	$(MAKE) --keep-going test test-slow VENV=.venv-newest PYTHON=$(NEWEST_PYTHON)

# Other RL libraries on the tasks. They have an environment of their own, since they are no dependencies.
test-libraries:
	$(MAKE) .venv-libraries/.installed VENV=.venv-libraries
	.venv-libraries/bin/python -m pip install --quiet --constraint $(CONSTRAINTS) tianshou torchrl
	.venv-libraries/bin/python .ci/libraries.py

build/lowest.txt: pyproject.toml .ci/lowest.py
	mkdir -p build
	$(PYTHON) .ci/lowest.py > $@

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/analyse $(BIN)/python

benchmark: $(VENV)/.installed-dev
	$(PIP) --editable ".[benchmarks]"
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	@echo "Installing into $(VENV), which takes a minute or two"
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	@echo "Installing into $(VENV) with the development tools, which takes a minute or two"
	$(PIP) --editable ".[dev]"
	touch $(VENV)/.installed $@
