/* The view cache keeps finished views for a while, so that looking a view up, opening it and reading it
 * cost one query. Thread-safe. */
#pragma once

#include "client/session/session.h"
#include "client/views/views.h"

typedef struct ViewCache ViewCache;

ViewCache *view_cache_new(void);

/* Takes over the descriptor or the window. Returns a reference to the view with that id, which may be an
 * earlier one. */
ViewResult *view_cache_add(ViewCache *view_cache, const ViewResult *view);

/* Drops those that nobody has used for a while. */
void view_cache_expire(ViewCache *view_cache);
