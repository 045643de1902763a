/* Replicas as rows of the catalog. Nothing else writes those rows.
 *
 * A replica is one copy of an object, in one file on one site. Its row exists from before the first byte is
 * copied until after the file has been removed, so that no crash leaves a file that nobody will remove.
 *
 *   COPYING   It is being made. It becomes live, or is retired if the copy is abandoned.
 *   LIVE      It has the object's bytes. Only live replicas are served.
 *   STALE     Another replica has been written since.
 *   DAMAGED   It is missing, has the wrong size or checksum, or has lost writes.
 *   RETIRED   It is not needed, but a client may have it open. If that client writes, it is live again.
 *   DOOMED    Nobody has it open, and its file may be removed.
 *
 * Stale and damaged replicas are called spent. They are kept until the object has its replicas again, and are
 * live again if they turn out to have its checksum.
 *
 * The legal changes of state stand in one table in replicas.c. It is asserted on the states that code names,
 * and never on those that rows have: a row in another state than the one expected is left as it is. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "proto/attr.h"

/* These are the numbers that rows hold. mdm/catalog/schema.h spells them for SQL. */
typedef enum {
    REPLICA_STATE_LIVE,
    REPLICA_STATE_COPYING,
    REPLICA_STATE_RETIRED,
    REPLICA_STATE_DOOMED,
    REPLICA_STATE_STALE,
    REPLICA_STATE_DAMAGED,
    REPLICA_STATE_ABSENT /* it has no row */
} ReplicaState;

typedef struct {
    uint64_t object;
    uint32_t tag;
} ReplicaId;

static inline ReplicaId replica_at(const Location *location)
{
    return (ReplicaId){location->object, location->tag};
}

/* The generation of a damaged replica that its site did not have after a restore, for SQL. */
#define GENERATION_MISSING "-1"

/* Reading. */

ReplicaState replica_state(Store *store, ReplicaId id);
/* Whether another replica of its object is live. */
bool replica_has_live_sibling(Store *store, ReplicaId id);
bool replica_is_on(Store *store, ReplicaId id, uint32_t site);
bool replica_is_borrowed(Store *store, ReplicaId id);
/* Whether a station may be writing it. */
bool replica_is_stations(Store *store, ReplicaId id);

/* Whether any replica's row names this path on the site. Those at the usual path name none. */
bool replicas_any_at(Store *store, uint32_t site, ProtobufCBinaryData path);

/* The object whose live or damaged replica is at this path, or 0. */
uint64_t replicas_object_at(Store *store, uint32_t site, ProtobufCBinaryData path);

/* Whether the object has a live or a spent replica on the site. */
bool replicas_any_kept_on(Store *store, uint64_t object, uint32_t site);

uint64_t replicas_count_damaged(Store *store);
uint64_t replicas_count_not_live(Store *store, uint32_t site);

/* Adds what the site's live replicas take on its disk to `bytes[i]`, for each of the `sites`. Borrowed ones
 * do not count. */
void replicas_add_up_bytes(Store *store, const uint32_t *sites, double *bytes, size_t count);

/* Adding. Fields after `site` may be left out. */

typedef struct {
    ReplicaId id;
    uint32_t site;
    ProtobufCBinaryData path; /* if it is not the usual one */
    bool borrowed;            /* the file is a user's, and is never written or removed */
    uint32_t stands_for;      /* the site that it should be on, if that is another */
    uint64_t generation;
    int64_t mtime_ns;
} NewReplica;

/* Finds the stale replica that was verified last, on a site that has not been removed. It sets `id`, `site`
 * and `path`. */
bool replicas_find_stale(Store *store, uint64_t object, NewReplica *found, Arena *arena);

/* It must be new, or the transaction fails. */
void replica_add(Store *store, const NewReplica *replica, ReplicaState state);
/* One that has a row already is left as it is. */
void replica_add_if_new(Store *store, const NewReplica *replica, ReplicaState state);
/* Adds a live replica at the location of each Attr that has a site. See store_insert_all(). */
bool replicas_add_all(Store *store, const GPtrArray *files);

/* Changing state. Those that return bool say whether the replica was in the state expected. */

bool replica_may_transition(ReplicaState from, ReplicaState to);
bool replica_transition(Store *store, ReplicaId id, ReplicaState from, ReplicaState to);
/* Takes a live replica out of service, and records the generation of the object whose bytes it has. */
bool replica_withdraw(Store *store, ReplicaId id, ReplicaState to, uint64_t generation);

/* Copying. */

/* Makes a copy live, and records that it has just been verified. */
bool replica_finish_copy(Store *store, ReplicaId id, int64_t mtime_ns);
/* Dooms every unfinished copy. For a manager that starts: whoever was making them is gone. */
void replicas_doom_copies(Store *store);
/* Retires an object's spent replicas, provided that it has a live one. */
void replicas_retire_spent(Store *store, uint64_t object);

/* Writing. */

/* Makes a replica that a client still has open live again. */
void replica_revive(Store *store, ReplicaId id);
/* `kept` is about to be written, so the other replicas of its sealed object become stale or are retired. */
void replicas_outdate_others(Store *store, ReplicaId kept);
void replica_forget_mtime(Store *store, ReplicaId id);
/* Notes which object takes over from one that is split, in the replicas that have its `generation`. */
void replicas_set_successor(Store *store, uint64_t object, uint64_t generation, uint64_t successor);
void replicas_clear_successor(Store *store, uint64_t object);

/* These retire the replicas of objects that are about to be deleted. Copies under way are left to whoever is
 * making them. */
void replicas_retire_of_object(Store *store, uint64_t object);
void replicas_retire_of_extents(Store *store, uint64_t ino, uint64_t first_start, uint64_t last_start);
void replicas_retire_of_chunks(Store *store, uint64_t ino, uint64_t first_segment);

/* Checking. */

/* Records that it has just been read in full, when its file had this time. */
void replica_set_verified(Store *store, ReplicaId id, int64_t mtime_ns);
/* Makes a damaged replica live, if it was withdrawn at `generation`. */
bool replica_heal(Store *store, ReplicaId id, uint64_t generation);
/* Makes the stale replicas that have `checksum` live, on sites that have no live one. */
void replicas_heal_stale(Store *store, uint64_t object, ProtobufCBinaryData checksum);
/* A damaged replica that has lost writes is of no generation, so it never heals. Marking returns whether
 * that is news. It does nothing once the object is sealed, because the checksum then decides. */
bool replica_mark_lost_writes(Store *store, ReplicaId id);
bool replica_has_lost_writes(Store *store, ReplicaId id);

/* Adopted files. To disown a replica is to retire it as borrowed: its row will go, and its file will stay. */

bool replica_disown(Store *store, ReplicaId id);
void replicas_disown_at(Store *store, uint32_t site, ProtobufCBinaryData path);
void replicas_rename(Store *store, uint32_t site, ProtobufCBinaryData from, ProtobufCBinaryData to);
/* Marks those of an object's replicas that have a path of their own as borrowed. */
void replicas_borrow(Store *store, uint64_t object);
/* The live replicas of an adoption's files are no longer borrowed. */
void replicas_take_over(Store *store, uint64_t adoption);

/* Removing. */

/* Whether replicas_doom_unheld() has anything to do. A failure to read gives false. */
bool replicas_any_to_doom(Catalog *catalog);
/* Dooms the retired replicas that nobody has open. One that is borrowed, or whose file another replica has
 * since been given, only loses its row. Those that a station may still need are left. */
void replicas_doom_unheld(Store *store);
/* Dooms the object's other retired replicas on the site, once the station there has said which it uses. */
void replicas_doom_beside(Store *store, ReplicaId used, uint32_t site);

/* These delete rows in any state, and leave the files alone. */
void replica_delete(Store *store, ReplicaId id);
void replicas_delete_of_object(Store *store, uint64_t object);
void replicas_delete_of_file(Store *store, uint64_t ino);
void replicas_delete_on_site(Store *store, uint64_t object, uint32_t site);
/* Those on a site that are copying, retired or doomed. */
void replicas_delete_transient(Store *store, uint32_t site);

/* Recovering from a backup, when the sites know better than the catalog. */

/* Keeps only the live and damaged replicas of files that have a name, and gives each its object's generation.
 * Call it while the nameless files still have their objects. */
void replicas_reset_after_restore(Store *store);
/* Records a replica that its site has as live, with its generation and time, whatever its row said. */
void replica_record_found(Store *store, const NewReplica *replica);
/* Makes an object's live replicas stale, or retires them if they are borrowed. */
void replicas_demote(Store *store, uint64_t object);
/* Marks a site's replicas that are not in the table `found` as damaged, with GENERATION_MISSING. An empty
 * object may never have been made, and is spared, as is a station's. Returns their files, as uint64_t. */
GArray *replicas_mark_missing(Store *store, uint32_t site);
