# libFuzzer, with AddressSanitizer and UndefinedBehaviorSanitizer, on one target after another.
#   make fuzz FUZZ_SECONDS=600  the time for each target
#   make fuzz FUZZ=geo_view     some of the targets
#
# test/fuzz/FOLDER_TOPIC_fuzz.c is the target FOLDER_TOPIC, and links FOLDER and the floors under it. It starts
# from test/fuzz/seeds/TARGET/, and from what earlier runs kept in build/fuzz/corpus/TARGET/. An input that fails
# is saved in build/fuzz/failures/, and `build/fuzz/fuzzers/TARGET FILE` runs it again.

FUZZ_TARGETS := $(patsubst test/fuzz/%_fuzz.c,%,$(wildcard test/fuzz/*_fuzz.c))
FUZZ ?= $(FUZZ_TARGETS)
FUZZ_SECONDS ?= 30
FUZZ_BUILD := build/fuzz
FUZZ_UNKNOWN = $(filter-out $(FUZZ_TARGETS),$(FUZZ))

# clang 14 calls a variable unused if it is there only for its clean-up, as a locker is.
FUZZ_CFLAGS := -O1 -g -fno-omit-frame-pointer -fsanitize=fuzzer-no-link,address,undefined \
	-fno-sanitize-recover=all -Wno-unused-variable

# GLib's own allocator would hide overruns and leaks, and it only logs a misuse of its functions.
FUZZ_ENVIRONMENT := G_SLICE=always-malloc G_DEBUG=fatal-criticals UBSAN_OPTIONS=print_stacktrace=1

.PHONY: fuzz

fuzz:
	$(if $(FUZZ_UNKNOWN),$(error no fuzz target $(FUZZ_UNKNOWN); the targets are $(FUZZ_TARGETS)))
	@scripts/deps.sh build fuzz
	@$(MAKE) $(SUBMAKE_FLAGS) SANITIZE= BUILD=$(FUZZ_BUILD) CC=clang CFLAGS='$(FUZZ_CFLAGS)' \
		$(FUZZ:%=$(FUZZ_BUILD)/fuzzers/%)
	@$(FUZZ_ENVIRONMENT) test/fuzz/run.sh $(FUZZ_BUILD) $(FUZZ_SECONDS) $(FUZZ)

$(FUZZ_BUILD)/fuzzers/%: $(FUZZ_BUILD)/obj/test/fuzz/%_fuzz.o \
		$$(call libraries,$$(LINK_$$(firstword $$(subst _, ,$$*))))
	@mkdir -p $(@D)
	@echo "  LD  $@"
	@$(CC) $(CFLAGS) -fsanitize=fuzzer $(LDFLAGS) -o $@ $^ $(LIBS) -lcmocka
