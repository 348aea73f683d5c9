PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNEL = $(wildcard jax_vhl/_kernel/*.h jax_vhl/_kernel/*/*.h jax_vhl/_kernel/*.cc)

.PHONY: demo test test-quick test-slow test-optimised lint docs notebooks check-kernel check-device check-install check-versions benchmarks figures

demo: $(VENV)/.base
	$(BIN)/jax-vhl demo

QUICK_TESTS = lifted/test_objective sources/test_count_steps sources/test_bases package/test_released \
	files/test_saved_formats files/test_array_files files/test_text_files

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-quick: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(QUICK_TESTS:%=tests/%.py)

test-slow: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# An empty XLA_FLAGS keeps tests/conftest.py from turning the compiler's optimisations off.
test-optimised: $(VENV)/.test
	XLA_FLAGS= $(BIN)/pytest -n 2 --dist worksteal -m optimised

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror --style=file:jax_vhl/_kernel/.clang-format $(KERNEL) tests/kernel/*.cc

docs: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --config-file docs/site/mkdocs.yml

# NOTEBOOK_OUTPUT=--inplace refreshes the committed outputs.
NOTEBOOK_OUTPUT ?= --output-dir build/notebooks
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute \
		--ExecutePreprocessor.record_timing=False $(NOTEBOOK_OUTPUT) notebooks/*.ipynb

check-kernel: $(VENV)/.dev
	bash .ci/check-kernel $(abspath $(BIN))

# On JAX's default device. QUICK=1 takes one length, one precision and one batch size.
check-device: $(VENV)/.base
	$(BIN)/python benchmarks/device.py $(if $(QUICK),--quick)

check-install: $(VENV)/.dev
	bash .ci/check-install $(abspath $(BIN))/python

check-versions: $(VENV)/.dev
	bash .ci/check-versions $(abspath $(BIN))

BENCHMARKS = speed direct users busy training scale recovery accuracy counting crowds shared trust models positions \
	instruments first_paths lines microscopy movies completion rules startup pictures
benchmarks: $(VENV)/.dev
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

# QUICK=1 takes the same steps on tiny grids, and leaves the published figures alone.
TRIALS = $(if $(QUICK),figures/quick,figures)
PUBLISHED = $(if $(QUICK),build/figures,docs/figures)
REPRODUCE = $(BIN)/jax-vhl reproduce $(if $(QUICK),--quick) --out $(TRIALS) --cpu-devices 1
# SCS uses one core, so the convex panels run beside the rest. The last run only draws.
figures: $(VENV)/.dev
	$(REPRODUCE) --figure 1 --panel vhl anm --quiet & convex=$$!; \
		$(REPRODUCE) --panel pgd-printed pgd direct auto oracle gaussian; rest=$$?; wait $$convex && exit $$rest
	$(REPRODUCE) --figure 1
	mkdir -p $(PUBLISHED)
	cp $(TRIALS)/*.png $(TRIALS)/*.csv $(PUBLISHED)

# Each install builds the kernel, so a larger one stands for those that it includes.
INSTALL = $(PYTHON) -m venv $(VENV) && $(BIN)/pip install --quiet -e
SOURCES = pyproject.toml setup.py $(KERNEL)

$(VENV)/.base: $(SOURCES)
	$(INSTALL) .
	touch $@

$(VENV)/.test: $(SOURCES)
	$(INSTALL) ".[test]"
	touch $(VENV)/.base $@

$(VENV)/.dev: $(SOURCES)
	$(INSTALL) ".[dev]"
	touch $(VENV)/.base $(VENV)/.test $@
