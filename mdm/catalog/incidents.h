/* The latest things that an admin should know of, which `atlasctl status` shows. */
#pragma once

#include "mdm/store/store.h"
#include "proto/manager.pb-c.h"

void incidents_add(Store *store, const char *client, const char *text);

/* The oldest first. */
Atlas__Incident **incidents_list(Store *store, size_t *count, Arena *arena);
