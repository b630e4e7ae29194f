# Each target installs what it needs, into .venv and .cache. ARGS goes to pytest, the demo or the benchmark.
PYTHON ?= python3
ARGS ?=
# Processes for pytest. Each takes whole files and starts at most one JVM for them. 0 runs in pytest's own.
WORKERS ?= 2

BIN := .venv/bin
UV := .cache/uv/bin/uv
AIRFLOW := .cache/airflow
SPARK35 := .cache/spark35
NEWEST := .cache/newest
JARS := .cache/jars
S3 := .cache/s3
PROJECT := --editable ".[spark,delta,formats,report,demo]"
PYTEST = python -m pytest --numprocesses $(WORKERS) --dist loadfile
# What runs again on other versions of Spark and pandas.
AGAIN := --no-skips -m "not once and not slow and not platform"
DESIGNS := --no-skips -m slow -k spark_gives tests/estimands
CORE := tests/tmle tests/estimands tests/learners tests/job/test_flights.py tests/job/test_precision.py tests/end_to_end \
	tests/engines/embedded tests/engines/sql tests/promises/test_interface.py tests/promises/test_results_tables.py
STORES := tests/results/storage/test_catalog_outputs.py \
	tests/results/storage/test_effects.py::test_batches_replace_earlier_effects_whatever_their_id \
	tests/results/storage/test_results.py::test_a_rerun_replaces_only_its_own_rows_whatever_its_id \
	"tests/engines/spark/reading/test_opening.py::test_partitions_keep_their_accents_zeros_and_gaps[csv]"
INSTALLS := $(addprefix tests/platforms/,test_install.py test_versions.py test_remote_job.py)
SERVICES = SURVTMLE_TEST_DELTA_JARS="$$(printf '%s,' "$(CURDIR)"/$(JARS)/*.jar | sed 's/,$$//')" \
	SURVTMLE_TEST_CHROMIUM="$$(sh scripts/require.sh chromium)" $(BIN)/python -m pytest --no-skips -m platform

.PHONY: help demo test test-slow lint test-platforms test-services test-installs test-connect test-spark35 \
	test-newest benchmark install install-platforms clean java

help:
	@echo "make demo            estimate an effect on the New York flights of 2013, in local Spark"
	@echo "make test            the quick tests, which need only PyPI and Java"
	@echo "make test-slow       the long simulations, and the comparison of expressions with Spark"
	@echo "make lint            ruff, mypy and the layers of imports"
	@echo "make test-platforms  all five below; needs Maven Central, conda-forge and the system's packages too"
	@echo "  test-services      a cluster, Delta, S3, Airflow, Databricks, Docker, a browser"
	@echo "  test-installs      fresh installs, two versions of Spark side by side, a remote job"
	@echo "  test-connect       the Spark tests on Spark Connect, restricted like Databricks serverless"
	@echo "  test-spark35       the core and end-to-end tests on the oldest supported versions (Databricks 15.4 LTS)"
	@echo "  test-newest        the same on the newest versions that pip would install"
	@echo "make benchmark       the measurements behind the figures in docs/"
	@echo "make clean           remove the environments"

demo: install
	$(BIN)/survtmle demo $(ARGS)

test: install
	$(BIN)/$(PYTEST) -m "not slow and not platform" $(ARGS)

test-slow: install
	$(BIN)/$(PYTEST) -m "slow and not platform" $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-platforms: test-services test-installs test-connect test-spark35 test-newest

test-services: install-platforms
	$(SERVICES) $(addprefix --ignore ,$(INSTALLS)) $(ARGS)

test-installs: install-platforms
	$(SERVICES) $(INSTALLS) $(ARGS)

test-connect: install
	$(BIN)/$(PYTEST) --connect $(AGAIN) tests/engines/spark/test_*.py tests/end_to_end $(ARGS)
	$(BIN)/$(PYTEST) --connect $(DESIGNS) $(ARGS)

test-spark35: java $(SPARK35)/installed
	$(SPARK35)/bin/$(PYTEST) $(AGAIN) $(CORE) $(STORES) $(ARGS)
	$(SPARK35)/bin/$(PYTEST) $(DESIGNS) $(ARGS)

test-newest: java $(NEWEST)/installed
	$(NEWEST)/bin/$(PYTEST) $(AGAIN) $(CORE) $(ARGS)

benchmark: install .venv/installed-benchmark
	$(BIN)/python -m benchmarks.run $(ARGS)

clean:
	rm -rf .venv .cache

install: java .venv/installed

install-platforms: install .venv/installed-platforms $(JARS)/installed $(AIRFLOW)/installed $(SPARK35)/installed \
	$(NEWEST)/installed $(S3)/installed
	@sh scripts/require.sh chromium >/dev/null

java:
	@sh scripts/require.sh java >/dev/null

$(UV):
	@PYTHON="$(PYTHON)" sh scripts/require.sh python >/dev/null
	$(PYTHON) -m venv .cache/uv
	.cache/uv/bin/python -m pip install --quiet uv

# $(call environment,FOLDER,WHAT TO INSTALL)
define environment
	$(UV) venv --quiet --allow-existing --python .cache/uv/bin/python $(1)
	$(UV) pip install --quiet --compile-bytecode --python $(1) $(2)
	@touch $@
endef

.venv/installed: pyproject.toml | $(UV)
	$(call environment,.venv,$(PROJECT) --group dev)
	@sh scripts/require.sh openmp >/dev/null

.venv/installed-%: .venv/installed
	$(UV) pip install --quiet --python .venv --group dev --group $*
	@touch $@

$(SPARK35)/installed: pyproject.toml | $(UV)
	$(call environment,$(SPARK35),$(PROJECT) --group spark35)

# Nothing is pinned. To see what has been released since, remove the folder.
$(NEWEST)/installed: pyproject.toml | $(UV)
	$(call environment,$(NEWEST),--upgrade $(PROJECT) --group test)

$(AIRFLOW)/installed: pyproject.toml | $(UV)
	$(call environment,$(AIRFLOW),--group airflow)

$(JARS)/installed: tests/platforms/delta-pom.xml | java
	@sh scripts/require.sh mvn >/dev/null
	rm -rf $(JARS)
	mvn --batch-mode --quiet --file $< dependency:copy-dependencies \
		-DincludeScope=runtime -DoutputDirectory="$(CURDIR)/$(JARS)"
	@touch $@

$(S3)/installed: tests/platforms/s3-pom.xml | java
	@sh scripts/require.sh mvn >/dev/null
	@sh scripts/require.sh micromamba >/dev/null
	rm -rf $(S3)
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(S3)" --channel conda-forge seaweedfs=4.18
	mvn --batch-mode --quiet --file $< dependency:copy-dependencies \
		-DincludeScope=runtime -DoutputDirectory="$(CURDIR)/$(S3)/jars"
	@touch $@
