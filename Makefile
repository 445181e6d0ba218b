PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed

.PHONY: demo test lint bench install

demo: $(INSTALLED)
	$(BIN)/pinnproj train advection1d --out runs/demo --overwrite
	@echo "The plots are in runs/demo/summary.png"

# Most of the time goes to single-threaded compilers, so two workers halve it. Their idle OpenMP
# threads must then sleep, not spin.
test: $(INSTALLED)
	OMP_WAIT_POLICY=PASSIVE $(BIN)/pytest -n 2 --dist worksteal -p no:benchmark --durations 10

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(INSTALLED)
	$(BIN)/pytest benchmarks --benchmark-only

install: $(INSTALLED)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# A change to the C++ sources rebuilds the extension.
$(INSTALLED): pyproject.toml setup.py constraints.txt $(wildcard csrc/*/*) | $(BIN)/pip
	$(BIN)/pip install --constraint constraints.txt --editable ".[dev]"
	touch $@
