/* The trash as rows of the catalog: see mdm/namespace/trash.h. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "placement/policy.h"
#include "proto/manager.pb-c.h"

/* Keeps the inode for as long as the policy says, and with the replicas that it asks for. */
void trash_put(Store *store, uint64_t ino, const char *path, const Atlas__Lineage *lineage,
               const Policy *policy, Arena *arena);

/* Lets go of a file, or only if its time is up. */
void trash_release(Store *store, uint64_t ino);
void trash_release_if_expired(Store *store, uint64_t ino);

/* Some of those whose time is up, as uint64_t. A failure gives none. */
GArray *trash_list_expired(Catalog *catalog, unsigned limit);

/* Appends all that the request names, in order of path and the newest first. */
void trash_list(Store *store, const Atlas__TrashRequest *request, Atlas__TrashPage *all, Arena *arena);

/* Sets a file's packed lineage. Returns false if it is not in the trash. */
bool trash_load_lineage(Store *store, uint64_t ino, ProtobufCBinaryData *lineage, Arena *arena);
