PYTHON ?= python3
WORKFLOW ?= quickstart

.PHONY: run test test-all test-slurm lint benchmarks clean
.PRECIOUS: .venv-%/installed

run: .venv/installed
	.venv/bin/matchboot run $(WORKFLOW)

test: .venv-test/installed
	.venv-test/bin/pytest -n 2 --dist loadfile -m "not slow"

test-all: .venv-test/installed
	.venv-test/bin/pytest -n 2 --dist loadfile -m "not slurm"

test-slurm: .venv-test/installed
	cluster/test-slurm .venv-test/bin/python

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

benchmarks: .venv-benchmarks/installed
	.venv-benchmarks/bin/python -m benchmarks

clean:
	rm -rf .venv .venv-*

# $(call environment,FOLDER,EXTRA)
define environment
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "matchboot needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(1)
	$(1)/bin/python -m pip install --quiet --editable ".[$(2)]"
	@touch $(1)/installed
endef

.venv/installed: pyproject.toml
	$(call environment,.venv,data)

.venv-%/installed: pyproject.toml
	$(call environment,.venv-$*,$*)
