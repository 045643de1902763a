/* The goals that mdm/replication/mover.h is given. */
#pragma once

#include "mdm/replication/mover.h"

/* As many replicas as its policy asks for, on different sites that are neither lost nor being drained.
 * The sites that it keeps are among them, and have the only ones once the file is due for eviction. */
bool goal_replicate(const Situation *situation, Step *step, GError **error);

/* For a file in a home, a replica on the home's site. goal_replicate() includes it. */
bool goal_bring_home(const Situation *situation, Step *step, GError **error);

/* A replica on the orders' site, in place of that on their `from_site`, or else of any. */
bool goal_migrate(const Situation *situation, Step *step, GError **error);

/* The same for the site that it was moved to before a late write undid that. */
bool goal_return(const Situation *situation, Step *step, GError **error);

/* A replica that may be written, in place of an adopted original. */
bool goal_copy_up(const Situation *situation, Step *step, GError **error);
