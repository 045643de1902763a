/* A directory's policy, for the commands that act by it. */
#pragma once

#include "cli/command.h"
#include "placement/policy.h"

/* That of `path`, or of the nearest directory above it that exists. Its strings are in the invocation's
 * arena. */
bool policy_fetch(Invocation *invocation, const char *path, Policy *policy, GError **error);
