/* Finished views, kept for a while so that looking one up again, opening it and reading it cost one query. */
#pragma once

#include "client/state.h"
#include "client/views/views.h"

Spools *spools_new(void);

/* Takes over the descriptor or the window. Returns a reference to the spool with that id, which may be an
 * earlier one.
 */
Spool *spools_add(Spools *spools, const Spool *spool);

/* Drops those that nobody has used for a while. */
void spools_expire(Spools *spools);
