# Every target sets up what it needs, in .venv. Python 3.11 or newer and Rust are the only prerequisites.
PYTHON ?= python3
BIN := .venv/bin
export PYO3_PYTHON := $(abspath $(BIN)/python)
export VIRTUAL_ENV := $(abspath .venv)

.PHONY: demo test test-slow lint build lock

demo: build
	$(BIN)/dynagp demo

test: build
	cargo test --locked
	cargo run --locked --quiet --example curves
	cargo run --locked --quiet --example fields
	$(BIN)/pytest -q -n 2

test-slow: build
	$(BIN)/pytest -q -m slow

lint: .venv/installed
	cargo fmt --check
	cargo clippy --locked --all-targets --features python -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

build: .venv/built

.venv/built: .venv/installed Cargo.toml Cargo.lock $(shell find src -name '*.rs')
	$(BIN)/maturin develop --release --locked
	touch $@

.venv/installed: requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.lock
	touch $@

# Needs uv. Run it after changing the dependencies in pyproject.toml.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml --output-file requirements.lock
