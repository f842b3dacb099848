PYTHON ?= python3
VENV ?= .venv
# PyTorch gets an environment of its own, so that it may use another interpreter than JAX.
TORCH_PYTHON ?= $(PYTHON)
TORCH_VENV ?= .venv-torch
# Flax may need an older JAX than the newest, and so gets one too.
FLAX_VENV ?= $(VENV)-flax
# An NVIDIA driver brings in JAX's CUDA plugin. CUDA=12 chooses the one for older drivers and cards.
CUDA ?= $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: *\([0-9]*\).*/\1/p')
comma := ,
GPU := $(if $(CUDA),$(comma)$(if $(filter 12,$(CUDA)),cuda12,cuda))
BIN := $(VENV)/bin

# Packages are installed without bytecode, which is quicker if the first import may write it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-flax test-peft examples lint docs bench first-calls gpu \
	gpu-programs publish

demo: $(VENV)/.demo
	$(BIN)/python examples/digits_pca.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow and not flax" $(ARGS)

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not (examples or flax or peft)" $(ARGS)

test-flax: $(FLAX_VENV)/.ready
	$(FLAX_VENV)/bin/python -m pytest -q -n 2 --dist worksteal -m flax $(ARGS)

test-peft: $(VENV)/.test $(TORCH_VENV)/.peft
	TORCH_PYTHON=$(abspath $(TORCH_VENV))/bin/python $(BIN)/python -m pytest -q -m peft $(ARGS)

examples: $(VENV)/.test
	$(BIN)/python -m pytest -q -m "examples and not flax" $(ARGS)

lint: $(VENV)/.test
	$(BIN)/python -m pip install -q ruff mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m zensical build --strict --clean

bench: $(VENV)/.peers $(TORCH_VENV)/.ready
	$(BIN)/python -m benchmarks --torch-python $(TORCH_VENV)/bin/python $(ARGS)

first-calls: $(VENV)/.peers
	$(BIN)/python -m benchmarks.first_calls $(ARGS)

# On a machine that has the packages and no network, call `python -m benchmarks.device` yourself.
gpu: $(VENV)/.peers $(TORCH_VENV)/.ready
	$(BIN)/python -c "import jax; print(jax.devices('gpu'))"
	$(BIN)/python -m benchmarks.device --torch-python $(TORCH_VENV)/bin/python $(ARGS)

gpu-programs: $(VENV)/.plugin
	PYTHONPATH=$(VENV)/plugin $(BIN)/python -m benchmarks.gpu $(ARGS)

publish: $(VENV)/.peers
	$(BIN)/python -m benchmarks.publish $(ARGS)

# Without a GPU the plugin warns at each start, so it stays out of the environment itself.
# It may be released later than JAX, so the JAX of its own version goes beside it.
$(VENV)/.plugin: $(VENV)/.peers
	rm -rf $(VENV)/plugin
	$(BIN)/python -m pip install -q --target $(VENV)/plugin jax-cuda13-plugin
	version=$$($(BIN)/python -m pip freeze --path $(VENV)/plugin | sed -n 's/^jax.cuda13.plugin==//p') && \
		$(BIN)/python -m pip install -q --no-deps --target $(VENV)/plugin jax==$$version jaxlib==$$version
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo $(VENV)/.test $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*$(GPU)]"
	touch $@

$(VENV)/.peers: $(VENV)/.demo
	$(BIN)/python -m pip install -q pymanopt
	touch $@

$(FLAX_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(FLAX_VENV)
	$(FLAX_VENV)/bin/python -m pip install -q --no-compile -e ".[test,flax$(GPU)]"
	touch $@

$(TORCH_VENV)/bin/python:
	$(TORCH_PYTHON) -m venv $(TORCH_VENV)

$(TORCH_VENV)/.peft: tests/peft-requirements.txt | $(TORCH_VENV)/bin/python
	$(TORCH_VENV)/bin/python -m pip install -q -r $<
	touch $@

$(TORCH_VENV)/.ready: benchmarks/torch-requirements.txt | $(TORCH_VENV)/bin/python
	$(TORCH_VENV)/bin/python -m pip install -q -r $<
	touch $@
