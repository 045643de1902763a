# Tasks that install what they lack, build, and then run something.
#   make test TESTS='-k rename'      arguments for pytest
#   make test-all                    every test on every data path and with every seed, and a long simulation
#   make test-nfs TESTS='-k squash'  the same, in an emulated guest with the sites on kernel NFS
#   make chaos FAULTS=200 SEED=7     a shorter or another run of faults under load
#   make demo DATA=readings.csv      a CSV file to use in place of generated readings
#   make bench BENCH='--rounds 5'    arguments for the benchmarks; --help lists them
#   make fixture                     writes this release's federation in test/fixtures; needs root

RUFF_VERSION := 0.17.5
RUFF := build/ruff-$(RUFF_VERSION)/bin/ruff
DUCKDB_VERSION := 2.0.1
DUCKDB := build/duckdb/$(DUCKDB_VERSION)
TEST_WORKERS ?= 5
TEST_DEPTH := --quick
NFS_GUEST := build/nfs

# The build runs in a second make, because the first may have started before pkg-config was installed.
SUBMAKE_FLAGS = --no-print-directory -j$(JOBS)
WITH_PROGRAMS = ATLAS_BIN='$(abspath $(BUILD)/bin)'
# The programs, and what to run each under.
run_unit_tests = for program in $(1); do echo "$$program"; $(2) "$$program" || exit; done

.PHONY: chaos deps fixture test-all test-nfs test-postgres

deps:
	@scripts/deps.sh build

demo:
	@scripts/deps.sh build demo
	@$(MAKE) $(SUBMAKE_FLAGS) programs
	@$(WITH_PROGRAMS) PYTHON='$(PYTHON)' scripts/demo.sh $(if $(DATA),"$(DATA)")

test:
	@scripts/deps.sh build test
	@$(MAKE) $(SUBMAKE_FLAGS) programs fault-programs unit-tests
	@$(call run_unit_tests,$(UNIT_TESTS))
	@$(MAKE) $(SUBMAKE_FLAGS) test-simulation
	$(WITH_PROGRAMS) $(PYTHON) -m pytest -n $(TEST_WORKERS) --dist loadgroup $(TEST_DEPTH) $(TESTS)

check: test

test-all:
	@$(MAKE) --no-print-directory test TEST_DEPTH=
	@$(MAKE) --no-print-directory simulate

test-postgres: override TESTS += --postgres
test-postgres: test

fixture:
	@scripts/deps.sh build test
	@$(MAKE) $(SUBMAKE_FLAGS) programs
	@$(WITH_PROGRAMS) $(PYTHON) test/write_fixture.py

FAULTS ?= 1000
SEED ?= 1

chaos:
	@scripts/deps.sh build test
	@$(MAKE) $(SUBMAKE_FLAGS) programs fault-programs
	$(WITH_PROGRAMS) $(PYTHON) -m pytest -s test/test_chaos.py --faults $(FAULTS) --seed $(SEED) $(TESTS)

test-nfs:
	@scripts/deps.sh build test nfs
	@$(MAKE) $(SUBMAKE_FLAGS) programs $(NFS_GUEST)/initramfs
	@$(WITH_PROGRAMS) PYTHON='$(PYTHON)' scripts/nfs/run.sh $(NFS_GUEST) $(TESTS)

$(NFS_GUEST)/initramfs: scripts/nfs/image.sh scripts/nfs/init.sh
	@scripts/nfs/image.sh $(@D)

bench:
	@scripts/deps.sh build bench interop
	@$(MAKE) $(SUBMAKE_FLAGS) programs
	@$(MAKE) $(SUBMAKE_FLAGS) -s $(DUCKDB) || echo 'DuckDB could not be installed from PyPI, and is left out.'
	@$(MAKE) $(SUBMAKE_FLAGS) -s interop-clients || echo 'Hadoop and Spark could not be installed, and are left out.'
	@$(WITH_PROGRAMS) $(PYTHON) scripts/bench/main.py $(BENCH)

# Debian 12 has no DuckDB.
$(DUCKDB):
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check duckdb==$(DUCKDB_VERSION)
	@touch $@

lint: $(RUFF)
	@scripts/deps.sh build lint
	@$(MAKE) $(SUBMAKE_FLAGS) generated
	@$(MAKE) --no-print-directory -s compile-flags >$(BUILD)/compile-flags
	@RUFF=$(RUFF) JOBS=$(JOBS) scripts/lint.sh check $(BUILD)/compile-flags

format: $(RUFF)
	@scripts/deps.sh lint
	@RUFF=$(RUFF) scripts/lint.sh format

# Debian 12 has no ruff.
$(RUFF):
	@scripts/deps.sh lint
	$(PYTHON) -m venv build/ruff-$(RUFF_VERSION)
	$(@D)/pip install --quiet --disable-pip-version-check ruff==$(RUFF_VERSION)

include scripts/fuzz.mk scripts/interop.mk scripts/platforms.mk scripts/simulation.mk
