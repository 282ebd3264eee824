PYTHON ?= python3
# The newest Python on this machine. ArviZ 1 needs 3.12 or later.
NEW_PYTHON ?= $(shell for python in python3.14 python3.13 \
	$$(ls -r "$$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python 2>/dev/null) python3.12 python3; do \
	"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& echo "$$python" && break; done)
NEED_NEW_PYTHON = $(or $(NEW_PYTHON),$(error set NEW_PYTHON to Python 3.12 or later))
BIN := .venv/bin
SUITS = -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
# An environment whose own Python is missing or too old is made afresh.
make_venv = $1/bin/python $(SUITS) || { \
	$(PYTHON) $(SUITS) || { echo "Python 3.11 or later is needed, and '$(PYTHON)' is not one." \
	"Install one and name it, as in: make $(or $(MAKECMDGOALS),install) PYTHON=python3.12" >&2; exit 1; }; \
	$(PYTHON) -m venv --clear $1; }
# The folder of the real count tables that docs/validation.md lists.
DATA ?= ../shared/data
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

.PHONY: install demo test test-arviz1 test-lowest test-newest lint docs bench figures

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(call make_venv,.venv)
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
	.venv-arviz1/bin/python -m pytest -q tests/checks/test_arviz_compat.py tests/inference/test_mixing.py

# The whole suite at both ends of the declared versions. Each environment takes several GB.
# pip can't resolve to the lowest versions, so uv installs them. TESTS narrows a run.
test-lowest:
	@$(call make_venv,.venv-lowest)
	test -x .venv-lowest/bin/uv || .venv-lowest/bin/python -m pip install --quiet uv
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

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: install
	$(BIN)/python benchmarks/speed.py --data $(DATA)

# Every figure of docs/validation.md, in its order. It takes hours, and DESeq2 needs R.
figures: install
	$(BIN)/python benchmarks/gene_function.py --data $(DATA)
	$(BIN)/python benchmarks/trust.py --data $(DATA)
	$(BIN)/python benchmarks/accuracy.py $(DATA)
	$(BIN)/python benchmarks/choosing_k.py --seeds 5 3 6 12
	$(BIN)/python benchmarks/choosing_k.py --data $(DATA) --seeds 3 yeast tcell liver circadian
	$(BIN)/python examples/experiment_choice_of_k.py --model DiNB
	$(BIN)/python benchmarks/courses.py --data $(DATA)
	$(BIN)/python benchmarks/designs.py --data $(DATA)
	$(BIN)/python examples/experiment_1_simulated.py
	$(BIN)/python examples/experiment_2_twenty_genes.py
	$(BIN)/python examples/experiment_3_real.py $(DATA)/fission_counts.tsv.gz --samples $(DATA)/fission_wt_samples.tsv
	$(BIN)/python examples/experiment_3_real.py $(DATA)/tcell_counts.tsv.gz --samples $(DATA)/tcell_samples.tsv --without condition=ctr
	$(BIN)/python examples/experiment_3_real.py $(DATA)/sage_zhang1997_counts.tsv.gz
	$(BIN)/python benchmarks/posteriors.py --data $(DATA) coverage intervals hierarchy yeast fly cycle markers
	$(BIN)/python benchmarks/speed.py --data $(DATA)
