/* A seeded simulation of a manager and several clients, with restarts, power cuts, pauses and lost messages.
 *
 * The manager, from its main() down to SQLite, the client library and the station are the product's own code.
 * The linker replaces only what lies under them: threads, time and randomness (system.c, scheduler.c), the
 * network (network.c) and syncs (disk.c). Everything therefore runs on one real thread, and the seed decides
 * all that happens. federation.c directs a run, workload.c makes the clients' calls, and history.c checks
 * them against model.c. No site has an agent, so files have names and attributes but no contents. In half of
 * the runs, one client is a station with a home (station.c).
 *
 * A seed gives the same run only with the same code, so every seed must pass. Each runs in a child process,
 * which starts with fresh static variables and need free nothing. */
#include "test/simulation/federation.h"
#include "test/simulation/history.h"
#include "test/simulation/run.h"
#include "test/simulation/scheduler.h"

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    /* A run takes well under a second, unless a thread spins or makes a blocking call that is not simulated.
     */
    MAX_REAL_SECONDS = 300,
    MAX_OPEN_DIRECTORIES = 8
};

static int remove_entry(const char *path, const struct stat *info, int type, struct FTW *place)
{
    (void)info;
    (void)type;
    (void)place;
    return remove(path);
}

/* SQLite's own syncs are real, and cost nothing in memory. */
static char *make_directory(void)
{
    const char *parents[] = {"/dev/shm", g_get_tmp_dir()};
    for (size_t i = 0; i < G_N_ELEMENTS(parents); i++) {
        g_autofree char *path = g_build_filename(parents[i], "atlasfs-simulation-XXXXXX", NULL);
        if (g_mkdtemp(path))
            return g_steal_pointer(&path);
    }
    perror("make a temporary directory");
    exit(EXIT_FAILURE);
}

/* `verdict` is in memory that the child shares. */
static bool run_seed(uint32_t seed, bool traces, Verdict *verdict)
{
    g_autofree char *directory = make_directory();
    *verdict = (Verdict){0};
    pid_t child = fork();
    if (child == 0) {
        alarm(MAX_REAL_SECONDS);
        if (chdir(directory) != 0)
            run_fail("cannot enter %s", directory);
        run_start(seed, traces);
        scheduler_run(federation_run, verdict);
        _exit(EXIT_SUCCESS);
    }
    int status = 0;
    bool passed = child > 0 && waitpid(child, &status, 0) == child && status == 0;
    nftw(directory, remove_entry, MAX_OPEN_DIRECTORIES, FTW_DEPTH | FTW_PHYS);
    if (WIFSIGNALED(status))
        fprintf(stderr, "%s\n", g_strsignal(WTERMSIG(status)));
    if (!passed)
        fprintf(stderr, "seed %u failed: 'make simulate SEED=%u SEEDS=1 TRACE=1' shows how\n", seed, seed);
    return passed;
}

int main(int argc, char **argv)
{
    int first = 1, count = 1;
    gboolean traces = FALSE;
    const GOptionEntry entries[] = {
        {"seed", 0, 0, G_OPTION_ARG_INT, &first, "The first seed (default: 1)", "NUMBER"},
        {"seeds", 0, 0, G_OPTION_ARG_INT, &count, "How many seeds to run (default: 1)", "COUNT"},
        {"trace", 0, 0, G_OPTION_ARG_NONE, &traces, "Print all that happens", NULL},
        G_OPTION_ENTRY_NULL};
    g_autoptr(GOptionContext) options = g_option_context_new(NULL);
    g_autoptr(GError) error = NULL;
    g_option_context_add_main_entries(options, entries, NULL);
    if (!g_option_context_parse(options, &argc, &argv, &error) || argc != 1 || count < 1) {
        fprintf(stderr, "%s (see --help)\n", error ? error->message : "the arguments make no sense");
        return EXIT_FAILURE;
    }
    Verdict *verdict = mmap(NULL, sizeof(Verdict), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    g_assert(verdict != MAP_FAILED);
    unsigned long failed = 0, calls = 0, checked = 0;
    for (int i = 0; i < count; i++) {
        failed += !run_seed((uint32_t)first + (uint32_t)i, traces, verdict);
        calls += verdict->calls;
        checked += verdict->checked;
    }
    printf("simulation: %lu of %d seeds failed; in the others the model checked %lu of %lu calls\n", failed,
           count, checked, calls);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
