PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test histories lint bench bench-field bench-probe bench-rest clean

demo: .venv/installed
	$(BIN)/splitter demo

quick: .venv/installed-dev
	$(BIN)/python -m compileall -q splitter
	$(BIN)/pytest --quick -n 3 --dist worksteal -q -rfE $(PYTEST_FLAGS)

# Most tests wait on a network, so more workers than cores still pays.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q splitter
	$(BIN)/pytest -m alone $(PYTEST_FLAGS)
	$(BIN)/pytest -m 'not alone' -n 4 --dist worksteal $(PYTEST_FLAGS)

histories: .venv/installed-dev
	$(BIN)/pytest tests/contract/test_histories.py --histories 10000 -n 6 $(PYTEST_FLAGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python -m tests.bench $(BENCH_FLAGS)

bench-field: .venv/installed-dev
	$(BIN)/python -m tests.bench -s field $(BENCH_FLAGS)

bench-probe: .venv/installed-dev
	$(BIN)/python -m tests.bench.probe
	$(BIN)/python -m tests.bench.probe -p adaptive -f binary --busy $$(nproc)

bench-rest: .venv/installed-dev
	$(BIN)/python -m tests.bench.short
	$(BIN)/python -m tests.bench.library
	$(BIN)/python -m tests.bench.tunnel
	$(BIN)/python -m tests.bench.programs
	$(BIN)/python -m tests.bench.stream
	$(BIN)/python -m tests.bench.s3
	$(BIN)/python -m tests.bench.tus
	$(BIN)/python -m tests.bench.seeding
	$(BIN)/python -m tests.bench.spool --daemon
	$(BIN)/python -m tests.bench.drain
	$(BIN)/python -m tests.bench.unchanged
	$(BIN)/python -m tests.bench.ssh
	$(BIN)/python -m tests.bench.get
	$(BIN)/python -m tests.bench.nat
	$(BIN)/python -m tests.bench.decisions

clean:
	rm -rf .venv build dist

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
