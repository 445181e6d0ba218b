PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PRODUCT := $(VENV)/product
INSTALLED := $(VENV)/installed
# A change to the C++ sources rebuilds the extension.
SOURCES := pyproject.toml setup.py constraints.txt $(wildcard csrc/*/*)
INSTALL := $(BIN)/pip install -qq --no-compile --constraint constraints.txt --editable
# pip would byte-compile on one core, and the libraries' own tests too. A few of torch's files are
# for a later Python, and fail.
BYTE_COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib pinnproj_fast || true

.PHONY: demo test lint bench install

demo: $(PRODUCT)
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
	@$(PYTHON) -m venv $(VENV)

$(PRODUCT): $(SOURCES) | $(BIN)/pip
	@echo "Installing into $(VENV) and compiling the kernels. This takes a few minutes."
	@$(INSTALL) .
	@$(BYTE_COMPILE)
	@touch $@

$(INSTALLED): $(SOURCES) | $(BIN)/pip
	@echo "Installing into $(VENV), with the tools for development. This takes a few minutes."
	@$(INSTALL) ".[dev]"
	@$(BYTE_COMPILE)
	@touch $@ $(PRODUCT)
