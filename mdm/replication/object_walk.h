/* Visiting every object of the files below a path. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/catalog/walk.h"
#include "mdm/core/manager.h"

typedef struct {
    ProtobufCBinaryData path;
    /* Is given each object of a file and of its earlier versions, and its chunks; but a pack only once.
     * `geohash` is NULL for an object that is a file's own. All last until the next call of `wants` or
     * `after`. */
    void (*visit)(const Visit *file, const ObjectInfo *object, const char *geohash, void *context);
    void *context;
    /* The rest may be NULL. Whether the bytes of the file are to be visited, beside its chunks. */
    bool (*wants)(const Visit *file, void *context);
    /* Is told of each of those, and each version, that lies in a pack. */
    void (*meet_packed)(uint64_t ino, void *context);
    bool (*after)(void *context, GError **error); /* each file */
} ObjectWalk;

bool object_walk_run(Manager *manager, const ObjectWalk *walk, GError **error);

/* The same from `start`, which is in `dir`, in place of the path. It visits no object of a file that
 * `may_read`, given the walk's context, refuses, nor of any below a directory that it refuses. */
bool object_walk_from(Store *store, const ObjectWalk *walk, const Attr *start, uint64_t dir,
                      bool (*may_read)(const Attr *attr, void *context), GError **error);

/* An array of Listed (mdm/catalog/object_lists.h), once clients have sent what they had pending. For the
 * root it also has those of files with no name, such as in the trash. */
GArray *object_walk_list_objects(Manager *manager, ProtobufCBinaryData path, GError **error);
