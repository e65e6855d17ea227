PYTHON ?= python3
BIN := .venv/bin
DATA ?= ../shared/data

.PHONY: demo test test-kafka test-deploy lint docs chaos bench

demo: .venv/.product
	@$(BIN)/cellgauge demo --web --web-port 0 --duration 60

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not kafka and not deploy"

test-kafka: .venv/.dev
	$(BIN)/pytest -m kafka

test-deploy: .venv/.dev
	$(BIN)/pytest -m deploy

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/python -m manual --check
	$(BIN)/python -m mkdocs build

chaos: .venv/.dev
	$(BIN)/python -m tests.streams.chaos

bench: .venv/.dev .venv/peers
	$(BIN)/python -m benchmarks $(DATA)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cellgauge needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/.product

# Apart from the rest, as Quix Streams pins an older confluent-kafka.
.venv/peers: | $(BIN)/python
	$(BIN)/pip install --quiet --target .venv/peers quixstreams==3.28.1
