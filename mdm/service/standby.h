/* Waiting to become the manager of a catalog that several share, and going back to that. */
#pragma once

#include "mdm/core/manager.h"

typedef struct {
    const char *catalog;
    const char *listen;
    const char *advertise; /* or NULL */
    const char *pid_file;  /* taken once it stands by; or NULL */
    char **argv;           /* to start again with */
} StandbyOptions;

/* Returns once this process is the manager, or exits if it is told to stop. From then on, if it loses the
 * catalog, it drops all that it holds and starts again. Without `may_wait`, fails if another has it. */
bool standby_await_leadership(const Manager *manager, const StandbyOptions *options, bool may_wait,
                              GError **error);

/* Whether it stands by, and can reach the catalog. Thread-safe. */
bool standby_is_ready(void);
