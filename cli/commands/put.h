/* `put`, for the commands that store. */
#pragma once

#include "cli/command.h"

/* What they share of their options. */
extern int put_beta_option;
extern char *put_shares_option;

#define PUT_BETA_OPTION(help) OPTION("beta", INT, &put_beta_option, help, "N")
#define PUT_SHARES_OPTION \
    OPTION("shares", FILENAME, &put_shares_option, "Store on these sites in these proportions", "SITE=N,...")

/* A job with those options, in the invocation's arena. */
Atlas__JobSpec *put_spec(Invocation *invocation, GError **error);

/* Starts the job on the rows of the view at the spec's path. They are stored as a file with no name, which
 * goes when the job ends. */
bool put_view(Invocation *invocation, Atlas__JobSpec *spec, uint64_t *id, GError **error);

/* Stores `source` at `target`, and gives the spec its path. `*id` is the job that it is part of, once one has
 * been started. It stays 0 for a plain copy, and for a source whose size is known only at its end. */
bool put_run(Invocation *invocation, const char *source, const char *target, Atlas__JobSpec *spec,
             uint64_t *id, GError **error);
