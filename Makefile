# Each target sets up what it needs in .venv, from the pinned versions in requirements/.
# ARGS goes to the target's command: make test ARGS="tests/storage -x"

VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check

# The tests start Python hundreds of times, and uv leaves it to compile what it imports.
unexport PYTHONDONTWRITEBYTECODE

NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$python && break; done)

LOCK := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate

BOUNDS_TESTS := tests/estimation tests/filters tests/series tests/tuning tests/native tests/sensors \
	tests/late/test_backfill.py tests/late/test_clocks.py

.PHONY: help demo kernels checked-kernels test bounds lowest newest lint format bench lock

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "make %-7s %s\n", $$1, $$2}' Makefile

demo: $(VENV)/.runtime ## run the service with the simulator feeding its dashboard
	$(BIN)/kalmand demo $(ARGS)

# Compiling first spares each test worker from doing it.
kernels checked-kernels: $(VENV)/.dev
	$(BIN)/kalmand compile

test: kernels ## run the tests; some need Chromium or Mosquitto, and say so
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 $(ARGS)

# The tests that are left out are long, and reach no kernel that the others do not.
bounds checked-kernels: export NUMBA_BOUNDSCHECK := 1
bounds: checked-kernels ## run the tests of the kernels with every index and view checked
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 \
		-k "not (co2_with_a_dummy_for_each_week or with_ancestry or kill_9)" \
		$(or $(ARGS),$(BOUNDS_TESTS))

# uv fetches a Python that it cannot find, and does not look among those of pyenv.
IMAGE_PYTHON = $(shell sed -n 's/^FROM python:\([0-9.]*\).*/\1/p' Dockerfile)
lowest: OTHER_PYTHON = $(BIN)/python
lowest: VERSIONS = --resolution lowest-direct --requirements pyproject.toml --extra cluster --extra mqtt
newest: OTHER_PYTHON = $(lastword $(IMAGE_PYTHON) $(wildcard $(HOME)/.pyenv/versions/$(IMAGE_PYTHON).*/bin/python))
newest: VERSIONS = --requirements requirements/runtime.txt
lowest: ## run the main job on the lowest versions that pyproject.toml allows
newest: ## run the main job on the Python and the pins of the image
lowest newest: $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(OTHER_PYTHON) $(VENV)/$@
	$(BIN)/uv pip install --quiet --python $(VENV)/$@ $(VERSIONS)
	$(BIN)/uv pip install --quiet --python $(VENV)/$@ --no-deps --editable .
	$(VENV)/$@/bin/python -m scripts.main_job

lint: $(VENV)/.dev ## check style, types and import directions
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev ## fix what ruff can fix
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

bench: $(VENV)/.dev ## run the benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

# Needs neither lock file, so that it can mend a broken one.
lock: | $(BIN)/uv ## renew the pins after editing pyproject.toml; ARGS=--upgrade takes new releases
	$(LOCK) $(ARGS) pyproject.toml --extra dev --output-file requirements/dev.txt
	$(LOCK) pyproject.toml --extra cluster --extra mqtt --constraints requirements/dev.txt --output-file requirements/runtime.txt

$(BIN)/pip:
	@"$(PYTHON)" -c '$(NEW_ENOUGH)' 2>/dev/null || \
		{ echo "kalmand needs Python 3.11 or newer. Name one with: make PYTHON=/path/to/python" >&2; exit 1; }
	"$(PYTHON)" -m venv $(VENV)

$(BIN)/uv: | $(BIN)/pip
	$(PIP) install --quiet uv

# pip knows the index that a user has set up. uv is several times as fast, and other targets need it anyway.
$(VENV)/.runtime: INSTALL = $(PIP) install --quiet
$(VENV)/.dev: INSTALL = $(BIN)/uv pip install --quiet --python $(VENV)
$(VENV)/.dev: | $(BIN)/uv
$(VENV)/.runtime $(VENV)/.dev: $(VENV)/.%: requirements/%.txt pyproject.toml | $(BIN)/pip
	@echo "Installing the pinned packages into $(VENV). This happens once."
	$(INSTALL) --requirement $<
	$(INSTALL) --no-deps --editable .
	@touch $@
