PYTHON ?= python3
BASE ?= HEAD~1
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-real test-compilers lint env bench-gate bench

run: $(VENV)/installed
	$(BIN)/zobench run $(ARGS)

test: env
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not compilers' $(ARGS)

# Pretrained models from the Hub (about 700 MB, once) and real text, against plain transformers.
test-real: env
	ZOBENCH_TEST_REAL=1 $(BIN)/pytest -q -rs -n 2 --dist worksteal tests/real $(ARGS)

# The tests that wait for Triton or torch.compile. Then every method's GPU kernels, compiled for an
# H100 by the oldest and the newest Triton. Linux only.
test-compilers: env
	$(BIN)/pytest -q -n 2 --dist worksteal -m compilers
	VENV=$(VENV) .ci/triton-versions

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Fails if the working tree is slower than BASE, does more work, or breaks a benchmark.
bench-gate: env
	$(BIN)/python .ci/bench_gate.py $(BASE)

# Records the latest commit in the local asv history and rebuilds its pages in .asv/html.
bench: env
	$(BIN)/asv machine --yes
	$(BIN)/asv run 'HEAD^!'
	$(BIN)/asv publish

env: $(VENV)/installed-dev

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"zobench needs Python 3.11 or later. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	@touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	@touch $(VENV)/installed $@
