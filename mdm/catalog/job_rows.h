/* Jobs and their slices as rows of the catalog. mdm/jobs/job.h says what they are. */
#pragma once

#include "mdm/catalog/catalog.h"
#include "proto/site.pb-c.h"

/* A row records only whether a slice is done. Any other is loaded as unplaced. */
typedef enum {
    SLICE_UNPLACED,
    SLICE_WAITING, /* to be stored */
    SLICE_QUEUED,
    SLICE_RUNNING,
    SLICE_FAILED,
    SLICE_DONE
} SliceState;

typedef struct {
    /* Of its file. */
    uint64_t ino, size;
    uint64_t version; /* 0 while it is being stored */
    const char *path, *sites;

    uint64_t start, end;
    bool exact; /* a line is taken to start at `start` */
    SliceState state;
    uint64_t begin, finish; /* of the lines that were taken; both `end` if there were none */
    uint64_t result_offset, result_bytes, checksum;

    /* These are not stored. */
    uint32_t home; /* a site that has its first byte */
    unsigned attempts;
    Atlas__Outcome *failure;
} Slice;

typedef struct {
    ProtobufCBinaryData record; /* a packed Atlas__Job */
    bool has_result;
} JobRow;

uint64_t job_rows_next_id(Store *store);
void job_row_put(Store *store, uint64_t job, ProtobufCBinaryData record);
/* Keeps a file that has no name until the job ends. */
void job_row_keep_input(Store *store, uint64_t job, uint64_t ino);
void job_row_end(Store *store, uint64_t job, uint64_t result_bytes);

/* The jobs that have not ended, the oldest first. */
JobRow *job_rows_list_active(Store *store, size_t *count, Arena *arena);
/* That job, or for 0 all, the newest first. */
JobRow *job_rows_list(Store *store, uint64_t job, size_t *count, Arena *arena);

void job_row_put_slice(Store *store, uint64_t job, size_t number, const Slice *slice);
Slice *job_row_load_slices(Store *store, uint64_t job, size_t *count, Arena *arena);

typedef struct {
    int64_t expired_ns; /* a result that is older goes */
    int64_t fresh_ns;   /* one that is newer stays */
    /* Between those, the newest stay, up to these limits. */
    uint64_t max_bytes;
    unsigned max_jobs;
} JobRetention;

/* The jobs whose results should go, as uint64_t. Empty if the catalog cannot be read. */
GArray *job_rows_list_expired(Catalog *catalog, JobRetention retention);
void job_row_drop_result(Store *store, uint64_t job);
/* Deletes the jobs that have no result, except among the newest `kept`. */
bool job_rows_prune(Catalog *catalog, unsigned kept, GError **error);
