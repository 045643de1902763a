# Building and testing for platforms other than Debian 12 on this processor. Warnings are errors in both.
#   make test-current TESTS='-k rename'  with conda-forge's current compiler and libraries; needs micromamba
#   make test-arm64                      cross-builds for arm64, and runs the unit tests under QEMU
#
# Each fetches its libraries once. Remove build/current or build/arm64 to have it fetch newer ones.

MICROMAMBA ?= micromamba
CURRENT := build/current
CURRENT_TOOLS := $(abspath $(CURRENT))/env/bin
ARM64 := build/arm64
ARM64_ROOT := $(abspath $(ARM64))/sysroot
ARM64_LIBS := $(ARM64_ROOT)/usr/lib/aarch64-linux-gnu
# Debian's installer would link one choice of BLAS and LAPACK, which GDAL needs, into the usual directory.
ARM64_LIBRARY_PATH := $(ARM64_LIBS):$(ARM64_LIBS)/blas:$(ARM64_LIBS)/lapack

.PHONY: test-current test-arm64

# The environment is not activated: its compiler records where the libraries are, and pytest stays Debian's.
test-current: $(CURRENT)/env.done
	@$(MAKE) --no-print-directory test BUILD=$(CURRENT) SANITIZE= WERROR=1 CC=$(CURRENT_TOOLS)/gcc \
		PKG_CONFIG=$(CURRENT_TOOLS)/pkgconf PROTOC='$(CURRENT_TOOLS)/protoc --plugin=$(CURRENT_TOOLS)/protoc-gen-c'

$(CURRENT)/env.done: scripts/libraries.txt
	@command -v $(MICROMAMBA) >/dev/null || { echo 'make test-current needs micromamba on the PATH.' >&2; exit 1; }
	@rm -rf $(@D)
	$(MICROMAMBA) create --quiet --yes --prefix $(abspath $(basename $@)) --override-channels --channel conda-forge \
		gcc pkgconf cmocka $(call library_names,3)
	@touch $@

test-arm64:
	@scripts/deps.sh build arm64
	@$(MAKE) $(SUBMAKE_FLAGS) -s $(ARM64)/sysroot.done
	@PKG_CONFIG_SYSROOT_DIR=$(ARM64_ROOT) PKG_CONFIG_LIBDIR=$(ARM64_LIBS)/pkgconfig:$(ARM64_ROOT)/usr/share/pkgconfig \
		$(MAKE) $(SUBMAKE_FLAGS) programs unit-tests BUILD=$(ARM64) SANITIZE= WERROR=1 AR=aarch64-linux-gnu-ar \
		CC='aarch64-linux-gnu-gcc --sysroot=$(ARM64_ROOT)' LDFLAGS=-Wl,-rpath-link,$(ARM64_LIBRARY_PATH)
	@$(call run_unit_tests,$(UNIT_TESTS:$(BUILD)/%=$(ARM64)/%),qemu-aarch64 -L $(ARM64_ROOT))

$(ARM64)/sysroot.done: scripts/libraries.txt scripts/sysroot.sh
	@rm -rf $(@D)
	@echo "  GET $(basename $@)"
	@scripts/sysroot.sh $(basename $@) arm64 libc6-dev libcmocka-dev $(call library_names,2)
	@touch $@
