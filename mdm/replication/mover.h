/* Giving objects replicas and taking them away, many objects at a time. Thread-safe.
 *
 * A goal says what an object's next step is, and is asked again after each until it has none. To copy:
 *
 *   1. seal the object, so that it has a checksum;
 *   2. record the new replica as being copied;
 *   3. have the new site fetch it from a live one, sync it and verify it;
 *   4. in one durable transaction, if the generation is the same and nobody is writing, make the new replica
 *      live and retire the one that it replaces, which mdm/integrity/reaper.h removes once nobody holds it.
 *
 * A replica that nothing replaces is retired only once the others have been read and verified.
 *
 * A crash at any step leaves the live replicas as they were, and at worst a copy to remove. A write at any
 * step makes it start again, if the orders say so with the file fenced: opening it for writing then waits. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/core/manager.h"
#include "mdm/core/transfers.h"

enum {
    MAX_MOVES = 256,
    MAX_AVOIDED = 16
};

typedef struct {
    uint64_t object;
    uint64_t size;
    /* The mover fills in the rest. */
    uint64_t ino;
    uint32_t avoid[MAX_AVOIDED]; /* sites that have failed to take it or to give it */
    size_t avoid_count;
    uint64_t copies;
    GError *error;
} Move;

/* All zeros for nothing. */
typedef struct {
    uint32_t to;         /* the site that is to get a replica */
    uint32_t drop;       /* the tag of one that is to go */
    uint32_t stands_for; /* the site whose replica, lost or damaged, the new one stands in for */
    bool tidy;           /* instead, let go of those that are stale or damaged */
} Step;

typedef struct Orders Orders;

/* What a goal is given. */
typedef struct {
    Manager *manager;
    Store *store;
    const Orders *orders;
    const Move *move;
    const ObjectInfo *object;
    Arena *arena;
} Situation;

struct Orders {
    /* Does not wait. */
    bool (*goal)(const Situation *situation, Step *step, GError **error);
    void *context;
    uint32_t site;
    bool patient;    /* a replica on a site that has only just gone away still counts */
    bool fences;     /* otherwise an object that is being written fails at once, with ETXTBSY */
    int64_t wait_us; /* for a fenced file's writers to close it */
    double rate;     /* bytes a second; 0 for no limit */
    /* If not NULL, is told of bytes as they arrive, and returns false to call the work off. */
    bool (*progress)(void *watcher, uint64_t bytes);
    void *watcher;
    /* As for transfer_begin(), and what move_batch_announce() makes of them. All may be NULL. */
    const char *purpose, *path;
    Transfer *transfer;
};

/* Runs at most MAX_MOVES, for different objects, having waited for others that are for the same. One for an
 * object that has gone succeeds. The caller frees their errors. */
void mover_run(Manager *manager, Move *moves, size_t count, const Orders *orders);
