PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n 2 --dist worksteal
QUICK_TESTS := tests/methods/test_references.py tests/methods/test_transformations.py \
	tests/gradients/test_gradients.py tests/gradients/test_cores.py \
	tests/loop/test_minimize.py tests/data/test_frames.py tests/experiments/test_readers.py
CORE_TESTS := $(QUICK_TESTS) tests/compatibility/test_models.py tests/project/test_docs.py
BIN := $(VENV)/bin
# Without cached bytecode, every new interpreter spends seconds compiling JAX's sources.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-core test-quick lint
.PRECIOUS: $(VENV)/.extra-% $(BIN)/pip

demo: $(VENV)/.extra-experiments
	$(BIN)/optax-adaspider demo

docs: $(VENV)/.extra-docs
	$(BIN)/mkdocs build --config-file docs/site/mkdocs.yml

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q $(PYTEST_ARGS)

test-core: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q $(PYTEST_ARGS) --few-methods $(CORE_TESTS)

test-quick: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q $(PYTEST_ARGS) --few-methods $(QUICK_TESTS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile $(PIP_ARGS) --editable ".[$*]"
	touch $@
