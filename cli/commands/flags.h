/* Flags that atlasctl accepts where they can have no effect. */
#pragma once

#include "cli/command.h"

/* Warns of each. `words` is the command line as it was given, and `federation` the value of -f, or NULL. */
void flags_warn_of_idle(const Command *command, const Invocation *invocation, char *const *words,
                        const char *federation);
