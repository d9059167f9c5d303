PYTHON ?= python3
BIN := .venv/bin
# Where the pinned versions have no wheels, as on Intel Macs: make PINS=--prefer-binary
PINS ?= --constraint requirements.txt

.PHONY: report test lab bench lint pins

report: .venv/with-base
	$(BIN)/tvpatlak report $(ARGS)

test: .venv/with-test
	$(BIN)/python -m pytest $(ARGS)

lab: .venv/with-lab
	$(BIN)/tvpatlak lab $(ARGS)

bench: .venv/with-bench
	$(BIN)/tvpatlak benchmark $(ARGS)

lint: .venv/with-ci
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pin the newest versions that pyproject.toml allows. Rebuild the report afterwards.
pins: .venv/with-base
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate --upgrade \
		--custom-compile-command 'make pins' pyproject.toml -o requirements.txt

# Each target installs only the extra that it needs, at the pinned versions.
.venv/with-%: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "Python 3.11 to 3.14 is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.$(subst [base],,[$*])'
	touch $@
