/* The operations that a client has carried out under a lease and the manager has not committed yet. They
 * survive the crash of the client's process. Its journal is not synced: fsync(2) waits for the manager
 * instead. A station has one too, for what its own catalog has not committed, and does sync it.
 * Not thread-safe. */
#pragma once

#include "proto/message.h"
#include "proto/ops.pb-c.h"

typedef struct Journal Journal;

typedef struct {
    uint64_t seq;
    GBytes *op;    /* packed */
    GBytes *body;  /* the whole of a small file, for an Update that replaces its object; else NULL */
    GBytes *sites; /* with a body, where it may go: uint32_t, none for anywhere */
} Record;

void record_clear(Record *record);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Record, record_clear)

Atlas__Op *record_unpack(const Record *record, Arena *arena, GError **error);

/* Appends what the journal in `cache_directory` holds to `records`, an array of Record that clears its
 * elements. It ends at a record that is cut short or missing, unless the manager has that one: it has all up
 * to `committed_seq`. */
Journal *journal_open(const char *cache_directory, uint64_t committed_seq, GArray *records, GError **error);

bool journal_has_records(const char *cache_directory);

bool journal_append(Journal *journal, const Record *record, GError **error);

/* Returns a new descriptor, or -1. Syncing that makes every record so far durable, and need not hold up the
 * next. It fails if there has been none since the journal was opened or emptied. */
int journal_prepare_sync(Journal *journal, GError **error);

/* Frees the space of records before `seq`, a file at a time. A file that cannot be removed is left for the
 * next call, and a power cut may bring one back. */
void journal_trim(Journal *journal, uint64_t seq);

/* Empties it for good. Call before its sequence numbers are used again or forgotten. */
bool journal_clear(Journal *journal, GError **error);

/* One record as a file of its own, durably. */
bool record_save(const Record *record, const char *path, GError **error);
bool record_load(Record *record, const char *path, GError **error);
