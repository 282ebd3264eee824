PYTHON ?= python3
# The newest Python on this machine. ArviZ 1 needs 3.12 or later.
NEW_PYTHON ?= $(shell for python in python3.14 python3.13 \
	$$(ls -r "$$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python 2>/dev/null) python3.12 python3; do \
	"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& echo "$$python" && break; done)
NEED_NEW_PYTHON = $(or $(NEW_PYTHON),$(error set NEW_PYTHON to Python 3.12 or later))
BIN := .venv/bin
PYTEST = pytest -q -n 2 --dist worksteal $(TESTS)
resolve = $1/bin/uv pip install --quiet --python $1 --upgrade --requirements pyproject.toml --all-extras --editable .
# Warnings that a library aims at a line of ours.
define DEPRECATIONS
error::DeprecationWarning:pyro_contagion|tests
error::PendingDeprecationWarning:pyro_contagion|tests
error::FutureWarning:pyro_contagion|tests
endef
export DEPRECATIONS
# The tests run as two processes, so each keeps to one thread.
ONE_THREAD := OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1
# pip leaves bytecode to the first import, which compiles only what is used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-arviz1 test-lowest test-newest lint bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/pyro-contagion demo --out demo --force

test: install
	$(ONE_THREAD) $(BIN)/$(PYTEST)

# The module that knows ArviZ's versions needs no torch, so this environment is small.
test-arviz1:
	test -x .venv-arviz1/bin/python || $(NEED_NEW_PYTHON) -m venv .venv-arviz1
	.venv-arviz1/bin/python -m pip install --quiet --no-compile "arviz>=1,<2" pytest
	.venv-arviz1/bin/python -m pytest -q tests/checks/test_arviz_compat.py

# The whole suite at both ends of the declared versions. Each environment takes several GB.
# pip can't resolve to the lowest versions, so uv installs them. TESTS narrows a run.
test-lowest:
	test -x .venv-lowest/bin/uv || { $(PYTHON) -m venv .venv-lowest && .venv-lowest/bin/python -m pip install --quiet uv; }
	$(call resolve,.venv-lowest) --resolution lowest-direct
	$(ONE_THREAD) .venv-lowest/bin/python -m $(PYTEST)

test-newest:
	test -x .venv-newest/bin/uv || { $(NEED_NEW_PYTHON) -m venv .venv-newest && .venv-newest/bin/python -m pip install --quiet uv; }
	$(call resolve,.venv-newest) --resolution highest
	$(ONE_THREAD) .venv-newest/bin/python -m $(PYTEST) -o filterwarnings="$$DEPRECATIONS"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: install
	$(BIN)/python benchmarks/speed.py
