PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PAGES ?= $(wildcard docs/*.md docs/methods/*.md)

NEWEST ?= $(shell .ci/newest-python)
PYTEST = $(BIN)/python -m pytest -q -rs -n auto --dist worksteal
CORE_TESTS = tests/base tests/problem tests/files tests/core tests/runner

# Without stored bytecode, each process that a test starts would compile JAX's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: test test-slow test-float32 test-newest test-lowest install-newest lint docs outputs demo reproduce bench bench-quality gpu-check gpu-compare notebooks

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow

test-float32: $(VENV)/.with-test
	$(PYTEST) -m "not slow" --as-users $(CORE_TESTS)

test-newest: install-newest
	$(subst $(BIN),.venv-newest/bin,$(PYTEST)) -m "not slow" --as-users $(CORE_TESTS)

# The newest JAX needs Python 3.12 or later, so it gets an environment of its own.
install-newest:
	@test -n "$(NEWEST)" || { echo "No Python 3.12 or later: name one with NEWEST="; exit 1; }
	$(MAKE) VENV=.venv-newest PYTHON="$(NEWEST)" .venv-newest/.with-test-core
	.venv-newest/bin/python -m pip install --quiet --no-compile --upgrade jax jaxlib

test-lowest:
	$(MAKE) VENV=.venv-lowest .venv-lowest/.with-lowest
	.venv-lowest/bin/python tests/run_readme.py

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs

outputs: $(VENV)/.with-tune
	$(BIN)/python docs/refresh.py $(PAGES)

demo: $(VENV)/.with-core
	$(BIN)/jaxmeta run experiments/rpde.toml --out results/rpde

reproduce: $(VENV)/.with-tune
	set -e; for study in experiments/*.toml; do $(BIN)/jaxmeta run $$study; done

bench: $(VENV)/.with-bench
	$(BIN)/python -m experiments.speed $(PARTS)

bench-quality: $(VENV)/.with-bench
	$(BIN)/python -m experiments.quality $(PARTS)

# The CUDA packages take 6 GB, so they get an environment of their own.
gpu-check gpu-compare:
	$(MAKE) VENV=.venv-gpu .venv-gpu/.with-gpu
	.venv-gpu/bin/python -m experiments.gpu.$(if $(filter gpu-check,$@),compile,compare) $(PARTS)

notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.with-lowest: pyproject.toml .ci/lowest-versions | $(BIN)/python
	$(BIN)/python .ci/lowest-versions > $(VENV)/lowest.txt
	$(BIN)/python -m pip install --quiet --no-compile --constraint $(VENV)/lowest.txt --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
