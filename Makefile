# Each target sets up .venv first. It needs Python 3.12 or newer: `make PYTHON=...` names one.
PYTHON ?= $(firstword $(foreach name,python3 python3.14 python3.13 python3.12,$(shell \
	$(name) -c 'import sys; sys.version_info >= (3, 12) and print("$(name)")' 2>/dev/null)))
BIN := .venv/bin

.PHONY: demo test test-all lint install clean

demo: install
	$(BIN)/unbleed demo

test: .venv/dev-installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m 'not slow'

test-all: .venv/dev-installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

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
