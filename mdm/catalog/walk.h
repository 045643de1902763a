/* Visiting every regular file below a path, in one snapshot and in order of name. */
#pragma once

#include "mdm/catalog/inodes.h"
#include "placement/policy.h"

/* Lasts only for the visit. */
typedef struct {
    const char *path;
    const char *name;
    Attr attr;
    const Policy *policy; /* of the directory that it is in; its strings last as long as the arena */
    bool ignored;         /* left out of views, itself or by a directory on the way */
    bool denied;          /* `may_read` refused it, or a directory on the way */
    bool repeated;        /* it has been visited under another name */
    uint64_t dir;
} Visit;

typedef struct {
    bool (*visit)(Store *store, const Visit *visit, void *context, GError **error);
    bool (*may_read)(const Attr *attr, void *context); /* may be NULL */
    void *context;
    GArray *dirs; /* if not NULL, gets the number of every directory that is entered */
    Arena *arena;
    /* If not NULL, is told of each directory, with the policy in force inside it. */
    void (*meet_directory)(const Visit *visit, const Policy *inside, void *context);
    bool shallow; /* enter no directory but the first */
} Walk;

/* Walks from `start`, a directory or a file that is in `dir`, calling it `path`. */
bool walk_from(Store *store, const Walk *walk, const Attr *start, uint64_t dir, const char *path,
               GError **error);

bool walk_path(Store *store, const Walk *walk, ProtobufCBinaryData path, GError **error);

/* Whether a walk from the directory that sets the layout of `dir` would find `dir` ignored. */
bool walk_ignores_directory(Store *store, uint64_t dir, Arena *arena);

/* Appends a directory and all below it to an array of uint64_t. */
void walk_list_directories(Store *store, uint64_t top, GArray *dirs);

/* The directories that set their layout to either of two values, as uint64_t in ascending order. */
GArray *walk_list_layout_roots(Store *store, const char *layout, const char *other);
