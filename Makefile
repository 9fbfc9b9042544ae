# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin

PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-examples test-slow test-core test-latest-jax versions lint docs package

demo: $(VENV)/has-experiments
	$(BIN)/python -m experiments four-regions --quick

test: $(VENV)/has-test
	$(PYTEST) -m "not slow and not examples" $(ARGS)

test-examples: $(VENV)/has-test
	$(PYTEST) --dist load -m examples $(ARGS)

# The exhaustive matrix and the experiments, which CI leaves out. Run it after changing shared code.
test-slow: $(VENV)/has-test
	$(PYTEST) -m slow $(ARGS)

test-core: $(VENV)/has-test
	$(PYTEST) -m "core and not slow" $(ARGS)

# The extras hold JAX back for Flax's sake, but a user without Flax gets the latest.
test-latest-jax: $(VENV)/has-test
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --upgrade --no-deps --target $(VENV)/latest jax jaxlib
	PYTHONPATH=$(VENV)/latest $(PYTEST) -m "core and not slow" tests/backend tests/contract tests/model tests/minimize tests/analysis $(ARGS)

versions: $(VENV)/has-test
	@$(BIN)/python --version
	@$(BIN)/python -m pip list --format freeze | grep -E '^(jax|jaxlib|optax|flax)=='

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

package: $(VENV)/has-dev
	bash .ci/package $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable '.[$*]' $(PINS)
	touch $@
