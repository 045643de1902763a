/* The catalog's tables, which docs/formats.md describes, and its one row about the federation as a whole. */
#pragma once

#include "mdm/store/store.h"

#define CATALOG_FORMAT 3

/* The values of ReplicaState (mdm/catalog/replicas.h), for SQL. */
#define REPLICA_LIVE "0"
#define REPLICA_COPYING "1"
#define REPLICA_RETIRED "2"
#define REPLICA_DOOMED "3"
#define REPLICA_STALE "4"
#define REPLICA_DAMAGED "5"
#define REPLICA_SPENT_STATES REPLICA_STALE ", " REPLICA_DAMAGED
/* The first term lets the index of replicas that are not live be used. */
#define REPLICA_IS(state) "state <> " REPLICA_LIVE " AND state = " state

#define OBJECT_FILE "0"
#define OBJECT_CHUNK "1"
#define OBJECT_PACK "2"

/* A state or a kind, to bind to a parameter. */
#define CODE(literal) INT(*(literal) - '0')

/* The bits of an inode's `trashed`: what keeps it though it has no name. */
#define KEPT_IN_TRASH "1"
#define KEPT_AS_VERSION "2"

/* The session of holds for writing whose own has ended, and whose objects have not been looked at. */
#define ABANDONED_SESSION "0"
/* That of the holds which stand for files that a station has open for writing. */
#define STATION_SESSION "-1"

/* Whether a replica is one that a station may be writing: of a file in a home, and on the home's site. */
#define IS_STATIONS(replica)                                                                           \
    "EXISTS(SELECT 1 FROM object so JOIN inode si ON si.ino = so.ino JOIN home sh ON sh.dir = si.home" \
    " WHERE so.id = " replica ".object AND so.kind = " OBJECT_FILE " AND sh.site = " replica ".site)"

/* Starts a statement in which `below` has the inode of each name below the directory ?1. */
#define WITH_BELOW                                                       \
    "WITH RECURSIVE below(ino) AS (SELECT ino FROM entry WHERE dir = ?1" \
    " UNION ALL SELECT e.ino FROM below b JOIN entry e ON e.dir = b.ino) "

/* Brings a catalog of `format` up to date, and checks that it is this federation's. */
bool schema_prepare(Store *store, int format, const char *federation, GError **error);

/* Only the upgrade, inside a transaction. */
void schema_upgrade(Store *store, int format);

/* Whether the catalog belongs to another federation than `id`. */
bool federation_differs(Store *store, const char *id);

/* When the catalog was last restored from a backup, or 0. */
int64_t federation_restored_ns(Store *store);

/* Inodes and objects take their numbers from one sequence. This is the first that nobody has. */
uint64_t federation_next_id(Store *store);

/* Makes sure that no number up to `id` will be handed out. A station's number changes nothing. */
void federation_skip_ids(Store *store, uint64_t id);

/* Takes `count` consecutive numbers for inodes and objects, and returns the first. */
uint64_t schema_take_ids(Store *store, uint64_t count);
