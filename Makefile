PYTHON ?= python3
DEV := .venv/bin
export ORT_DISABLE_TELEMETRY := 1
# Container images set this, and each of the hundreds of processes that the tests start would compile bmsd again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench check-faults comparison demo docs models picture test test-slow test-vcan test-field test-arm test-fresh lint

demo: .venv-demo/installed
	.venv-demo/bin/bmsd demo

# Two test processes run at once, and idle BLAS threads spin on the other's core.
test test-slow: export OPENBLAS_NUM_THREADS := 1

test: .venv/installed
	$(DEV)/pytest -n 2 --dist loadfile

test-slow: .venv/installed
	$(DEV)/pytest -m slow $(TESTS)

test-vcan: .venv/installed
	tests/vcan/run

test-field: .venv/installed tests/deploy/grafana/node_modules
	$(DEV)/pytest -m "field and not vcan"
	tests/vcan/run -m field

test-arm: .venv/installed
	tests/arm/run

test-fresh:
	.ci/fresh

lint: .venv/installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

check-faults: .venv/installed
	for seed in 0 1 2; do for pair in lg_18650hg2:nmc calce_a123:lfp; do \
		$(DEV)/python ../shared/tools/check_faults.py ../shared/data/cells/$${pair%:*} --model $${pair#*:} \
			--seed $$seed --bmsd $(DEV)/bmsd || exit 1; \
	done; done

comparison: .venv/installed
	$(DEV)/python -m tests.comparison

docs: .venv/installed
	$(DEV)/python -m tests.docs.reference

picture: .venv/installed
	$(DEV)/python -m tests.picture docs/page.png

models: .venv/installed
	models/build

bench: .venv/bench
	PYTHONPATH=$< $(DEV)/python -m tests.benchmarks $(BENCH)

# The baseline's filter needs only numpy and scipy; its other dependencies would downgrade pandas.
.venv/bench: | .venv/installed
	$(DEV)/pip install --quiet --no-deps --target $@ autotwin-bselib==0.1.2

tests/deploy/grafana/node_modules: tests/deploy/grafana/package.json
	rm -rf $@
	cd $(@D) && npm install --ignore-scripts --legacy-peer-deps --no-audit --no-fund --no-package-lock
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(DEV)/pip install --quiet --editable ".[dev]"
	touch $@
