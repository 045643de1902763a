/* The files whose bytes are being copied into a pack or out of one, and what becomes of those that cannot be.
 */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/core/manager.h"
#include "mdm/core/tasks.h"
#include "proto/site.pb-c.h"

/* One spell of such work. Start it zeroed but for the first lines. */
typedef struct {
    Manager *manager;
    Tasks *tasks;     /* is told of each failure, unless it is NULL */
    const char *cell; /* that the new packs are for, or NULL */
    bool stays;       /* new packs go on the sites of the old, or nowhere */
    bool salvages;    /* a pack with no good replica is read all the same */
    bool accepts;     /* and its files are taken as they are */

    uint64_t done, put_off, failures; /* files */
    GError *trouble;                  /* the first */
} Repacking;

void repacking_fail(Repacking *work, uint64_t ino, const GError *cause);
void repacking_clear(Repacking *work);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Repacking, repacking_clear)

typedef struct {
    Attr attr;
    const ObjectInfo *object;
    const ReplicaInfo *replica;
    Atlas__Ingredient *ingredient; /* files with the same bytes of one pack have the same */
    uint32_t place;                /* of that, from 0 */
} Source;

typedef struct {
    Repacking *work;
    Arena *arena;
    unsigned attempt; /* each reads another replica */
    uint32_t near;    /* the site whose replicas come first, or 0 */

    Source *all;
    size_t count;
    Atlas__Ingredient **ingredients;
    size_t ingredient_count;
    uint64_t bytes;
    size_t copies; /* the most replicas that any has, and is not known to have lost */
    GHashTable *objects, *ranges;
} Sources;

void sources_clear(Sources *sources);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Sources, sources_clear)

/* Adds a file, unless it has gone or is no longer one object of at most `most_bytes`. Returns false if it has
 * not been added, with `*error` set if that is a failure. */
bool sources_add(Sources *sources, Store *store, uint64_t ino, uint64_t most_bytes, GError **error);

/* Whether the file is as it was, on a replica that has not moved, and is not open for writing. Sets `*attr`.
 */
bool source_is_current(Store *store, const Source *source, Attr *attr);

/* Has the replicas of an array of pointers to Source read through, since they gave no bytes or the wrong
 * ones. */
void sources_doubt(Manager *manager, GPtrArray *doubted);

/* Seals those that a crash may have harmed, so that a pack does not hide it. */
void sources_seal_after_crash(const Sources *sources);
