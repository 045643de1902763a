/* A scenario of controlled dispersion, the feature graph and gossip, run on the agents' own code.
 * docs/simulator.md has its keys. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define DISPERSAL_GROUP "dispersion"

/* Sets the results as a Markdown table and as CSV, which the caller frees. Fails with EINVAL, naming the key.
 */
bool dispersal_run(GKeyFile *file, char **table, char **csv, GError **error);
