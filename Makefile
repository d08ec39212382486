# Needs only make and Python 3.11 or newer. Everything else is installed into .venv.

PYTHON ?= python3
STORMS ?= 20000
MINUTES ?= 60
PYTEST_ARGS ?= -n $(WORKERS) --dist worksteal

VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The tests start thousands of processes. Without cached bytecode, each compiles the source anew.
TIER = PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --tier $(1) \
  --junitxml test-results/$(1).xml -o junit_suite_name=$(1) --durations 10 $(PYTEST_ARGS)

.PHONY: help demo swarm install test test-slow test-browser test-docker test-all soak lint bench docs images clean
.NOTPARALLEL:

help:
	@echo "make demo          run the paper's six agents as six processes over a local broker"
	@echo "make swarm         run a dozen wandering robots, and show them on the dashboard"
	@echo "make install       install the command as $(BIN)/apportion"
	@echo "make test          run the quick tests"
	@echo "make test-slow     run the tests of live clusters, installs and large inputs"
	@echo "make test-browser  run the tests that drive Chromium"
	@echo "make test-docker   run the tests in containers and network namespaces (as root)"
	@echo "make test-all      run those four, one after the other, as CI does"
	@echo "make soak          run what CI does not: $(STORMS) storms of each kind, $(MINUTES) minutes of a busy site, and faults of three hosts"
	@echo "make lint          check style, formatting and types"
	@echo "make bench         measure everything in docs/benchmarks.md (Linux, on an idle machine)"
	@echo "make docs          write the tables of docs/reference and the JSON Schema from the code"
	@echo "make images        redraw the pictures in docs/images"
	@echo "make clean         remove $(VENV), the caches and the tests' results"

demo: install
	$(BIN)/apportion run examples/paper-quadratic-6.yaml

swarm: $(VENV)/.installed-ui
	$(BIN)/python examples/swarm/run.py

install: $(VENV)/.installed

# The workers suit two cores. A tier has more of them where its tests mostly wait.
test: WORKERS = 3
test: $(VENV)/.installed-dev
	$(call TIER,quick)

test-slow: WORKERS = 6
test-slow: $(VENV)/.installed-dev
	$(call TIER,slow)

test-browser: WORKERS = 2
test-browser: $(VENV)/.installed-dev
	$(call TIER,browser)

test-docker: WORKERS = 4
test-docker: $(VENV)/.installed-dev
	$(call TIER,docker)

test-all: test test-slow test-browser test-docker

soak: WORKERS = 2
soak: $(VENV)/.installed-dev
	$(call TIER,soak) --storms $(STORMS) --minutes $(MINUTES)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

docs: install
	$(BIN)/python -m docs.generate

images: $(VENV)/.installed-dev
	APPORTION=$(BIN)/apportion docs/images/make_convergence.sh
	$(BIN)/python -m docs.images.make_dashboard
	$(BIN)/python -m docs.images.make_garage
	$(BIN)/python -m docs.images.make_swarm

clean:
	rm -rf $(VENV) dist test-results .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name .git -prune -o -name __pycache__ -type d -prune -exec rm -rf {} +

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "Apportion needs Python 3.11 or newer, but $(PYTHON) is: $$($(PYTHON) -V 2>&1)"; \
	  echo "Name another like this: make $(MAKECMDGOALS) PYTHON=python3.12"; exit 1; } >&2
	@echo "Creating $(VENV)" >&2
	@# Debian and Ubuntu ship venv without ensurepip. There, the system's pip can stand in for it.
	@$(PYTHON) -m venv --clear $(VENV) >/dev/null 2>&1 || { \
	  $(PYTHON) -m venv --clear --without-pip $(VENV) && \
	  $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; } || { \
	  echo "Cannot create $(VENV). On Debian or Ubuntu: sudo apt install python3-venv"; exit 1; } >&2
	@touch $@

$(VENV)/.installed: $(VENV)/.created pyproject.toml constraints.txt
	@echo "Installing Apportion into $(VENV)" >&2
	@$(INSTALL) -e .
	@touch $@

$(VENV)/.installed-ui: $(VENV)/.created pyproject.toml constraints.txt
	@echo "Installing Apportion and its dashboard into $(VENV)" >&2
	@$(INSTALL) -e '.[ui]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: $(VENV)/.created pyproject.toml constraints.txt
	@echo "Installing Apportion and its test tools into $(VENV)" >&2
	@$(INSTALL) -e '.[dev]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-bench: $(VENV)/.created pyproject.toml constraints.txt
	@echo "Installing Apportion and the packages that it is measured against into $(VENV)" >&2
	@$(INSTALL) -e '.[bench]'
	@touch $@ $(VENV)/.installed
