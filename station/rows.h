/* The tables that a station's catalog has beside the manager's. Nothing else in this folder runs SQL. This is
 * a stored format: see docs/formats.md. Lists of numbers are arrays of uint64_t. */
#pragma once

#include "mdm/catalog/replicas.h"
#include "proto/home.pb-c.h"

#define STATION_FORMAT 1

/* The one row of the table `own`. */
typedef struct {
    uint64_t catalog;             /* see Atlas__StationId */
    uint64_t digest;              /* of its terms, or 0 until it has met the manager */
    uint64_t op_seq;              /* the last record of the journal that the tables have */
    uint64_t last_seq, acked_seq; /* of batches */
    uint64_t changed;             /* rows that are noted as changed */
    int64_t oldest_ns;            /* when the first of those was */
    int64_t heard_ns;
    /* While it is restating, the directory that it has reached, and the last name that it has sent of it. */
    uint64_t restate_dir;
    char restate_after[MAX_NAME_BYTES + 1];
} Facts;

typedef enum {
    HOME_LOADING,
    HOME_HELD,
    HOME_OUSTED, /* it has been taken away, and its unsent files are being copied to /lost+found */
    HOME_RESCUED /* they have been, and the batch `seq` says so */
} HomeState;

typedef struct {
    uint64_t dir;
    uint64_t grant; /* 0 if it is to have whichever comes next */
    HomeState state;
    uint64_t seq;
    bool wholly; /* all of it is rescued, since nobody knows what the manager has */
    /* Where it lies, or once it is ousted where its files go. It is interned. */
    const char *path;
    bool frozen; /* not stored: it has been recalled, and changes wait */
} Home;

/* Makes the tables if they are new, and sets up the connection. Fails if they are another site's, or newer.
 */
bool rows_prepare(Store *store, const char *site, GError **error);

Facts rows_load_facts(Store *store);
void rows_save_facts(Store *store, const Facts *facts);
/* NULL until it has met the manager. */
Atlas__Terms *rows_load_terms(Store *store, Arena *arena);
void rows_save_terms(Store *store, const Atlas__Terms *terms, Arena *arena);

/* Replaces what an array of Home holds. */
void rows_load_homes(Store *store, GArray *homes);
void rows_save_home(Store *store, const Home *home);
/* Deletes a home and all that is in it, and leaves its objects on the site. */
void rows_drop_home(Store *store, uint64_t dir);

/* The home of an inode, or 0. */
uint64_t rows_home_of(Store *store, uint64_t ino);
/* Its files that are open for writing, or with 0 those of every home. */
GArray *rows_list_written(Store *store, uint64_t home);
void rows_drop_holds(Store *store);

/* Numbers are handed out from here on. */
void rows_set_next_id(Store *store, uint64_t id);

GArray *rows_list_policy_directories(Store *store);
void rows_drop_policies(Store *store);
void rows_add_policy(Store *store, const Atlas__DirectoryPolicy *policy);
void rows_set_quota_use(Store *store, const Atlas__QuotaUse *use);

/* What has changed since the last batch. A row is `known` unless it is new since then, so that one which has
 * come and gone need not be sent. Noting returns whether that is news. */

bool rows_note_inode(Store *store, uint64_t ino, bool known);
bool rows_note_entry(Store *store, uint64_t dir, ProtobufCBinaryData name, bool known);
GArray *rows_list_changed_inodes(Store *store, bool known);
void rows_add_changed_entries(Store *store, Atlas__HomeChanges *changes, Arena *arena);
void rows_clear_changed(Store *store);

/* The first directory of a home from this number on, or 0. */
uint64_t rows_next_directory(Store *store, uint64_t from);
/* Up to `limit` of a directory's names that follow `after`. */
Atlas__EntryChange **rows_list_entries(Store *store, uint64_t dir, const char *after, unsigned limit,
                                       size_t *count, Arena *arena);

/* NULL if the file is not in the trash. */
Atlas__Trashed *rows_load_trashed(Store *store, uint64_t ino, Arena *arena);
/* Those in the trash, or only those among them that are neither changed nor open. */
GArray *rows_list_trashed(Store *store, bool at_rest);

/* The batches that the manager has not acknowledged. */

void rows_add_batch(Store *store, const Atlas__HomeBatch *batch, const Facts *facts);
/* The first from `seq` on, without its station; or NULL. */
Atlas__HomeBatch *rows_load_batch(Store *store, uint64_t seq, Arena *arena);
bool rows_any_batch(Store *store);
/* Deletes those up to `seq`, and says whether there were any. */
bool rows_drop_batches(Store *store, uint64_t seq);
/* Adds them to the status's `unsent` and `oldest_ns`. */
void rows_count_batches(Store *store, Atlas__StationStatus *status);

/* Absent files have no replica on the station's site yet. */

void rows_add_absent(Store *store, uint64_t ino);
/* Forgets those that have one now, or have gone. */
void rows_prune_absent(Store *store);
uint64_t rows_count_absent(Store *store);
GArray *rows_list_absent_directories(Store *store);

/* The files that are to be rescued. */

/* Adds a file if it is in the home and has a name, or with 0 all such files. */
void rows_add_rescue(Store *store, uint64_t home, uint64_t ino);
/* One that is neither done nor open for writing, or 0. */
uint64_t rows_next_rescue(Store *store, uint64_t home);
void rows_finish_rescue(Store *store, uint64_t ino);
GArray *rows_list_rescued(Store *store, uint64_t home);

/* Removing. */

GArray *rows_list_unreferenced(Store *store, unsigned limit);
/* Has the objects of the retired replicas that nobody holds removed from `due_ns` on, and deletes their rows.
 */
void rows_doom_retired(Store *store, int64_t due_ns);
void rows_doom(Store *store, ReplicaId id);
ReplicaId *rows_list_doomed(Store *store, int64_t until_ns, unsigned limit, size_t *count, Arena *arena);
void rows_drop_doomed(Store *store, ReplicaId id);

/* A file is settled once its bytes are known to be on the site's disk. Opening it for writing undoes that. */

/* The files that are not. With `generations`, only those that are closed, and that gets theirs. */
GArray *rows_list_unsettled(Store *store, GArray *generations);
/* Does nothing if the file has another generation by now. */
void rows_settle(Store *store, uint64_t ino, uint64_t generation);
