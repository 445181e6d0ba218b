PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTENSION := $(VENV)/extension
LIBRARIES := $(VENV)/libraries
TOOLS := $(VENV)/tools
PIP_INSTALL := $(BIN)/pip install -qq --no-compile --constraint constraints.txt

# The libraries are fetched while the kernels compile. They take longer, so they have priority.
IN_PARALLEL = $(MAKE) --no-print-directory -s -j 2

.PHONY: demo test test-stacks test-neon lint bench wheel install

demo:
	@$(IN_PARALLEL) $(EXTENSION) $(LIBRARIES)
	$(BIN)/pinnproj train advection1d --out runs/demo --overwrite
	@echo "The plots are in runs/demo/summary.png"

# Most of the time goes to single-threaded compilers, so two workers halve it. Their idle threads
# must then sleep, not spin. Those of OpenBLAS always spin, so it gets none.
test: install
	OMP_WAIT_POLICY=PASSIVE OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest -n 2 --dist worksteal -p no:benchmark --durations 10

# The whole suite on the oldest, a common and the newest versions. tools/stacks.sh lists them.
test-stacks:
	for stack in oldest h100 newest; do tools/stacks.sh $$stack || exit; done

test-neon:
	tools/neon.sh

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/pytest benchmarks --benchmark-only

# As the cibuildwheel settings in pyproject.toml do, but for this machine's Python and glibc.
wheel: install
	$(BIN)/python -m build --wheel --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --exclude libgomp.so.1 -w dist build/wheel/*.whl
	rm -r build/wheel

install:
	@$(IN_PARALLEL) $(EXTENSION) $(TOOLS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(EXTENSION): pyproject.toml setup.py $(wildcard csrc/*/*) | $(BIN)/pip
	echo "Compiling the kernels. This takes a minute or two."
	nice $(PIP_INSTALL) --no-deps --editable .
	touch $@

# pip would byte-compile on one core, and the libraries' own tests too. A few of torch's files are
# for a later Python, and fail.
$(LIBRARIES) $(TOOLS): pyproject.toml constraints.txt | $(BIN)/pip
	echo "Installing the libraries into $(VENV)."
	$(BIN)/python tools/requirements.py $(if $(filter $(TOOLS),$@),dev) > $@.txt
	$(PIP_INSTALL) --requirement $@.txt
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib pinnproj_fast || true
	touch $@ $(LIBRARIES)
