# Each target sets up .venv first. To choose the interpreter: make test PYTHON=python3.12

PYTHON ?= python3
BIN := .venv/bin
SCRIPTS := .ci/run bin/kaldipy $(wildcard graphs/*.sh recipes/*.sh egs/*/*.sh egs/*/local/*.sh benchmarks/*/*.sh)

.PHONY: demo test lint bench docs clean

demo: .venv/has-base
	bin/compute-mfcc docs/hello.flac | bin/decode | bin/lattice-best-path

# Each worker takes whole files, so that two seldom compile the same kernels at once.
test: lint
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/shellcheck --external-sources $(SCRIPTS)

# For example: make bench KALDI_BIN=DIR JULIUS_BIN=DIR ARGS="--quick lattices"
bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/has-base
	$(BIN)/python -m kaldipy.cli._reference > docs/commands.md
	$(BIN)/python -m docs.make_api > docs/api.md

clean:
	rm -rf .venv work dist .*_cache .hypothesis
	find . -name __pycache__ -prune -exec rm -r {} +

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# kenlm compiles from source and only checks results, so it need not be optimised.
.venv/has-%: pyproject.toml | $(BIN)/pip
	CXXFLAGS=-O0 $(BIN)/pip install --quiet --editable '.$(if $(filter-out base,$*),[$*])'
	$(BIN)/python -m compileall -q kaldipy
	touch $@
