/* Finished views, kept for a while so that looking one up again, opening it and reading it cost one query. */
#pragma once

#include "client/session/session.h"
#include "client/views/views.h"

typedef struct ViewCache ViewCache;

ViewCache *view_cache_new(void);

/* Takes over the descriptor or the window. Returns a reference to the spool with that id, which may be an
 * earlier one.
 */
ViewResult *view_cache_add(ViewCache *view_cache, const ViewResult *spool);

/* Drops those that nobody has used for a while. */
void view_cache_expire(ViewCache *view_cache);
