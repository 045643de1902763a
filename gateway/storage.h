/* A directory's policy in Hadoop's terms: a storage policy is a layout, and replication is `replicas`. */
#pragma once

#include "gateway/tree.h"

typedef struct {
    uint32_t id;
    const char *name;
} StoragePolicy;

/* They end with one whose id is 0. The first is the plain layout. */
extern const StoragePolicy storage_policies[];

typedef struct {
    const StoragePolicy *policy;
    uint32_t replication;
} Storage;

/* That of a directory, or of the one that anything else is in. */
bool storage_of(const Visitor *visitor, const Item *item, Storage *storage, GError **error);

/* `name` is a storage policy's in any letter case, then any number of "+KEY=VALUE" for the keys that say how
 * files are read. With NULL, the directory inherits its layout again. */
bool storage_set_policy(const Visitor *visitor, const char *path, const char *name, GError **error);

/* Raises the replicas of the file's directory. It never lowers them, which would cost other files theirs.
 * `*done` is false if the path is not a file's. */
bool storage_set_replication(const Visitor *visitor, const char *path, uint64_t count, bool *done,
                             GError **error);
