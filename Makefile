# `make run` and `make test` each do all set-up, into .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check install --quiet --no-compile
LINUX := $(filter Linux,$(shell uname))
HEADLESS := $(if $(DISPLAY)$(WAYLAND_DISPLAY),,$(LINUX))
XVFB := $(if $(LINUX),env -u WAYLAND_DISPLAY xvfb-run -a -s "-screen 0 1366x768x24")
PYTEST := $(XVFB) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# pip compiles nothing, to install sooner, so Python must keep the bytecode of what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-torch lint docs

run: .venv/with-all
ifdef HEADLESS
	mkdir -p output
	$(BIN)/napari-pmace simulate -o output/sample.cxi --overwrite
	$(BIN)/napari-pmace reconstruct output/sample.cxi -o output/sample.h5 --export png --overwrite
else
	sh scripts/debian-libraries.sh
	$(BIN)/napari-pmace gui --sample --run
endif

test: lint docs
	sh scripts/debian-libraries.sh xvfb xauth
	QT_API=pyqt6 PYTEST_QT_API=pyqt6 $(PYTEST)
	QT_API=pyside6 PYTEST_QT_API=pyside6 $(PYTEST) tests/gui -k "not fifty"

test-torch: .venv/with-test .venv/with-torch
	$(BIN)/python -m pytest -q -m torch

lint: .venv/with-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/with-test
	$(BIN)/mkdocs build --strict --quiet

.venv/with-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed. Name one: make PYTHON=python3.12"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable '.[$*]'
	touch $@
