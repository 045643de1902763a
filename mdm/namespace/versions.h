/* Earlier versions of small files, where files are packed.
 *
 * A version is an inode with no name, kept by its row in `version`. It is read, packed, replicated and moved
 * as any file is, and goes as any nameless file does once the row has gone. What a file holds when an
 * application opens it for writing becomes a pending version: the first write that is reported confirms it,
 * and a close without one withdraws it. A pending version is neither listed nor counted. */
#pragma once

#include "mdm/catalog/version_rows.h"
#include "mdm/namespace/change.h"
#include "proto/rpc.h"

/* Whether what the file holds is to be kept before it is written, and has not been. */
bool versions_are_due(Manager *manager, Store *store, const Attr *file);

/* Adds a version with the file's attributes and no bytes, and returns its inode. */
uint64_t versions_add(Change *change, const Attr *file, bool pending);

/* The same, and gives it the file's bytes. Unless it is pending, the caller goes on to versions_confirm(). */
void versions_set_aside(Change *change, Attr *file, bool pending);

/* The file has changed: confirms what is pending, and drops versions beyond its policy's. */
void versions_confirm(Change *change, uint64_t file);

/* Call before `successor` takes the name that `old` has in `dir`. It takes over the versions, and `old`
 * becomes the latest of them. Returns whether it did. */
bool versions_supersede(Change *change, uint64_t dir, const Attr *old, const Attr *successor);

/* Number 1 is the file itself. Fails with ENOENT. */
bool versions_find(Store *store, const Attr *file, uint32_t number, Attr *version, GError **error);

/* Lists, restores and deletes a file's versions. */
bool handle_versions(RpcCall *call, GError **error);
