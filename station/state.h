/* What the parts of a station share.
 *
 * One lock guards the catalog and every field that does not say otherwise. It is never held while waiting for
 * the link, nor while calling the client, whose own locks come before it. */
#pragma once

#include "base/locks.h"
#include "client/session/home.h"
#include "client/session/journal.h"
#include "mdm/core/manager.h"
#include "station/rows.h"

/* Holds and locks belong to this session. */
#define LOCAL_SESSION 1

typedef struct Creates Creates;
typedef struct Station Station;

/* What `atlasctl status` reports. Each has one message at a time. */
typedef enum {
    PROBLEM_CATALOG,
    PROBLEM_TERMS,
    PROBLEM_SENDING,
    PROBLEM_FETCHING,
    PROBLEM_RESCUE,
    PROBLEM_SITE,
    PROBLEM_COUNT
} Problem;

enum {
    REMOVED_SLOTS = 65536
};

struct Station {
    /* These do not change once it has started. */
    Client *client;
    Session *session;
    const char *name; /* of its site */
    Root root;
    int root_fd;
    Manager manager; /* as much of one as the namespace needs */
    StationCalls calls;

    GMutex lock;
    GCond changed; /* anything that a thread may be waiting for, but what the sender does */
    GCond to_send;

    /* What the catalog holds. After a failed commit, these are read from it again. */
    Store *store; /* always inside a transaction */
    Facts facts;
    GArray *homes;
    Atlas__Terms *terms; /* NULL until it has met the manager */
    Arena *terms_arena;

    Creates *creates; /* see station/creates.h; NULL if there are none */

    /* For station/database.c. */
    char *catalog_path;
    Journal *journal;
    Facts committed;
    GPtrArray *pending;                         /* the operations since the last commit, as GBytes */
    uint64_t committed_changes, synced_changes; /* values of store_changes() */
    int64_t committed_us;
    uint64_t needed_seq;  /* the last record that a sync must cover */
    uint64_t durable_seq; /* the last that is on the disk */
    bool journal_failed;  /* its records cannot be relied on until it has been emptied */
    GMutex syncing;       /* taken before `lock` */
    uint64_t next_id, ids_left;
    uint64_t xattr_bytes; /* of the inodes that are noted as changed */

    /* Inodes that were removed lately, each in the slot of its number. The kernel may still ask about them.
     */
    uint64_t removed[REMOVED_SLOTS];

    /* For station/upkeep.c: files that a program may still be writing through an earlier mount. */
    GArray *inherited;

    bool met;       /* the manager has answered since the start */
    bool displaced; /* another mount is the site's station */
    bool caught_up; /* there is no home that it has yet to be granted or to load */
    uint64_t news;  /* counts the manager's answers to the listener */
    char *problems[PROBLEM_COUNT];
};

/* These need the lock. */

/* The home whose directory is `dir`, in any state; or NULL. The pointer lasts until the next commit. */
Home *state_home(const Station *station, uint64_t dir);
bool state_any_home(const Station *station, HomeState state);

#define FOR_EACH_HOME(station)                        \
    for (Home *home = (Home *)(station)->homes->data; \
         home && home < (Home *)(station)->homes->data + (station)->homes->len; home++)

/* Sets a problem, and logs it if it is new. With NULL, it is over. */
void state_report(Station *station, Problem problem, const char *message);

/* Gives up the lock until something has changed. Returns false at the deadline. */
bool state_wait(Station *station, int64_t deadline_us);
