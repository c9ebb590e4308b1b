PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With a GPU, tests and benchmarks get the CuPy that fits the CUDA toolkit. CUDA=12, 13 or nothing overrides.
CUDA ?= $(shell nvidia-smi -L >/dev/null 2>&1 && PATH="$$PATH:/usr/local/cuda/bin" nvcc --version 2>/dev/null \
	| sed -n 's/.*release \(1[23]\)\..*/\1/p')
# What `make bench` compares with: a git revision or a folder.
RELEASE ?= 034281b
comma := ,
CUDA_EXTRA := $(CUDA:%=$(comma)cuda%)
NVRTC_EXTRA := $(if $(filter 12,$(CUDA)),,$(comma)nvrtc)

.PHONY: demo test validate bench arm lint schemas reference docs

demo: $(VENV)/.base
	$(BIN)/streamproc demo --set 'simulator.include=["flight", "poses"]'

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m "not slow"

validate: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/against_release.py $(RELEASE)
	$(BIN)/python benchmarks/against_rtk.py
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/rates.py
	$(BIN)/python benchmarks/scaling.py

arm:
	bash .ci/arm $(VENV)/arm

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: $(VENV)/.base
	$(BIN)/python -m streamproc.wire.schemas schemas

reference: $(VENV)/.base
	$(BIN)/python docs/tools/reference.py

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[coasts]"
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[test$(CUDA_EXTRA)$(NVRTC_EXTRA)]"
	touch $@ $(VENV)/.base

$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install -e ".[lint]"
	touch $@

$(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[bench$(CUDA_EXTRA)]"
	touch $@ $(VENV)/.base

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[docs]"
	touch $@
