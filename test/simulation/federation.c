#include "test/simulation/federation.h"

#include "base/error.h"
#include "mdm/catalog/catalog.h"
#include "proto/manager.pb-c.h"
#include "test/simulation/disk.h"
#include "test/simulation/network.h"
#include "test/simulation/run.h"
#include "test/simulation/station.h"
#include "test/simulation/workload.h"

#define FEDERATION "simulated"
/* As the manual has it. */
#define PROMISED_LEASE_US (10 * SECOND_US)
#define MAX_FAULT_US (25 * SECOND_US)
/* After the last fault, whatever it held up has arrived or been given up within this. */
#define CALM_US (12 * SECOND_US)

enum {
    MAX_FAULTS = 12,
    MAX_FLAPS = 12,
    MAX_THREADS = 2
};

/* mdm/main.c's main(), under the name that scripts/simulation.mk gives it. */
int manager_main(int argc, char **argv);

/* A machine runs one program, and starts it again when it has died. */
typedef struct {
    char *name;
    GThreadFunc program;
    Process *process;
    int64_t started_us;
    int64_t downtime_us; /* before the next start */

    /* Of a client. */
    unsigned number;
    Credentials credentials;
    ClientOptions options;
    int64_t renewed_us;
    Client *client;
    User *user; /* once its threads have ended their work */
} Machine;

static Machine manager, clients[MAX_CLIENTS];
static unsigned client_count;

static Credentials credentials_for(Role role, char *name)
{
    char *none = (char *)"none";
    return (Credentials){.federation = (char *)FEDERATION,
                         .manager = (char *)"manager:1",
                         .role = role,
                         .name = name,
                         .authority_pem = none,
                         .certificate_pem = none,
                         .key_pem = none};
}

/* Call before anything that ends a silence. A manager counts from its own start at the earliest. */
static void look_for_lapse(const Machine *client)
{
    int64_t lapse_us = MAX(client->renewed_us, manager.started_us) + PROMISED_LEASE_US;
    if (manager.process->dead || lapse_us > scheduler_now_us())
        return;
    run_trace("the leases of %s may have lapsed at %.6f", client->name, (double)lapse_us / SECOND_US);
    history_note_lapse(client->number, lapse_us);
}

static void note_renewal(const char *machine, int64_t received_us)
{
    for (Machine *client = clients; client < clients + client_count; client++) {
        if (g_str_equal(client->name, machine)) {
            look_for_lapse(client);
            client->renewed_us = MAX(client->renewed_us, received_us);
        }
    }
}

static void crash(Machine *machine, bool power_cut, int64_t downtime_us)
{
    Process *process = machine->process;
    if (process->dead)
        return;
    run_trace("%s %s", machine->name, power_cut ? "loses power" : "dies");
    machine->downtime_us = downtime_us;
    network_disconnect(process, power_cut);
    disk_release_catalog(process);
    if (machine == &manager) {
        for (unsigned i = 0; i < client_count; i++)
            look_for_lapse(&clients[i]);
        if (power_cut && disk_cut_catalog(CATALOG_PATH))
            history_note_lost_commits();
    } else {
        history_note_crash(machine->number, power_cut);
        if (power_cut)
            (machine->options.home ? station_cut_power : disk_cut_journal)(machine->options.cache_directory);
    }
    scheduler_wake(process);
    scheduler_kill(process);
}

static void *run_manager(void *context)
{
    (void)context;
    char **argv = g_strsplit("atlas-mdm --federation manager --catalog " CATALOG_PATH, " ", -1);
    run_fail("the manager has ended with the status %d", manager_main((int)g_strv_length(argv), argv));
}

static void *run_client(void *context)
{
    Machine *machine = context;
    g_autoptr(GError) error = NULL;
    machine->user = NULL;
    Client *client = client_start(&machine->credentials, &machine->options, &error);
    if (!client && !rpc_unanswered(error))
        run_fail("the client does not start: %s", error->message);
    if (!client || (machine->options.home && !station_mount(client)))
        crash(machine, false, choose_us(100 * MILLISECOND_US, 2 * SECOND_US));
    run_trace("has mounted");
    machine->client = client;
    User *user = workload_new_user(client, machine->number);
    Thread *threads[MAX_THREADS];
    unsigned count = 1 + choose(MAX_THREADS);
    for (unsigned i = 0; i < count; i++)
        threads[i] = scheduler_spawn(machine->process, workload_run, user);
    for (unsigned i = 0; i < count; i++)
        scheduler_join(threads[i]);
    machine->user = user;
    return NULL;
}

static void start_program(Machine *machine)
{
    run_trace("%s starts", machine->name);
    machine->process = scheduler_new_process(machine->name);
    machine->started_us = scheduler_now_us();
    scheduler_spawn(machine->process, machine->program, machine);
}

static void *supervise(void *context)
{
    for (Machine *machine = context;; start_program(machine)) {
        while (!machine->process->dead)
            scheduler_wait(machine->process, NEVER);
        scheduler_sleep(machine->downtime_us);
    }
    return NULL;
}

static void boot(Machine *machine)
{
    start_program(machine);
    scheduler_spawn(scheduler_process(), supervise, machine);
}

static void boot_manager(void)
{
    g_autoptr(GError) error = NULL;
    manager = (Machine){.name = g_strdup("manager"), .program = run_manager};
    Credentials credentials = credentials_for(ROLE_MANAGER, manager.name);
    g_autofree char *path = credentials_path(manager.name, ROLE_MANAGER, NULL);
    g_autofree char *keys = g_path_get_dirname(path);
    g_mkdir_with_parents(keys, 0700);
    Catalog *catalog = credentials_save(&credentials, path, &error)
                           ? catalog_open(CATALOG_PATH, true, FEDERATION, &error)
                           : NULL;
    if (!catalog)
        run_fail("make the federation: %s", error->message);
    disk_release_catalog(scheduler_process());
    boot(&manager);
}

static void boot_client(unsigned number, const char *home)
{
    Machine *client = &clients[number];
    char *name = g_strdup_printf("client%u", number);
    *client = (Machine){.name = name,
                        .program = run_client,
                        .number = number,
                        .credentials = credentials_for(ROLE_CLIENT, name),
                        .options = client_default_options(),
                        .renewed_us = scheduler_now_us()};
    g_mkdir_with_parents(name, 0700);
    ClientOptions *options = &client->options;
    options->cache_directory = name;
    options->home = home;
    options->site_paths = g_hash_table_new(g_str_hash, g_str_equal);
    options->mount_point = name;
    options->cache_items = CHOOSE_FROM(size_t, 8, options->cache_items, options->cache_items);
    options->batch_size = CHOOSE_FROM(unsigned, 2, options->batch_size, options->batch_size);
    options->batch_us = CHOOSE_FROM(int64_t, options->batch_us, SECOND_US);
    options->manager_timeout_us = CHOOSE_FROM(int64_t, 12 * SECOND_US, options->manager_timeout_us);
    boot(client);
}

static void *flap(void *context)
{
    const Machine *client = context;
    for (unsigned left = 2 + choose(MAX_FLAPS - 1); left; left--) {
        int64_t down_us = choose_us(50 * MILLISECOND_US, MAX_FAULT_US / MAX_FLAPS / 2);
        network_partition(client->name, TO_MANAGER | FROM_MANAGER, scheduler_now_us() + down_us);
        scheduler_sleep(down_us + choose_us(10 * MILLISECOND_US, MAX_FAULT_US / MAX_FLAPS / 2));
    }
    return NULL;
}

/* The station starts again with no manager, and works for a while. Returns when it can reach one. */
static int64_t strand(Machine *station)
{
    int64_t end_us = scheduler_now_us() + MAX_FAULT_US;
    run_trace("%s is cut off until %.6f", station->name, (double)end_us / SECOND_US);
    network_partition(station->name, TO_MANAGER | FROM_MANAGER, end_us);
    if (chance(30))
        crash(&manager, chance(50), MAX_FAULT_US);
    crash(station, chance(70), choose_us(10 * MILLISECOND_US, SECOND_US));
    return end_us;
}

/* Returns when it will be over. */
static int64_t strike(Machine *client)
{
    if (client->options.home && chance(30))
        return strand(client);
    if (chance(client->options.home ? 20 : 5)) {
        run_trace("the link of %s starts to flap", client->name);
        scheduler_spawn(scheduler_process(), flap, client);
        return scheduler_now_us() + MAX_FAULT_US;
    }
    Machine *victim = chance(40) ? &manager : client;
    int64_t length_us = choose_us(chance(25) ? 8 * SECOND_US : 10 * MILLISECOND_US, MAX_FAULT_US);
    int64_t end_us = scheduler_now_us() + length_us;
    unsigned kind = choose(100);
    if (kind < 55) {
        crash(victim, chance(50), length_us);
    } else if (kind < 70) {
        run_trace("%s is paused until %.6f", victim->name, (double)end_us / SECOND_US);
        victim->process->paused_until_us = MAX(victim->process->paused_until_us, end_us);
        victim->process->stalled_us += length_us;
    } else {
        unsigned directions = 1 + choose(TO_MANAGER | FROM_MANAGER);
        run_trace("%s cannot%s%s until %.6f", client->name, directions & TO_MANAGER ? " send" : "",
                  directions & FROM_MANAGER ? " receive" : "", (double)end_us / SECOND_US);
        network_partition(client->name, directions, end_us);
    }
    return end_us;
}

/* Faults overlap, and most come just after a change has been called, when there is most to lose. */
static void inject_faults(void)
{
    network_set_loss(CHOOSE_FROM(double, 0, 0, 0.5, 3));
    int64_t end_us = scheduler_now_us() + 10 * SECOND_US;
    for (unsigned left = choose(MAX_FAULTS + 1); left; left--) {
        scheduler_sleep(choose_us(chance(25) ? MILLISECOND_US : SECOND_US, 6 * SECOND_US));
        unsigned changer = 0;
        for (unsigned changes = 1 + choose(8); changes; changes--)
            changer = workload_await_change();
        scheduler_sleep(choose_us(10, 100 * MILLISECOND_US));
        int64_t over_us = strike(&clients[chance(75) ? changer : choose(client_count)]);
        end_us = MAX(end_us, over_us);
    }
    scheduler_wait(NULL, end_us + 3 * SECOND_US);
    network_set_loss(0);
    run_trace("the faults are over");
}

/* Runs `work` for the client in its own process, where any thread that it starts belongs. */
static void *run_in(Machine *client, GThreadFunc work)
{
    return scheduler_join(scheduler_spawn(client->process, work, client->user));
}

static void *sync_user(void *user)
{
    workload_sync(user);
    return NULL;
}

static void *await_sent(void *user)
{
    (void)user;
    station_await_sent(clients[STATION].client);
    return NULL;
}

static void *read_all(void *user)
{
    return workload_read_all(user);
}

/* Even where changes have conflicted, no cache may differ from the catalog in the end. */
static void compare_views(char **seen, const char *stored)
{
    g_auto(GStrv) expected = g_strsplit(stored, "\n", -1);
    for (unsigned i = 0; i < client_count; i++) {
        g_auto(GStrv) lines = g_strsplit(seen[i], "\n", -1);
        for (unsigned at = 0; lines[at] && *lines[at] && expected[at]; at++)
            if (!g_str_equal(lines[at], expected[at]))
                run_fail("%s sees '%s', but the manager has '%s'", clients[i].name, lines[at], expected[at]);
    }
}

/* Sets the bool `context` if the station's site is reported to have no agent, which is no news. */
static bool take_progress(const void *message, void *context, GError **error)
{
    const Atlas__Progress *progress = message;
    for (size_t i = 0; i < progress->n_failures; i++)
        if (!g_str_has_prefix(progress->failures[i], "site " STATION_SITE " is "))
            return fail(error, EBADMSG, "%s", progress->failures[i]);
    *(bool *)context |= progress->n_failures > 0;
    return true;
}

static void check_catalog(const Credentials *admin, bool conflicts)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    g_autoptr(RpcChannel) channel = client_connect(admin, &error);
    bool lacks_agent = false;
    if (channel)
        rpc_call_streaming(channel, "Fsck", MESSAGE_NEW(arena, fsck_request), take_progress, &lacks_agent,
                           &error);
    if (lacks_agent && error && g_str_has_prefix(error->message, "1 problem found"))
        g_clear_error(&error);
    const Atlas__FederationStatus *status =
        error ? NULL : rpc_call(channel, "Status", MESSAGE_NEW(arena, empty), RPC_NO_TIMEOUT, arena, &error);
    if (!status)
        run_fail("fsck: %s", error->message);
    if (status->n_incidents && !conflicts)
        run_fail("no changes can have conflicted, but the manager reports: %s", status->incidents[0]->text);
}

void *federation_run(void *context)
{
    static Credentials credentials, site;
    static ClientOptions options;
    Verdict *verdict = context;
    history_start();
    network_start(note_renewal);
    boot_manager();
    credentials = credentials_for(ROLE_ADMIN, (char *)"admin");
    options = client_default_options();
    while (!client_connect(&credentials, NULL))
        scheduler_sleep(100 * MILLISECOND_US);
    g_autoptr(GError) error = NULL;
    Client *admin = client_start(&credentials, &options, &error);
    if (!admin)
        run_fail("the admin's client does not start: %s", error->message);
    unsigned count = 2 + choose(MAX_CLIENTS - 1);
    const char *home = chance(50) ? STATION_SITE : NULL;
    site = credentials_for(ROLE_SITE, (char *)STATION_SITE);
    if (home)
        station_add_site(&site);
    workload_start(admin, count, home);
    for (; client_count < count; client_count++)
        boot_client(client_count, client_count == STATION ? home : NULL);

    inject_faults();
    workload_stop();
    scheduler_sleep(CALM_US);
    for (Machine *client = clients; client < clients + client_count; client++) {
        while (!client->user || client->process->dead)
            scheduler_sleep(SECOND_US);
        run_in(client, sync_user);
        if (client->options.home)
            run_in(client, await_sent);
    }
    char *seen[MAX_CLIENTS] = {0};
    for (unsigned i = 0; i < client_count; i++)
        seen[i] = run_in(&clients[i], read_all);
    const char *stored = workload_read_all(workload_new_user(admin, ADMIN));
    *verdict = workload_check();
    compare_views(seen, stored);
    check_catalog(&credentials, verdict->conflicts);
    return NULL;
}
