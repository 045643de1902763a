/* Holds as rows of the catalog.
 *
 * A hold is a client's open file. It keeps the file after its last name has gone, and keeps the replicas that
 * the client may be reading after they have been retired. A hold for writing also keeps the file's objects
 * from being sealed, organised or moved.
 *
 * A hold for writing is abandoned when its client can no longer report what it wrote. It then stays, under
 * the file's own number and no session, until the file's site has been asked for its size. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "proto/attr.h"

typedef struct {
    uint64_t session, handle;
} HoldId;

/* Whether the file has a hold, or with `writing` one for writing; and whether it has one other than `own`. */
bool holds_any(Store *store, uint64_t ino, bool writing);
bool holds_any_other(Store *store, uint64_t ino, HoldId own, bool writing);

/* Takes a hold on the replica at `attr->location`, or moves it there. One for writing stays so. */
void hold_put(Store *store, HoldId id, const Attr *attr, bool writing);
/* Has it keep every live replica of the file too. */
void hold_keep_replicas(Store *store, HoldId id, const Attr *attr);
/* Raises the size that a quota lets its file grow to. */
void hold_allow(Store *store, HoldId id, uint64_t size);
void hold_release(Store *store, HoldId id);
/* Releases all of a session's, and abandons those for writing. */
void holds_release_session(Store *store, uint64_t session);

/* The file that it holds for writing, or 0. */
uint64_t hold_written_file(Store *store, HoldId id);
/* Whether it holds the replica `tag` for writing. */
bool hold_writes_replica(Store *store, HoldId id, uint32_t tag);

/* Adds an abandoned hold beside one for writing, or for a file. */
void hold_abandon(Store *store, HoldId id);
void hold_add_abandoned(Store *store, const Attr *attr);
void hold_release_abandoned(Store *store, uint64_t ino);

/* Adds or releases the hold which says that a station has the file open for writing. */
void hold_set_stations(Store *store, const Attr *attr, bool writing);

/* The files that have an abandoned hold, as uint64_t. A failure gives none. */
GArray *holds_list_abandoned(Catalog *catalog);

typedef struct {
    uint32_t site;
    uint64_t holds;
} SiteHolds;

/* How many holds for writing each site has on files that are still empty. */
SiteHolds *holds_sites_of_empty_files(Store *store, size_t *count, Arena *arena);
