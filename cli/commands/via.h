/* `query --via`: asking a site for a view. */
#pragma once

#include "cli/command.h"

/* `site` is NAME or NAME=HOST:PORT. Prints the view, and on standard error how far it can be trusted. */
bool via_query(Invocation *invocation, const char *site, const char *path, bool broadcast, bool explain,
               GError **error);
