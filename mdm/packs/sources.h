/* The sources of a rewrite (mdm/replication/rewrite.h) that copies files into a pack or out of one, and the
 * account of such work. */
#pragma once

#include "mdm/core/tasks.h"
#include "mdm/replication/rewrite.h"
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

/* Start it zeroed but for the first four fields. */
typedef struct {
    Repacking *work;
    Rewrite *rewrite; /* has the sources themselves */
    unsigned attempt; /* each reads another replica */
    uint32_t near;    /* the site whose replicas come first, or 0 */

    /* An ingredient is a range of bytes to read. Files with the same bytes of one pack share one. */
    Atlas__Ingredient **ingredients;
    size_t ingredient_count;
    uint32_t *places; /* of each source's ingredient among them */
    uint64_t bytes;
    size_t copies; /* the most replicas that any has, and is not known to have lost */
    GHashTable *objects, *ranges;
} Sources;

void sources_clear(Sources *sources);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Sources, sources_clear)

/* Adds a file, unless it has gone or is no longer one object of at most `most_bytes`. Returns false if it has
 * not been added, with `*error` set if that is a failure. */
bool sources_add(Sources *sources, Store *store, uint64_t ino, uint64_t most_bytes, GError **error);

/* Has the replicas of an array of pointers to Source read through, since they gave no bytes or the wrong
 * ones. */
void sources_doubt(Manager *manager, GPtrArray *doubted);

/* Seals those that a crash may have harmed, so that a pack does not hide it. */
void sources_seal_after_crash(const Sources *sources);
