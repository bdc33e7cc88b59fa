# Every target sets up what it needs, given Python, make and a C++ compiler.
PYTHON ?= python3
VENV ?= $(CURDIR)/.venv
BIN := $(VENV)/bin
BUILD := build/dev
export PATH := $(BIN):$(PATH)
export PYTHONPATH := $(CURDIR)/python
CCACHE := $(if $(shell command -v ccache),-DCMAKE_CXX_COMPILER_LAUNCHER=ccache)
WERROR := -DPSIDX_WERROR=$(if $(CI),ON,OFF)
# The environment's copy of Eigen, for the builds that do not look for Python.
EIGEN = -DCMAKE_PREFIX_PATH="$$($(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")/cmeel.prefix"
# A compiler takes up to 1.5 GB, so ninja's default of two more jobs than cores only adds risk.
export CMAKE_BUILD_PARALLEL_LEVEL ?= $(shell getconf _NPROCESSORS_ONLN)
SANITIZE_CXX ?= clang++
FUZZ_SECONDS ?= 600
CPP_FILES = $(shell find cpp bench -name '*.cpp' -o -name '*.hpp')

.PHONY: demo build test docs paper bench bench-accuracy bench-riccati bench-large lint format clean
.PHONY: sanitize fuzz library example bench-realtime bench-uncertainty bench-inputs dist platforms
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
		$(WERROR) -DPython_EXECUTABLE=$(BIN)/python

# Incremental. The extension lands in python/psidx, where the environment imports it from.
build: $(BUILD)/build.ninja
	$(BIN)/cmake --build $(BUILD) --target _core

test: build $(VENV)/.group-test
	$(BIN)/cmake --build $(BUILD) --target psidx_tests
	$(BIN)/ctest --test-dir $(BUILD) --output-on-failure -j $(CMAKE_BUILD_PARALLEL_LEVEL)
	$(BIN)/python -m pytest -n $(CMAKE_BUILD_PARALLEL_LEVEL)

docs: $(VENV)/.group-docs
	$(BIN)/mkdocs build --strict

bench: build $(VENV)/.group-test
	$(if $(ARGS),,$(BIN)/python bench/calls.py $(if $(QUICK),--quick))
	$(BIN)/python bench/speed.py $(if $(QUICK),--quick) $(ARGS)
	$(if $(ARGS),,$(BIN)/python bench/cliffs.py $(if $(QUICK),--quick))
	$(if $(ARGS),,$(BIN)/python bench/one_read.py $(if $(QUICK),--quick))

bench-accuracy: build $(VENV)/.group-test
	$(BIN)/python bench/accuracy.py $(DATA)

bench-inputs: build $(VENV)/.group-test $(VENV)/.group-plants
	$(BIN)/python bench/inputs.py $(DATA)

bench-riccati: build
	$(BIN)/python bench/riccati.py $(ARGS)

bench-uncertainty: build
	$(BIN)/python bench/uncertainty.py $(DATA)

bench-large: build $(VENV)/.group-test
	$(BIN)/python bench/large.py

# The build type is none of CMake's, so that NDEBUG stays undefined and Eigen's assertions run.
build/sanitize/build.ninja: | $(VENV)/.group-build
	$(BIN)/cmake -S . -B $(@D) -G Ninja -DPSIDX_SANITIZE=ON -DPSIDX_TESTS=ON $(CCACHE) $(WERROR) $(EIGEN) \
		-DCMAKE_BUILD_TYPE=Sanitize -DCMAKE_CXX_COMPILER=$(SANITIZE_CXX)

# Each set of kernels takes minutes. They share one source, so QUICK=1 runs only the baseline.
sanitize: build/sanitize/build.ninja
	$(BIN)/cmake --build $(<D) --target psidx_tests
	$(BIN)/ctest --test-dir $(<D) --output-on-failure -j $(CMAKE_BUILD_PARALLEL_LEVEL) $(if $(QUICK),-R baseline)

fuzz: build/sanitize/build.ninja
	$(BIN)/cmake --build $(<D) --target psidx_fuzz
	mkdir -p $(<D)/corpus
	cp tests/saved/*.psidx $(<D)/corpus
	$(<D)/cpp/fuzz/psidx_fuzz $(<D)/corpus -artifact_prefix=$(<D)/ -max_total_time=$(FUZZ_SECONDS) \
		-timeout=20 -malloc_limit_mb=256 -verbosity=0 -print_final_stats=1

build/library/build.ninja: | $(VENV)/.group-build
	$(BIN)/cmake -S . -B $(@D) -G Ninja $(CCACHE) $(WERROR) $(EIGEN)

# The C++ package, installed in build/prefix.
library: build/library/build.ninja
	$(BIN)/cmake --build $(<D)
	$(BIN)/cmake --install $(<D) --prefix build/prefix

example: library build
	$(BIN)/cmake -S cpp/examples -B build/example -G Ninja $(EIGEN) -Dpsidx_ROOT=$(CURDIR)/build/prefix \
		-DCMAKE_BUILD_TYPE=Release -DCMAKE_CXX_FLAGS="-march=native -Wall -Wextra $(if $(CI),-Werror)"
	$(BIN)/cmake --build build/example
	build/example/fit_and_decode
	build/example/real_time
	build/example/with_eigen
	$(BIN)/python cpp/examples/exchange.py build/example/exchange

bench-realtime: library
	$(CXX) -std=c++17 -O2 bench/realtime.cpp -o build/realtime -Icpp/include -Lbuild/library -lpsidx \
		-Wl,-rpath,$(CURDIR)/build/library
	build/realtime

# On Linux, conda-forge's GCC links against glibc 2.17, so that the wheel installs on old systems too. Its specs
# would leave this folder in the module's RPATH. libgcc stays shared: with a copy of the unwinder in the module,
# a daemon thread that Python ends at exit aborts the process.
PORTABLE ?= $(if $(filter Linux,$(shell uname)),1)
CONDA_PLATFORM = $(if $(filter aarch64,$(shell uname -m)),linux-aarch64,linux-64)
TOOLCHAIN = CXX=$(CURDIR)/build/toolchain/bin/$(shell uname -m)-conda-linux-gnu-g++ LDFLAGS=-static-libstdc++

build/toolchain/.ready:
	@command -v micromamba > /dev/null || \
		{ echo "A portable wheel needs micromamba. Install it, or use: make dist PORTABLE=" >&2; exit 1; }
	micromamba create -q -y -p $(CURDIR)/$(@D) -c conda-forge gxx_$(CONDA_PLATFORM)=13 sysroot_$(CONDA_PLATFORM)=2.17
	sed -i 's|-rpath [^ }]*||' $(@D)/lib/gcc/*/*/specs
	touch $@

# The wheel is built from the sdist. Off Linux it needs no repair.
dist: $(VENV)/.group-dist $(if $(PORTABLE),build/toolchain/.ready)
	rm -rf dist build/dist
	env -u PYTHONPATH $(if $(PORTABLE),$(TOOLCHAIN)) $(BIN)/python -m build --outdir build/dist
	mkdir dist
	cp build/dist/*.tar.gz dist
	$(if $(filter Linux,$(shell uname)),$(BIN)/auditwheel repair -w dist build/dist/*.whl,cp build/dist/*.whl dist)

# PLATFORMS names some of windows, aarch64 and macos. The script says which Debian packages it lacks.
platforms: build $(if $(filter macos,$(or $(PLATFORMS),macos)),$(VENV)/.group-platforms)
	EIGEN=$(EIGEN) tools/platforms/run $(PLATFORMS)

# The paper's evaluation. It redraws docs/figures/paper-*.png.
paper: build $(VENV)/.group-test
	$(BIN)/python -m bench.paper $(ARGS)

lint: $(VENV)/.group-lint $(VENV)/.group-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python tools/check_layers.py
	@$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)

format: $(VENV)/.group-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	@$(BIN)/clang-format -i $(CPP_FILES)

clean:
	rm -rf build dist site python/psidx/_core*.so
