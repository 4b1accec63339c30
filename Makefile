PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
COMPAT_VENV ?= .venv-compat

.PHONY: demo test test-slow test-gpu test-oldest test-newest lint fuzz compat slurm

demo: $(VENV)/.installed
	$(BIN)/hetgc demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 -m "not slow and not gpu"

# Mostly scenarios that start scripts or restart ranks under `popen`, each of which imports torch anew.
test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 -m slow

# It needs one GPU, which all ranks share, and no network. Where the requirements are installed already, and in place
# of this target, `pytest tests/gpu -m gpu` does the same.
test-gpu: $(VENV)/.installed-dev
	$(BIN)/pytest -q tests/gpu -m gpu --durations=5

# The whole suite on either end of the supported versions, each in an environment of its own.
test-oldest test-newest: test-%: .venv-%/.installed
	.venv-$*/bin/pytest -q -n 2

# The tests in tests/compat only start scripts, so --confcutdir spares them the suite's fixtures and settings.
# A real SLURM in network namespaces. It needs root, iproute2, and Debian's slurm-wlm and munge.
slurm: $(VENV)/.installed-dev
	$(BIN)/pytest -q --confcutdir tests/compat tests/compat/slurm.py

# Many more random changes of state than `make test` tries.
fuzz: $(VENV)/.installed-dev
	FUZZ_SEEDS=400 $(BIN)/pytest -q -n 2 tests/runtime/mirror/state/test_random_changes.py tests/runtime/mirror/state/test_replay.py

# Real libraries, which bring so many dependencies that they get an environment of their own.
compat: $(COMPAT_VENV)/.installed
	$(COMPAT_VENV)/bin/pytest -q -s --confcutdir tests/compat tests/compat

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

$(COMPAT_VENV)/.installed: pyproject.toml tests/compat/requirements.txt
	$(PYTHON) -m venv $(COMPAT_VENV)
	$(COMPAT_VENV)/bin/pip install -e . -r tests/compat/requirements.txt
	touch $@

.venv-oldest/.installed .venv-newest/.installed: .venv-%/.installed: pyproject.toml tests/compat/%.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install -e ".[dev]" -r tests/compat/$*.txt
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e ".[dev]"
	touch $@ $(VENV)/.installed
