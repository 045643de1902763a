/* Starting and stopping the daemons of a federation on this machine. Each is known by a name, "mdm" or
 * "site-NAME", and is running if it holds the lock on run/NAME.pid. */
#pragma once

#include "cli/deploy/federation.h"

#include <sys/types.h>

typedef struct {
    char *name;
    pid_t pid;
    char *log;
    off_t log_start;
} Daemon;

void daemon_clear(Daemon *daemon);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Daemon, daemon_clear)

/* The process id, or 0. */
pid_t daemon_find(const Federation *federation, const char *name);

/* Starts a sibling program, `argv[0]`, in a session of its own, with --pidfile added. */
bool daemon_start(const Federation *federation, const char *name, const char *const *argv, Daemon *daemon,
                  GError **error);

/* Fails, with the last thing that it logged, if it has exited with an error. */
bool daemon_check(const Daemon *daemon, GError **error);

/* Returns when it has gone. */
bool daemon_stop(const Federation *federation, const char *name, GError **error);
