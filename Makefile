PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint notebooks check-install benchmarks figures

demo: $(VENV)/.base
	$(BIN)/jax-vhl demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# NOTEBOOK_OUTPUT=--inplace refreshes the committed outputs.
NOTEBOOK_OUTPUT ?= --output-dir build/notebooks
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute \
		--ExecutePreprocessor.record_timing=False $(NOTEBOOK_OUTPUT) notebooks/*.ipynb

check-install: $(VENV)/.dev
	bash .ci/check-install $(abspath $(BIN))/python

benchmarks: $(VENV)/.dev
	for name in speed scale recovery accuracy; do $(BIN)/python benchmarks/$$name.py || exit; done

# SCS uses one core, so the convex panels run beside the rest. The last run only draws.
REPRODUCE = $(BIN)/jax-vhl reproduce --out figures --cpu-devices 1
figures: $(VENV)/.dev
	$(REPRODUCE) --figure 1 --panel vhl anm --quiet & \
		$(REPRODUCE) --panel pgd-printed pgd auto oracle; status=$$?; wait; exit $$status
	$(REPRODUCE) --figure 1
	cp figures/*.png figures/*.csv docs/figures/

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet -e ".[$*]"
	touch $@
