/* Many small files at once: storing them as a pack, and reading them out of one. Thread-safe; only for a
 * client with no cache. */
#pragma once

#include "client/namespace/names.h"
#include "proto/attr.h"

/* Gives each member an inode number, has the pack written into `scratch`, stores and syncs it on one of
 * `sites` (uint32_t; empty for any), and commits its files. `contents` has their bytes. Returns the manager's
 * result, or NULL if no file was made. */
const Atlas__Result *packs_store(Client *client, Atlas__PackIndex *index, const uint8_t *const *contents,
                                 GBytes *sites, GByteArray *scratch, Arena *arena, GError **error);

/* Reads all of a file that lies in a pack, as it was when it had these attributes, without asking the
 * manager. Returns false if that cannot be done, for whatever reason: then open it. */
bool packs_read(Client *client, const Attr *attr, void *buffer);
