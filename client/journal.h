/* The operations that a client has carried out under a lease and the manager has not committed yet. They
 * survive the crash of the client's process. The journal is not synced: fsync(2) waits for the manager
 * instead. Not thread-safe. */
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

/* Appends what the journal in `cache_directory` holds to `records`, an array of Record. A record that
 * was cut short ends it. */
Journal *journal_open(const char *cache_directory, GArray *records, GError **error);

bool journal_has_records(const char *cache_directory);

bool journal_append(Journal *journal, const Record *record, GError **error);

/* Frees the space of records before `seq`, a file at a time. UINT64_MAX empties the journal. */
void journal_trim(Journal *journal, uint64_t seq);

/* One record as a file of its own, durably. */
bool record_save(const Record *record, const char *path, GError **error);
bool record_load(Record *record, const char *path, GError **error);
