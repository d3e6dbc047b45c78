PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n 2 --dist worksteal
BIN := $(VENV)/bin
# Without cached bytecode, every new interpreter spends seconds compiling JAX's sources.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint
.PRECIOUS: $(VENV)/.extra-% $(BIN)/pip

demo: $(VENV)/.extra-experiments
	$(BIN)/optax-adaspider demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q $(PYTEST_ARGS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
