PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# A strict editable install links file by file, so the stamp is named after the list of source
# files: adding or removing one reinstalls.
SOURCES := $(sort $(shell find operators recovery datasets apps -name '*.py'))
INSTALLED := $(VENV)/installed-$(firstword $(shell echo $(SOURCES) | cksum))

.PHONY: demo test lint docs pictures bench stress install peers clean

demo: install
	$(BIN)/sparsense demo

test: install
	$(BIN)/pytest -n auto --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p sparsense.apps -p sparsense.recovery -p sparsense.operators -p sparsense.datasets

# The manual and the API reference go to site/. A broken link or anchor fails the build.
docs: $(VENV)/docs-installed
	$(BIN)/mkdocs build --strict

# make pictures [APP='seismic gallery']: the manual's pictures, and the summaries that its pages quote.
pictures: install
	$(BIN)/python docs/scripts/pictures.py $(APP)

peers: install
	$(BIN)/pip install --quiet --editable '.[dev,bench]' --config-settings editable_mode=strict

bench: peers
	set -e; for script in benchmarks/bench_*.py; do $(BIN)/python $$script; done

# make stress [APP=recover] [DRAW='SEED ...']
stress: peers
	$(BIN)/python benchmarks/stress.py $(APP) $(if $(DRAW),--draw $(DRAW))

install: $(INSTALLED)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sparsense needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]' --config-settings editable_mode=strict
	rm -f $(VENV)/installed-*
	touch $@

$(VENV)/docs-installed: $(INSTALLED)
	$(BIN)/pip install --quiet --editable '.[dev,docs]' --config-settings editable_mode=strict
	touch $@

clean:
	rm -rf $(VENV) build dist site *.egg-info sparsense-demo
