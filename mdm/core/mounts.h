/* The mounts that have been heard since the manager started and have not been unmounted, for
 * `atlasctl status`. Stations are in the catalog instead. Thread-safe. */
#pragma once

#include "proto/manager.pb-c.h"
#include "proto/message.h"

/* Only a renewal that names its mount point adds a mount. That replaces any other on the same host and point.
 */
void mounts_hear(const char *client, const Atlas__Renewal *renewal);
void mounts_forget(uint64_t session);

void mounts_list(Atlas__FederationStatus *status, Arena *arena);
