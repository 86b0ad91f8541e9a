# Every target sets up what it needs, in .venv. Python 3.11 or newer and Rust are the only prerequisites.
PYTHON ?= python3
BIN := .venv/bin
export PYO3_PYTHON := $(abspath $(BIN)/python)
export VIRTUAL_ENV := $(abspath .venv)

# Cargo reuses the dependencies that maturin compiled only if the profile, the features and PyO3's settings are
# all the same. The crate itself is compiled again in any case, so it is left unoptimised, with its checks.
PYO3_CONFIG = $(shell ls -t "$(abspath $(or $(CARGO_TARGET_DIR),target))"/maturin/pyo3-config-* | head -n 1)
AS_MATURIN = PYO3_BUILD_EXTENSION_MODULE=1 $(if $(PYO3_CONFIG),PYO3_CONFIG_FILE="$(PYO3_CONFIG)")
CARGO_FLAGS := --locked --release --features python \
	--config profile.release.package.dynagp.opt-level=0 \
	--config profile.release.package.dynagp.debug-assertions=true \
	--config profile.release.package.dynagp.overflow-checks=true

.PHONY: demo test test-slow test-lowest lint build lock c header docs

demo: build
	$(BIN)/dynagp demo

test: build
	$(AS_MATURIN) cargo test $(CARGO_FLAGS)
	$(AS_MATURIN) cargo run $(CARGO_FLAGS) --quiet --example curves
	$(AS_MATURIN) cargo run $(CARGO_FLAGS) --quiet --example fields
	$(AS_MATURIN) cargo run $(CARGO_FLAGS) --quiet --example predict -- \
		tests/fixtures/version-1/Emulator-compressed.dynagp tests/fixtures/targets.csv
	$(AS_MATURIN) cargo run $(CARGO_FLAGS) --quiet --example predict -- \
		tests/fixtures/version-3/more/DynamicEmulator-networks.dynagp tests/fixtures/targets.csv tests/fixtures/forcing.csv
	$(AS_MATURIN) cargo run $(CARGO_FLAGS) --quiet --example predict -- \
		tests/fixtures/version-3/more/MeshEmulator.dynagp tests/fixtures/targets.csv tests/fixtures/places.csv
	$(BIN)/pytest -q -n 2

test-slow: build
	$(BIN)/pytest -q -n 2 -m slow

# The tests again, with the lowest version that pyproject.toml allows of each dependency. Old releases use what their own
# dependencies have since deprecated, so those warnings are no errors here.
test-lowest: build
	$(PYTHON) -m venv --clear target/lowest
	$(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		e = p['optional-dependencies']; print(*p['dependencies'], *e['files'], *e['cluster'], *e['serve'], sep='\n')" \
		| sed 's/>=/==/' > target/lowest/pins.txt
	target/lowest/bin/pip install --quiet --no-compile --requirement target/lowest/pins.txt \
		emcee hypothesis polars pytest pytest-timeout pytest-xdist scikit-learn selenium umbridge
	PYTHONPATH=$(abspath python) target/lowest/bin/pytest -q -n 2 -W ignore::DeprecationWarning

lint: .venv/installed
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features python -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The gallery's scripts run, which takes some minutes the first time.
docs: build .venv/docs-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir target/doctrees docs site

.venv/docs-installed: .venv/installed docs/requirements.lock
	$(BIN)/pip install --quiet --no-compile --requirement docs/requirements.lock
	touch $@

# The library for C and Fortran, in target/release. It needs no Python.
c:
	cargo build --locked --release --package dynagp-c

# Needs cbindgen. Run it after changing capi/src.
header:
	cbindgen --quiet capi --output capi/include/dynagp.h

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
	uv pip compile --quiet --universal --python-version 3.11 --extra docs --no-header --no-annotate \
		--constraint requirements.lock pyproject.toml --output-file docs/requirements.lock
