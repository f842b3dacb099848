PYTHON ?= python3
VENV ?= .venv
# PyTorch gets an environment of its own, so that it may use another interpreter than JAX.
TORCH_PYTHON ?= $(PYTHON)
TORCH_VENV ?= .venv-torch
# An NVIDIA driver brings in JAX's CUDA plugin.
GPU := $(shell nvidia-smi -L >/dev/null 2>&1 && echo ,cuda)
BIN := $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.examples
	$(BIN)/python examples/digits_pca.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/.test
	$(BIN)/python -m pip install -q ruff mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.examples $(TORCH_VENV)/.ready
	$(BIN)/python -m pip install -q jaxlie
	$(BIN)/python -m benchmarks --torch-python $(TORCH_VENV)/bin/python $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*$(GPU)]"
	touch $@

$(TORCH_VENV)/.ready: benchmarks/torch-requirements.txt
	$(TORCH_PYTHON) -m venv $(TORCH_VENV)
	$(TORCH_VENV)/bin/python -m pip install -q -r $<
	touch $@
