#include "mdm/service/standby.h"

#include "base/address.h"
#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "base/process.h"
#include "mdm/store/leadership.h"
#include "proto/rpc.h"

#include <stdlib.h>

/* Set in a process that has been the manager, and started again. */
#define STANDBY_AGAIN "ATLAS_MDM_AGAIN"
#define RETRY_US (100 * MILLISECOND_US)
/* The server takes a moment to notice that the last manager has gone. */
#define SETTLING_US (300 * MILLISECOND_US)

static char **arguments;
static const char *managers_file;
static int ready; /* atomic */

static void keep_managers(void *addresses)
{
    credentials_keep_managers(managers_file, addresses);
    g_free(addresses);
}

static void announce(uint64_t epoch, const char *addresses)
{
    rpc_announce(epoch, addresses);
    if (strchr(addresses, ','))
        parallel_start(keep_managers, g_strdup(addresses));
}

/* Callers see their connections break, as in a crash, and make their calls again. */
static void start_again(const GError *cause)
{
    static GMutex once;
    g_mutex_lock(&once);
    g_warning("%s; this manager stands by until it can have the catalog again", cause->message);
    g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), STANDBY_AGAIN, "1", TRUE);
    process_start_again(arguments, environment);
    process_die(EXIT_FAILURE, "start again: %s", g_strerror(errno));
}

/* It must not find out that it cannot listen only when it is needed. */
static char *choose_address(const StandbyOptions *options, GError **error)
{
    g_autofree char *host = NULL;
    g_autofree char *told_host = NULL;
    uint16_t port = 0;
    uint16_t told_port = 0;
    if (!address_split(options->listen, &host, &port, error) ||
        (options->advertise && !address_split(options->advertise, &told_host, &told_port, error)))
        return NULL;
    g_auto(Fd) fd = port ? address_listen(host, &port, error) : -1;
    if (fd < 0) {
        if (!port)
            error_set(error, EINVAL, "%s has no port", options->listen);
        error_prefix(error, "each manager of a catalog needs a --listen HOST:PORT of its own");
        return NULL;
    }
    if (!told_host)
        told_host = address_is_wildcard(host) ? address_of_machine() : g_strdup(host);
    if (g_regex_match_simple("^[A-Za-z0-9._:%-]+$", told_host, G_REGEX_DOLLAR_ENDONLY, 0))
        return address_join(told_host, told_port ? told_port : port);
    error_set(error, EINVAL, "'%s' is not the name or the address of a host", told_host);
    return NULL;
}

bool standby_await_leadership(const Manager *manager, const StandbyOptions *options, bool may_wait,
                              GError **error)
{
    const char *address = choose_address(options, error);
    if (!address)
        return false;
    arguments = options->argv;
    managers_file = manager->credentials->managers_file;
    leadership_stand(&(Candidacy){address, announce, start_again, may_wait});

    bool waiting = g_getenv(STANDBY_AGAIN);
    g_autofree char *last = NULL;
    for (int64_t started_us = clock_now_us();;) {
        g_autoptr(GError) cause = NULL;
        if (leadership_take(options->catalog, &cause))
            return true;
        bool busy = error_is(cause, EBUSY);
        bool settled = waiting || clock_now_us() - started_us > SETTLING_US;
        if (!waiting && (!busy || (settled && !may_wait)))
            return error_move(error, &cause);
        if (settled && !last && options->pid_file && !process_lock(options->pid_file, error))
            return false;
        if (settled && !last)
            process_report_ready();
        if (settled && g_strcmp0(last, cause->message) != 0) {
            g_log(NULL, busy ? G_LOG_LEVEL_MESSAGE : G_LOG_LEVEL_WARNING, "standing by on %s: %s", address,
                  cause->message);
            g_free(last);
            last = g_strdup(cause->message);
        }
        waiting = settled;
        g_atomic_int_set(&ready, busy);
        if (process_await_stop(RETRY_US))
            process_exit(EXIT_SUCCESS);
    }
}

bool standby_is_ready(void)
{
    return g_atomic_int_get(&ready);
}
