# Every target sets up what it needs, given Python, make and a C++ compiler.
PYTHON ?= python3
VENV ?= $(CURDIR)/.venv
BIN := $(VENV)/bin
BUILD := build/dev
export PATH := $(BIN):$(PATH)
export PYTHONPATH := $(CURDIR)/python
CCACHE := $(if $(shell command -v ccache),-DCMAKE_CXX_COMPILER_LAUNCHER=ccache)
CPP_FILES = $(shell find cpp bench -name '*.cpp' -o -name '*.hpp')

.PHONY: demo build test bench-large lint format clean
.PRECIOUS: $(VENV)/.group-%

demo: build
	$(BIN)/python -m psidx demo $(if $(DATA),"$(DATA)")

$(VENV)/.created:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q 'pip>=25.1'
	echo $(CURDIR)/python > $$($(BIN)/python -c "import site; print(site.getsitepackages()[0])")/psidx.pth
	touch $@

$(VENV)/.group-%: pyproject.toml | $(VENV)/.created
	$(BIN)/python -m pip install -q --group $*
	touch $@

$(BUILD)/build.ninja: | $(VENV)/.group-build
	$(BIN)/cmake -S . -B $(BUILD) -G Ninja -DPSIDX_PYTHON=ON -DPSIDX_TESTS=ON $(CCACHE) \
		-DPSIDX_WERROR=$(if $(CI),ON,OFF) -DPython_EXECUTABLE=$(BIN)/python

# Incremental. The extension lands in python/psidx, where the environment imports it from.
build: $(BUILD)/build.ninja
	$(BIN)/cmake --build $(BUILD) --target _core

test: build $(VENV)/.group-test
	$(BIN)/cmake --build $(BUILD) --target psidx_tests
	$(BIN)/ctest --test-dir $(BUILD) --output-on-failure
	$(BIN)/python -m pytest

bench-large: build $(VENV)/.group-test
	$(BIN)/python bench/large.py

lint: $(VENV)/.group-lint $(VENV)/.group-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)

format: $(VENV)/.group-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	@$(BIN)/clang-format -i $(CPP_FILES)

clean:
	rm -rf build dist site python/psidx/_core*.so
