# atlas-gateway with the real clients, from PyPI and Maven Central. They take about 1 GB in build/interop/.
#   make test-interop TESTS='-k spark'  arguments for pytest

INTEROP := build/interop
INTEROP_JAVA := $(wildcard test/interop/*.java scripts/bench/*.java)

.PHONY: interop-clients test-interop

test-interop:
	@scripts/deps.sh build test interop
	@$(MAKE) $(SUBMAKE_FLAGS) programs interop-clients
	$(WITH_PROGRAMS) $(INTEROP)/python/bin/python -m pytest -o 'python_files=*_interop.py' test/interop $(TESTS)

interop-clients: $(INTEROP)/python.done $(INTEROP)/classes.done

# pytest is Debian's.
$(INTEROP)/python.done: test/interop/requirements.txt
	$(PYTHON) -m venv --system-site-packages $(basename $@)
	$(basename $@)/bin/pip install --quiet --disable-pip-version-check -r $<
	@touch $@

$(INTEROP)/jars.done: test/interop/pom.xml
	@rm -rf $(basename $@)
	mvn --quiet --batch-mode -f $< dependency:copy-dependencies -DoutputDirectory='$(abspath $(basename $@))'
	@touch $@

$(INTEROP)/classes.done: $(INTEROP_JAVA) $(INTEROP)/jars.done
	javac -proc:none -cp '$(INTEROP)/jars/*' -d $(basename $@) $(INTEROP_JAVA)
	@touch $@
