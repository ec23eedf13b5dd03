PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := build/demo
BENCH_OPTIONS = $(if $(DATA),--data "$(DATA)") $(if $(HELD_OUT),--held-out "$(HELD_OUT)") \
	$(if $(CACHE),--cache "$(CACHE)") $(if $(BASELINE),--baseline "$(BASELINE)")
KERNELS := $(shell grep -rl --include='*.py' '^import cython' tsvdcli; find tsvdcli -name '*.pxd')

.PHONY: demo test lint bounds-check wheel-check lowest-check bench bench-check sample-data

demo: $(VENV)/.kernels
	rm -rf $(DEMO) && mkdir -p $(DEMO)
	$(BIN)/tsvd compress sample_data/pines_crop.npy --tol 0.02 -o $(DEMO)/pines.tsvd --report $(DEMO)/pines.html
	$(BIN)/tsvd decompress $(DEMO)/pines.tsvd -o $(DEMO)/pines.npy
	$(BIN)/tsvd verify $(DEMO)/pines.tsvd sample_data/pines_crop.npy
	@echo "Open $(DEMO)/pines.html to see what was lost."

test: $(VENV)/.dev $(VENV)/.kernels
	$(BIN)/pytest -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# DAMAGED=100000 lengthens the run for each format version.
bounds-check: $(VENV)/.dev
	PYTHON=$(abspath $(BIN))/python bash .ci/check-bounds $(DAMAGED)

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-wheel

lowest-check:
	PYTHON=$(PYTHON) bash .ci/check-lowest

# With DATA, a folder of .npy files, the figures go into docs/; without it, into build/bench/.
bench: $(VENV)/.bench $(VENV)/.kernels
	$(BIN)/python -m benchmarks $(BENCH_OPTIONS) $(ONLY)

# Fails where this checkout is slower than the last release, or makes larger files.
bench-check: $(VENV)/.kernels
	$(BIN)/python -m benchmarks.check $(BENCH_OPTIONS) $(if $(THOROUGH),--thorough) $(ONLY)

sample-data: $(VENV)/.dev
	$(BIN)/pip install -q tensorly
	$(BIN)/python sample_data/make_samples.py

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	@echo "Installing. Compiling the kernels takes a minute or two, once."
	$(BIN)/pip install -q -e .
	touch $@ $(VENV)/.kernels

# Installing again compiles only the kernels that have changed.
$(VENV)/.kernels: build_kernels.py $(KERNELS) | $(VENV)/.base
	$(BIN)/pip install -q --no-deps -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
