# Each target installs what it needs into .venv and .cache first.
PYTHON ?= python3
BIN := .venv/bin
ULAB := @micropython/micropython-webassembly-pyscript@1.29.0-6
PIP := $(BIN)/pip install --quiet
# More workers than two cores have, since many tests wait on a socket or a clock.
PYTEST := $(BIN)/pytest --numprocesses 3 --dist worksteal

# Without cached bytecode, every process that a test starts compiles the project again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test soak lint bench install

demo: .venv/.installed
	$(BIN)/fieldbit demo

test: .venv/.developing .cache/ulab/.installed
	$(PYTEST) $(ARGS)

soak: .venv/.developing .cache/ulab/.installed
	$(PYTEST) -m soak $(ARGS)

lint: .venv/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.developing .cache/ulab/.installed
	$(BIN)/python -m tests.benchmarks $(ARGS)

install: .venv/.installed

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Fieldbit needs Python 3.11 or later; name one with make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/.developing: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --constraint constraints.txt --editable '.[dev]'
	touch .venv/.installed $@

.cache/ulab/.installed: | .venv/.developing
	mkdir -p $(@D)
	PATH="$(CURDIR)/$(BIN):$$PATH" npm install --prefix $(@D) --no-audit --no-fund --no-save $(ULAB)
	touch $@
