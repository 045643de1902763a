/* Checking that the catalog agrees with itself. Only a bug or a failing disk can make it not. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/core/tasks.h"

/* Reports to `tasks`. With `repair`, recounts links and quotas, removes names that lead nowhere, and gives
 * what has no name one under /lost+found. */
bool consistency_check(Manager *manager, Tasks *tasks, bool repair, GError **error);
