PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo docs lint test test-slow test-frameworks test-installs

setup: .venv/.ready

demo: setup
	$(BIN)/aoi demo

# Every warning fails the build, and a broken link is one.
docs: setup
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs site

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test: setup
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

test-slow: setup
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m slow

# RLlib pins gymnasium 1.2.2, so it has an environment of its own, where the env's tests run again.
# gymnax needs a gymnasium below 1.4, so JAX has one too.
test-frameworks: .venv-frameworks/.ready .venv-rllib/.ready .venv-jax/.ready
	.venv-frameworks/bin/pytest tests/frameworks -m frameworks
	.venv-rllib/bin/pytest tests/frameworks -m rllib
	.venv-rllib/bin/pytest tests/aoi_env
	.venv-jax/bin/pytest tests/frameworks -m jax

test-installs: setup
	$(BIN)/pytest tests/test_installs.py -m installs

.venv/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[train,ray,dev,docs]"
	touch $@

.venv-%/.ready: pyproject.toml scripts/requirements-%.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet -r scripts/requirements-$*.txt -e .
	touch $@
