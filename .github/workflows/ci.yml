name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 5 * * 1" # new releases of the libraries break things without any commit

permissions:
  contents: read

jobs:
  # The oldest Python, with constraints.txt: torch 2.13.0, which brings Triton 3.7.1.
  pinned:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the gate exports the base commit
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - run: make lint
      - run: .venv/bin/python -m pip check
      - run: make test
      - run: make test-real
      - run: make test-compilers
      - run: make bench-gate BASE=${{ github.event.pull_request.base.sha || 'HEAD~1' }}

  # The newest release of every library, with the Triton that its torch requires.
  newest:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install --no-cache-dir -e '.[dev]'
      - run: python -m pip list
      - run: python -m pytest -q -n 2 --dist worksteal

  # The oldest release that pyproject.toml allows of each library that zobench imports.
  oldest:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install uv
      - run: uv pip install --system --no-cache --resolution lowest-direct -e '.[quantize,slurm]'
      - run: uv pip install --system pytest pytest-xdist hypothesis openpyxl
      - run: python -m pip list
      - run: zobench doctor --full --device cpu
      - run: python -m pytest -q -n 2 tests/compatibility tests/estimators tests/kernels tests/training
