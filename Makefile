PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_ARGS ?= -n 4 --dist loadfile --no-loadscope-reorder
# uv is only a faster pip here: it installs exactly what the requirements files pin.
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python
PIN := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --generate-hashes \
	--no-header --no-annotate pyproject.toml

.PHONY: demo test lint install system-packages pins clean

demo: $(VENV)/.cloud ## a simulated clinic, until Ctrl-C
	@exec $(BIN)/bodyhub demo $(if $(PORT),--port $(PORT))

install: $(VENV)/.cloud ## the bodyhub command, in .venv

test: system-packages lint ## every check
	$(BIN)/pytest $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

system-packages:
	@sh tests/install-servers.sh

pins: $(BIN)/uv ## pin the dependencies anew, after a change to pyproject.toml
	$(PIN) --extra cloud --extra train --group dev -o requirements-dev.txt
	$(PIN) --extra cloud -c requirements-dev.txt -o requirements.txt
	$(PIN) -c requirements-dev.txt -o deploy/pi/requirements.txt

clean:
	rm -rf $(VENV) .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "bodyhub needs Python 3.11 or later. Name one: make PYTHON=python3.12 ..."; exit 2; }
	@$(PYTHON) -m venv $(VENV) || \
		{ echo "Python cannot make a virtual environment. On Debian: apt install python3-venv"; exit 2; }
	@$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/.cloud: requirements.txt
$(VENV)/.dev: requirements-dev.txt
$(VENV)/.cloud $(VENV)/.dev: pyproject.toml | $(BIN)/uv
	@echo "Installing bodyhub and its Python packages into $(VENV) ..."
	@$(INSTALL) --compile-bytecode --require-hashes -r $(filter %.txt,$^)
	@$(INSTALL) --no-deps --editable .
	@touch $@
