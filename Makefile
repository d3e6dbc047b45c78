PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -n 2 --dist worksteal
# The tests that lean most on JAX's internals.
QUICK_TESTS := tests/methods/test_references.py tests/methods/test_transformations.py \
	tests/gradients/test_gradients.py tests/gradients/test_cores.py \
	tests/solver/test_minimize.py tests/solver/test_fit.py tests/solver/test_large_verdicts.py \
	tests/solver/test_solve.py tests/compatibility/test_sharding.py \
	tests/compatibility/test_accelerators.py tests/penalties/test_settings.py \
	tests/data/test_frames.py tests/experiments/test_readers.py tests/solver/test_current_problem.py
# Flax may not import on the newest JAX, so these run on the newest that the extras allow.
NNX_TESTS := tests/compatibility/test_models.py tests/solver/test_stateful_models.py \
	tests/penalties/test_nnx_settings.py "tests/project/test_docs.py::test_code_blocks[nnx.md]" \
	"tests/project/test_docs.py::test_notebooks[2_flax_training]"
# What a user in Colab relies on.
CORE_TESTS := tests/methods/test_references.py tests/gradients/test_gradients.py \
	tests/methods/test_transformations.py tests/gradients/test_cores.py tests/solver/test_minimize.py \
	tests/data/test_frames.py tests/experiments/test_readers.py \
	tests/compatibility/test_models.py tests/project/test_docs.py
BIN := $(VENV)/bin
# Each worker has one core, on which more threads of BLAS would only wait for each other.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q $(PYTEST_ARGS)
# Without cached bytecode, every new interpreter spends seconds compiling JAX's sources.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-rest test-all test-core test-quick test-nnx lint
.PRECIOUS: $(VENV)/.extra-% $(BIN)/pip

demo: $(VENV)/.extra-experiments
	$(BIN)/optax-adaspider demo

docs: $(VENV)/.extra-docs
	$(BIN)/mkdocs build --config-file docs/site/mkdocs.yml

test: $(VENV)/.extra-test
	$(PYTEST) -m "not (heavy or slow or end_to_end)"
	$(PYTEST) --default-setup tests/solver/test_default_setup.py tests/project/test_docs.py

test-rest: $(VENV)/.extra-test
	$(PYTEST) -m "heavy or slow or end_to_end"

test-all: test test-rest

test-core: $(VENV)/.extra-test
	$(PYTEST) -m "not slow" $(CORE_TESTS)
	$(PYTEST) --default-setup tests/project/test_docs.py

test-quick: $(VENV)/.extra-test
	$(PYTEST) -m "not slow and not end_to_end" $(QUICK_TESTS)

test-nnx: $(VENV)/.extra-test
	$(PYTEST) -m "not slow" $(NNX_TESTS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile $(PIP_ARGS) --editable ".[$*]"
	touch $@
