# Installing, and Debian's packages. docs/install.md has what goes where.
#   make install PREFIX=/opt/atlasfs DESTDIR=stage
#   make deb                         the packages, in build/deb
#   make test-deb                    installs them in a clean Debian, uses them, and boots it; needs root
#   make test-install                the same for `make install`, without the boot

BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
DOCDIR ?= $(DATADIR)/doc/atlasfs
UNITDIR ?= $(PREFIX)/lib/systemd/system
MANDIR := $(DATADIR)/man/man1
COMPLETIONDIR := $(DATADIR)/bash-completion/completions

UNITS := $(notdir $(basename $(wildcard scripts/install/*.service.in)))
# The rest are started by atlas-site alone.
COMPLETED := $(filter-out atlas-organize% atlas-task,$(PROGRAMS))
DEBS := build/deb
CLEAN_ROOTS := build/roots

.PHONY: install uninstall deb test-deb test-install

install: programs
	install -D -m 755 -t $(DESTDIR)$(BINDIR) $(PROGRAMS:%=$(BUILD)/bin/%)
	install -D -m 644 -t $(DESTDIR)$(DATADIR)/atlasfs/proto $(PROTOS)
	install -D -m 644 -t $(DESTDIR)$(DATADIR)/atlasfs/scenarios $(wildcard sim/scenarios/*.conf)
	for file in README.md $$(find docs -type f); do install -D -m 644 $$file $(DESTDIR)$(DOCDIR)/$$file || exit; done
	for program in $(COMPLETED); do \
		install -D -m 644 scripts/install/completion.sh $(DESTDIR)$(COMPLETIONDIR)/$$program || exit; done
	install -d $(DESTDIR)$(UNITDIR) $(DESTDIR)$(MANDIR)
	umask 022; for unit in $(UNITS); do \
		sed 's|@BINDIR@|$(BINDIR)|' scripts/install/$$unit.in >$(DESTDIR)$(UNITDIR)/$$unit || exit; done
	umask 022; scripts/install/manual.sh $(DESTDIR)$(MANDIR) $(DOCDIR) $(PROGRAMS:%=$(BUILD)/bin/%)

uninstall:
	rm -f $(PROGRAMS:%=$(DESTDIR)$(BINDIR)/%) $(COMPLETED:%=$(DESTDIR)$(COMPLETIONDIR)/%)
	rm -f $(PROGRAMS:%=$(DESTDIR)$(MANDIR)/%.1) $(DESTDIR)$(MANDIR)/atlasctl-*.1 $(UNITS:%=$(DESTDIR)$(UNITDIR)/%)
	rm -rf $(DESTDIR)$(DATADIR)/atlasfs $(DESTDIR)$(DOCDIR)

deb:
	@scripts/deps.sh build deb
	@JOBS=$(JOBS) scripts/install/deb.sh $(DEBS)

test-deb: deb
	@scripts/deps.sh install
	@PYTHON='$(PYTHON)' test/install/run.sh $(CLEAN_ROOTS) packages $(DEBS)

test-install:
	@scripts/deps.sh install
	@PYTHON='$(PYTHON)' test/install/run.sh $(CLEAN_ROOTS) source
