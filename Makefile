PYTHON ?= python3
# ArviZ 1 needs Python 3.12 or later.
NEW_PYTHON ?= $(shell for python in python3 python3.12 python3.13 python3.14 \
	"$$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python; do \
	"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& echo "$$python" && break; done)
BIN := .venv/bin
# The tests run as two processes, so each keeps to one thread.
ONE_THREAD := OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1
# pip leaves bytecode to the first import, which compiles only what is used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-arviz1 lint bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/pyro-contagion demo --out demo --force

test: install
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist worksteal

# The module that knows ArviZ's versions needs no torch, so this environment is small.
test-arviz1:
	test -x .venv-arviz1/bin/python || $(or $(NEW_PYTHON),$(error set NEW_PYTHON to Python 3.12 or later)) -m venv .venv-arviz1
	.venv-arviz1/bin/python -m pip install --quiet --no-compile "arviz>=1,<2" pytest
	.venv-arviz1/bin/python -m pytest -q tests/checks/test_arviz_compat.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python benchmarks/speed.py
