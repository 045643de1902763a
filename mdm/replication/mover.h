/* The mover gives objects replicas and takes replicas away, many objects at a time. Thread-safe.
 *
 * Migration, replication, repair, drain and rebalance differ only in their goal. A goal is a function that
 * says what an object's next step is. The mover asks it again after each step, until it has none. A step is
 * a rewrite (mdm/replication/rewrite.h), and does one of these:
 *
 *   - It seals an object that is to be copied and has no checksum yet.
 *   - It has a site fetch a new replica, sync it and verify it, and may retire the one that this replaces.
 *   - It retires a replica that nothing replaces, once the others have been read and verified.
 *   - It retires the stale and damaged replicas of an object that has a live one.
 *
 * If the file is written during a step, the move fails, or starts again if the orders say to fence it
 * (mdm/core/claims.h). A site that fails to give or take a copy is avoided in the following steps. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/catalog/policies.h"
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
    int64_t changed_ns;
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
    KeptSites relies_on; /* sites whose replicas are to be verified before it goes, whatever their standing */
    bool tidy;           /* instead, let go of those that are stale or damaged */
} Step;

typedef struct {
    uint32_t from, to;
} SitePair;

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
    uint32_t site, from_site;
    bool patient;    /* a replica on a site that has only just gone away still counts */
    bool fences;     /* otherwise an object that is being written fails at once, with ETXTBSY */
    int64_t wait_us; /* for a fenced file's writers to close it */
    double rate;     /* bytes a second; 0 for no limit */
    /* If not NULL, is told of bytes as they arrive, and returns false to call the work off. */
    bool (*progress)(void *watcher, uint64_t bytes);
    /* If not NULL, says whether a copy may cross a link. If it may not, the move ends with ECANCELED. */
    bool (*may_use)(void *watcher, SitePair link);
    void *watcher;
    /* As for transfer_begin(), and what move_batch_announce() makes of them. All may be NULL. */
    const char *purpose, *path;
    Transfer *transfer;
};

/* Runs at most MAX_MOVES, for different objects, having waited for others that are for the same. One for an
 * object that has gone succeeds. The caller frees their errors. */
void mover_run(Manager *manager, Move *moves, size_t count, const Orders *orders);

typedef struct {
    bool has_step;
    SitePair link; /* zeros if the step copies nothing */
} Forecast;

/* Says what the first step of each move would be now, and takes none. A move that can take none gets its
 * error, which the caller frees. */
void mover_forecast(Manager *manager, Move *moves, size_t count, const Orders *orders, Forecast *forecasts);
