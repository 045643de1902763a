/* Changing a station's catalog, and making that last.
 *
 * A commit for each operation would cost more than the operation. So the catalog is always inside one
 * transaction, which is committed every few seconds, and each operation is also written to a journal. A start
 * replays the records that the catalog lacks. fsync(2) syncs the journal.
 *
 * Replaying must give the same result. So an operation that would take a new number is committed and synced
 * at once instead, and so is any other change that later operations may rest on.
 *
 * If a commit fails, the operations since the last one are carried out again, and any other change is undone.
 * Whoever makes such a change therefore commits it before giving up the lock, unless it does no harm to lose
 * it.
 *
 * These need the station's lock, unless they say otherwise. */
#pragma once

#include "station/state.h"

/* Opens or makes the catalog, and loads what the station keeps of it. */
bool database_open(Station *station, const char *directory, GError **error);
/* Call once the station knows its site. */
bool database_replay(Station *station, const char *directory, GError **error);

/* Loads the terms that the catalog has. */
void database_load_terms(Station *station);

/* Returns its result, or NULL. Sets `*durable` if database_sync_journal() must follow before it is answered.
 * It must be `replayable` unless it may take a number. */
const Atlas__Result *database_apply(Station *station, Atlas__Op *op, bool replayable, bool *durable,
                                    Arena *arena, GError **error);

/* Notes that the manager has yet to hear of an inode as it is now. */
void database_note_inode(Station *station, uint64_t ino, bool known, uint32_t xattrs);

/* A number for a new inode or object, or 0. */
uint64_t database_new_id(Station *station, GError **error);

bool database_commit(Station *station, GError **error);
/* Commits and syncs. */
bool database_save(Station *station, GError **error);

/* Undoes what has been changed since the last commit, other than by operations. Returns false. */
bool database_undo(Station *station);

/* Call after reading. If that has failed, replaces `*error` with the cause, and recovers. */
bool database_check(Station *station, GError **error);

/* Call these two without the lock. They sync what has been committed, and every operation so far. */
void database_sync(Station *station);
bool database_sync_journal(Station *station, GError **error);
