# Every target sets itself up in .venv. All it needs is Python 3.15 or later and a C compiler.
PYTHON ?= $(if $(shell command -v python3.15),python3.15,python3)
VENV ?= .venv
BIN := $(VENV)/bin
# Numba requires an older NumPy than the latest, so it has a separate environment.
NUMBA_VENV := $(VENV)/numba
# Atheris has no build for Python 3.15.
FUZZ_PYTHON ?= python3.14
FUZZ_VENV := $(VENV)/fuzz
BUILD_TOOLS := "pip>=26.3.1" "setuptools>=84.2.1" "Cython>=3.3.2"
export PATH := $(abspath $(BIN)):$(PATH)
CYTHON := $(wildcard src/oprisk_fast/*.p* src/oprisk_fast/*/*.p*)
KERNELS := $(CYTHON) $(wildcard src/oprisk_fast/_kernels/vector/* python/oprisk_fast/include/*)

.PHONY: demo docs wheel test lint bench validation fuzz clean
.PHONY: test-numba test-sanitized test-arm test-install

demo: $(VENV)/has-report
	@mkdir -p build
	$(BIN)/oprisk run examples/danish/model.toml --report build/danish.html

docs: $(VENV)/has-docs
	$(BIN)/python docs/build_site.py

wheel: $(VENV)/has-wheel
	bash .ci/wheel $(BIN)/python dist

test: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadgroup

test-numba: $(NUMBA_VENV)/has-numba
	$(NUMBA_VENV)/bin/python -m pytest -m numba tests/embedding/test_examples.py tests/test_docs.py

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(CYTHON) python/oprisk_fast/*.pxd examples/embedding/*.pyx
	$(BIN)/mypy
	$(BIN)/lint-imports

# The outside peers are left out where they do not install.
bench: $(NUMBA_VENV)/has-bench
	-$(NUMBA_VENV)/bin/pip install --quiet mkl_random
	-$(NUMBA_VENV)/bin/pip install --quiet gemact
	-$(NUMBA_VENV)/bin/pip install --quiet aggregate
	$(NUMBA_VENV)/bin/python -m pytest bench $(BENCH)

validation: $(VENV)/has-test
	cd tests && python -m known $(KNOWN)

# make fuzz FUZZ=model_file FUZZ_SECONDS=60; by default every target, for ten minutes each.
FUZZ_SECONDS ?= 600
fuzz: $(FUZZ_VENV)/has-kernels
	cd tests && $(abspath $(FUZZ_VENV))/bin/python -m fuzz --seconds $(FUZZ_SECONDS) $(FUZZ)

test-sanitized: $(VENV)/has-test
	bash .ci/sanitized $(BIN)/python

test-arm: $(VENV)/has-test
	bash .ci/arm $(BIN)/python

test-install: $(VENV)/has-wheel
	bash .ci/install $(BIN)/python $(ROUTES)

clean:
	rm -rf $(VENV) build dist python/*.egg-info python/oprisk_fast/*.so python/oprisk_fast/_kernels/*.so

$(VENV)/has-tools:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade $(BUILD_TOOLS)
	@touch $@

# Without build isolation, the generated C is kept, and only what has changed is translated again.
$(VENV)/has-kernels: $(VENV)/has-tools pyproject.toml setup.py $(KERNELS)
	@echo "Compiling the kernels; this takes a minute or two."
	$(BIN)/pip install --quiet --no-build-isolation --editable .
	@$(BIN)/python -m compileall -q python
	@touch $@

$(addprefix $(VENV)/has-,report test docs): $(VENV)/has-%: $(VENV)/has-kernels
	$(BIN)/python .ci/requirements.py $* > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	@touch $@

$(addprefix $(VENV)/has-,lint wheel): $(VENV)/has-%: $(VENV)/has-tools pyproject.toml
	$(BIN)/pip install --quiet --group $*
	@touch $@

# A .pth file adds the editable build, so this environment compiles nothing.
$(NUMBA_VENV)/has-numba: $(VENV)/has-kernels
	$(BIN)/python -m venv $(NUMBA_VENV)
	$(BIN)/python .ci/requirements.py > $@.txt
	$(NUMBA_VENV)/bin/pip install --quiet --requirement $@.txt --group numba
	cp $(VENV)/lib/python*/site-packages/__editable__.oprisk_fast-*.pth $(NUMBA_VENV)/lib/python*/site-packages
	@touch $@

$(NUMBA_VENV)/has-bench: $(NUMBA_VENV)/has-numba
	$(BIN)/python .ci/requirements.py bench report > $@.txt
	$(NUMBA_VENV)/bin/pip install --quiet --requirement $@.txt
	@touch $@

$(FUZZ_VENV)/has-tools: pyproject.toml
	$(FUZZ_PYTHON) -m venv $(FUZZ_VENV)
	$(FUZZ_VENV)/bin/pip install --quiet --upgrade $(BUILD_TOOLS)
	$(FUZZ_VENV)/bin/python .ci/requirements.py report parquet xlsx > $@.txt
	$(FUZZ_VENV)/bin/pip install --quiet --requirement $@.txt --group fuzz
	@touch $@

# --no-deps limits --ignore-requires-python to this package.
$(FUZZ_VENV)/has-kernels: $(FUZZ_VENV)/has-tools setup.py $(KERNELS)
	@echo "Compiling the kernels for $(FUZZ_PYTHON); this takes a minute or two."
	$(FUZZ_VENV)/bin/pip install --quiet --no-build-isolation --no-deps --ignore-requires-python --editable .
	@touch $@
