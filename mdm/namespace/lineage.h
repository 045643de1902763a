/* A file's path together with the owners and permissions along it, so that it can be put back after its
 * directories have gone, and be no more open to others than it was. A directory that is made again
 * also gets back its attributes and policy. */
#pragma once

#include "mdm/namespace/change.h"

/* That of the inode `ino` as `name` in `dir`. */
Atlas__Lineage *lineage_of_name(Store *store, uint64_t dir, ProtobufCBinaryData name, uint64_t ino,
                                Arena *arena);

/* That of one of its names. It has no steps if there is none. */
Atlas__Lineage *lineage_of_file(Store *store, uint64_t ino, Arena *arena);

const char *lineage_path(const Atlas__Lineage *lineage, Arena *arena);

/* Gives `attr`, which is in the catalog, that name, making the directories that are missing, and saves it.
 * Fails, having changed nothing, if something is in the way. */
bool lineage_link(Change *change, const Atlas__Lineage *lineage, Attr *attr, GError **error);
