PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# With lowest-direct, each dependency gets the lowest version that pyproject.toml admits.
RESOLUTION ?= highest
# uv installs in seconds what takes pip minutes.
INSTALL = $(BIN)/uv pip install --quiet --system-certs --python $(BIN)/python --resolution $(RESOLUTION)
# uv compiles nothing, so without Python's cache each process would compile pandas anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint check-install benchmark

demo: $(VENV)/.base
	$(BIN)/ate-pct demo

# Tests run side by side, so each keeps to one BLAS thread. glibc keeps the memory that they free.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 MALLOC_TOP_PAD_=134217728 $(BIN)/python -m pytest -n 2 --dist loadfile

# Needs Python 3.10.
test-oldest:
	$(MAKE) test VENV=.venv-oldest RESOLUTION=lowest-direct

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.features
	$(BIN)/python -m benchmarks.leverages
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.larger_than_memory
	$(BIN)/python -m benchmarks

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/.base: pyproject.toml | $(BIN)/uv
	$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(INSTALL) -e '.[$*]'
	touch $@
