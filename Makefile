PYTHON ?= python3
# An interpreter on which pip picks the newest JAX, from PATH or from pyenv.
NEWEST ?= $(shell for p in python3.12 "$$(pyenv root 2>/dev/null)"/versions/3.12*/bin/python; do \
	"$$p" -c '' 2>/dev/null && echo "$$p" && break; done)
BIN = .venv/bin
WITHOUT_JAX = io reporting results
# Without stored bytecode, every process that a test starts would compile pandas and JAX again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick install-newest test-newest bench api

demo: .venv/.core
	$(BIN)/ftrjax solve eight-bus --scenarios 10000

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

test-quick: .venv/.dev
	$(BIN)/pytest -q -n 2 -m "not slow"

install-newest:
ifneq ($(NEWEST),)
	"$(NEWEST)" -m venv .venv-newest
	.venv-newest/bin/pip install -q --no-compile --upgrade jax jaxlib -e ".[test]"
endif

test-newest: install-newest
ifeq ($(NEWEST),)
	@echo "No Python 3.12 here, so the quick tests on the newest JAX are skipped."
else
	.venv-newest/bin/pytest -q -n 2 -m "not slow" $(WITHOUT_JAX:%=--ignore=tests/%)
endif

bench: .venv/.bench
	$(BIN)/python -m benchmarks

api: .venv/.core
	$(BIN)/python docs/write_api.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "ftrjax needs Python 3.11 or later. Try: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e ".[$*]"
	@touch $@
