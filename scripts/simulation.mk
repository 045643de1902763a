# The seeded simulation of a manager and its clients: see test/simulation/main.c.
#   make simulate SEED=5000 SEEDS=200       the first seed, and how many to run
#   make simulate SEED=7 SEEDS=1 TRACE=1    print all that happens
#   make simulate SANITIZE=1                the same, under AddressSanitizer and UndefinedBehaviorSanitizer

SEEDS ?= 1000
SIMULATION := $(BUILD)/test/simulation
SIMULATION_SOURCES := $(wildcard test/simulation/*.c)
SIMULATION_WRAPPED = $(shell awk -F', *' '/^WRAP/ {print $$2}' $(SIMULATION_SOURCES))

.PHONY: simulate test-simulation

simulate:
	@scripts/deps.sh build
	@$(MAKE) $(SUBMAKE_FLAGS) $(SIMULATION)
	@$(SIMULATION) --seed $(SEED) --seeds $(SEEDS) $(if $(TRACE),--trace)

# A part of `make test`: some seeds, and that a seed gives the same trace twice. The simulation has one real
# thread, so ThreadSanitizer has nothing to see in it.
ifeq ($(SANITIZE),thread)
test-simulation:
else
unit-tests: $(SIMULATION)
test-simulation: $(SIMULATION)
	$(SIMULATION) --seeds $(if $(SANITIZE),10,40)
	@for run in 1 2; do $(SIMULATION) --seed 41 --seeds 3 --trace >$(SIMULATION).trace$$run || exit; done
	cmp $(SIMULATION).trace1 $(SIMULATION).trace2
endif

# The simulation defines the functions of proto/rpc.h, so those in the library are not linked.
$(SIMULATION): private override LDFLAGS += $(SIMULATION_WRAPPED:%=-Wl,--wrap=%)
$(SIMULATION): $(SIMULATION_SOURCES:%.c=$(BUILD)/obj/%.o) $(BUILD)/obj/test/simulation/manager_main.o \
		$(call libraries,$(LINK_station))
	$(link)

$(BUILD)/obj/test/simulation/manager_main.o: mdm/main.c | $(GENERATED)
	@mkdir -p $(@D)
	@echo "  CC  $< (simulation)"
	@$(CC) $(COMPILE_FLAGS) -Dmain=manager_main $(CFLAGS) -MD -MP -c -o $@ $<
