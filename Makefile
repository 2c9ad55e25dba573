# Each target sets up .venv first. It needs Python 3.12 or newer: `make PYTHON=...` names one.
PYTHON ?= $(firstword $(foreach name,python3 python3.14 python3.13 python3.12,$(shell \
	$(name) -c 'import sys; sys.version_info >= (3, 12) and print("$(name)")' 2>/dev/null)))
BIN := .venv/bin
FLOORS := .venv/floors
PYTEST := pytest -q -n auto --maxprocesses 4 --dist loadfile
# Without cached bytecode, each command that a test starts takes ten seconds to import PyMC.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-all test-floors fuzz lint install clean

demo: install
	$(BIN)/unbleed demo

test: .venv/dev-installed
	$(BIN)/$(PYTEST) -m 'not slow'

test-quick: .venv/dev-installed
	$(BIN)/$(PYTEST) -m quick

test-all: .venv/dev-installed
	$(BIN)/$(PYTEST)

# With the oldest version that pyproject.toml allows of each dependency. TESTS picks some of them.
test-floors: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(FLOORS)
	$(BIN)/uv pip compile --quiet --python $(FLOORS) --resolution lowest-direct \
		--extra baselines --extra cluster pyproject.toml -o $(FLOORS)/floors.txt
	$(BIN)/uv pip install --quiet --python $(FLOORS) -c $(FLOORS)/floors.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/$(FLOORS)/kernels $(FLOORS)/bin/$(PYTEST) -m 'not slow' $(TESTS)

fuzz: install
	$(BIN)/python -m pip install --quiet --editable '.[fuzz]'
	for kind in png jp2 jpeg exif; do $(BIN)/python fuzz/headers.py $$kind || exit; done

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck

install: .venv/installed

$(BIN)/python:
	$(if $(PYTHON),,$(error unbleed needs Python 3.12 or newer; name one with PYTHON=...))
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/installed

clean:
	rm -rf .venv build unbleed.egg-info
