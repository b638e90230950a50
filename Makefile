PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs tutorials wheel-check lowest-check

run: .venv/installed
	$(BIN)/python -m training.run $(ARGS)

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	$(BIN)/mkdocs build --strict

tutorials: .venv/installed
	$(BIN)/python docs/redraw.py

wheel-check: .venv/installed
	PYTHON=$(PYTHON) bash .ci/check-install wheel

lowest-check:
	PYTHON=$(PYTHON) bash .ci/check-lowest $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
