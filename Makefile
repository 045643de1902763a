# `make` builds every program into build/bin. docs/development.md lists the other targets.
#   SANITIZE=1       build into build/sanitize with AddressSanitizer and UndefinedBehaviorSanitizer
#   SANITIZE=thread  build into build/thread with ThreadSanitizer
#   WERROR=1         make warnings errors

VERSION := 0.2.0
PREFIX ?= /usr/local
CFLAGS ?= -O2 -g
PYTHON ?= /usr/bin/python3
JOBS ?= $(shell nproc)
PKG_CONFIG ?= pkg-config
# Newer releases of protobuf-c are only a plugin of protoc.
PROTOC ?= $(if $(shell command -v protoc-c),protoc-c,protoc)

ifeq ($(SANITIZE),thread)
BUILD := build/thread
override CFLAGS += -O1 -fsanitize=thread -fno-omit-frame-pointer
# The sanitizer cannot see into GLib, so test/thread_hooks.c tells it what these calls mean.
HOOKS := $(BUILD)/obj/test/thread_hooks.o
WRAPPED := $(shell awk -F', *' '/^HOOK/ {print $$2}' test/thread_hooks.c)
override LDFLAGS += $(HOOKS) $(WRAPPED:%=-Wl,--wrap=%)
else ifdef SANITIZE
BUILD := build/sanitize
override CFLAGS += -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
else
BUILD := build
endif

# Column N of the table of libraries.
library_names = $(shell awk '/^[a-z]/ {print $$$(1)}' scripts/libraries.txt)
PACKAGES := $(call library_names,1)
# pkg-config is slow, so each of these asks it on first use and keeps the answer. gRPC's C interface needs no flags.
PACKAGE_CFLAGS = $(eval PACKAGE_CFLAGS := $$(shell $(PKG_CONFIG) --cflags $(filter-out grpc,$(PACKAGES))))$(PACKAGE_CFLAGS)
PACKAGE_LIBS = $(eval PACKAGE_LIBS := $$(shell $(PKG_CONFIG) --libs $(PACKAGES)))$(PACKAGE_LIBS)
WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes \
	$(if $(WERROR),-Werror)
COMPILE_FLAGS = -std=c11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=312 \
	-DATLAS_VERSION='"$(VERSION)"' -I. -isystem $(BUILD)/gen $(CPPFLAGS) \
	$(patsubst -I%,-isystem %,$(PACKAGE_CFLAGS))
LIBS = -Wl,--as-needed $(PACKAGE_LIBS) -lm -pthread

PROTOS := $(wildcard proto/*.proto)
GENERATED := $(PROTOS:%.proto=$(BUILD)/gen/%.pb-c.c)
PROGRAMS := atlasfs atlas-mdm atlas-site atlas-organize atlas-organize-grid atlas-organize-raster atlas-task \
	atlas-sim atlas-gateway atlasctl
UNIT_TESTS := $(patsubst test/unit/%.c,$(BUILD)/test/%,$(wildcard test/unit/*_test.c))

objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(filter-out %main.c,$(wildcard $(1)/*.c $(1)/*/*.c)))
libraries = $(patsubst %,$(BUILD)/lib/%.a,$(1))

# What each folder links, from its own floor down.
LINK_base := base
LINK_geo := geo base
LINK_placement := placement geo base
LINK_rmm := rmm proto geo base
LINK_sim := sim rmm proto $(LINK_placement)
LINK_proto := proto geo base
LINK_dcm := dcm proto placement geo base
LINK_mdm := mdm dcm proto placement geo base
LINK_site := site rmm $(LINK_dcm)
LINK_client := client $(LINK_dcm)
LINK_station := station client $(LINK_mdm)
LINK_fuse := fuse $(LINK_station)
LINK_gateway := gateway $(LINK_client)

.PHONY: all programs fault-programs unit-tests generated clean demo test check bench lint format compile-flags
.SECONDARY:
.SECONDEXPANSION:
.DELETE_ON_ERROR:

all: programs
programs: $(PROGRAMS:%=$(BUILD)/bin/%)
unit-tests: $(UNIT_TESTS)
generated: $(GENERATED)

MAIN_atlasfs := fuse/main $(LINK_fuse)
MAIN_atlasctl := cli/main cli $(LINK_client)
MAIN_atlas-gateway := gateway/main $(LINK_gateway)
MAIN_atlas-mdm := mdm/main $(LINK_mdm)
MAIN_atlas-site := site/main $(LINK_site)
MAIN_atlas-task := site/task_main $(LINK_geo)
MAIN_atlas-sim := sim/main $(LINK_sim)
MAIN_atlas-organize := site/organize_main $(LINK_site)
MAIN_atlas-organize-grid := site/grid_main $(LINK_site)
MAIN_atlas-organize-raster := site/raster_main $(LINK_site)
folders = $(wordlist 2,99,$(MAIN_$(1)))
parts = $(BUILD)/obj/$(firstword $(MAIN_$(1))).o $(call libraries,$(call folders,$(1)))

define link
@mkdir -p $(@D)
@echo "  LD  $@"
@$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBS)
endef

$(BUILD)/bin/%: $$(call parts,$$*) | $(HOOKS)
	$(link)

# The same programs with the fault points of base/fault.h, for tests. Only files that have one are built again.
FAULTY := $(shell grep -l '"base/fault.h"' */*.c */*/*.c)
faulty = $(patsubst %.c,$(BUILD)/faults/obj/%.o,$(filter $(addsuffix /%,$(call folders,$(1))),$(FAULTY)))
fault-programs: $(PROGRAMS:%=$(BUILD)/faults/bin/%)

$(BUILD)/faults/bin/%: $$(call faulty,$$*) $$(call parts,$$*) | $(HOOKS)
	$(link)

$(BUILD)/faults/obj/%.o: %.c | $(GENERATED)
	@mkdir -p $(@D)
	@echo "  CC  $< (faults)"
	@$(CC) $(COMPILE_FLAGS) -DATLAS_FAULTS $(WARNINGS) $(CFLAGS) -MD -MP -c -o $@ $<

# test/unit/FOLDER_TOPIC_test.c links FOLDER and the floors under it.
$(BUILD)/test/%: $(BUILD)/obj/test/unit/%.o $$(call libraries,$$(LINK_$$(firstword $$(subst _, ,$$*)))) | $(HOOKS)
	$(link) -lcmocka

$(BUILD)/lib/proto.a: $(GENERATED:.c=.o)
$(BUILD)/lib/%.a: $$(call objects,$$*)
	@mkdir -p $(@D)
	@rm -f $@
	@$(AR) rcs $@ $^

$(BUILD)/obj/%.o: %.c | $(GENERATED)
	@mkdir -p $(@D)
	@echo "  CC  $<"
	@$(CC) $(COMPILE_FLAGS) $(WARNINGS) $(CFLAGS) -MD -MP -c -o $@ $<

# cmocka 2 deprecates assertions whose replacements Debian 12's cmocka lacks.
$(BUILD)/obj/test/%.o: WARNINGS += -Wno-deprecated-declarations

$(BUILD)/obj/gateway/console/assets.o: $(wildcard gateway/console/page/*)

$(BUILD)/gen/%.o: $(BUILD)/gen/%.c | $(GENERATED)
	@$(CC) $(COMPILE_FLAGS) $(CFLAGS) -I$(BUILD)/gen/proto -c -o $@ $<

$(BUILD)/gen/proto/%.pb-c.c: proto/%.proto $(PROTOS)
	@mkdir -p $(@D)
	@echo "  PB  $<"
	@$(PROTOC) -Iproto --c_out=$(@D) $<

clean:
	rm -rf build

compile-flags:
	@printf '%s\n' $(COMPILE_FLAGS) -DATLAS_FAULTS

include scripts/tasks.mk scripts/install.mk
-include $(wildcard $(BUILD)/obj/*/*.d $(BUILD)/obj/*/*/*.d $(BUILD)/faults/obj/*/*.d $(BUILD)/faults/obj/*/*/*.d)
