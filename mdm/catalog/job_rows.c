#include "mdm/catalog/job_rows.h"

#include "base/clock.h"

#define SLICE_COLUMNS                                                                             \
    "ino, version, size, path, sites, first, last, exact, done, began, finished, result_offset, " \
    "result_bytes, checksum"

uint64_t job_rows_next_id(Store *store)
{
    return store_number(store, "SELECT MAX(id) FROM job") + 1;
}

void job_row_put(Store *store, uint64_t job, ProtobufCBinaryData record)
{
    store_run(store, "INSERT INTO job VALUES(?1, NULL, NULL, ?2) ON CONFLICT(id) DO UPDATE SET record = ?2",
              INT(job), BLOB(record));
}

void job_row_keep_input(Store *store, uint64_t job, uint64_t ino)
{
    store_run(store, "INSERT INTO job_input VALUES(?1, ?2)" UNLESS_TAKEN, INT(ino), INT(job));
}

void job_row_end(Store *store, uint64_t job, uint64_t result_bytes)
{
    store_run(store, "DELETE FROM job_input WHERE job = ?1", INT(job));
    store_run(store, "UPDATE job SET ended = ?2, result_bytes = ?3 WHERE id = ?1", INT(job),
              INT(clock_wall_ns()), INT(result_bytes));
}

#define SELECT_JOBS "SELECT record, result_bytes IS NOT NULL FROM job"

static JobRow *collect_jobs(Rows *rows, size_t *count, Arena *arena)
{
    JobRow *jobs = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, jobs, *count, ((JobRow){rows_copy(rows, 0, arena), rows_int(rows, 1)}));
    rows_free(rows);
    return jobs;
}

JobRow *job_rows_list_active(Store *store, size_t *count, Arena *arena)
{
    return collect_jobs(store_select(store, SELECT_JOBS " WHERE ended IS NULL ORDER BY id"), count, arena);
}

JobRow *job_rows_list(Store *store, uint64_t job, size_t *count, Arena *arena)
{
    return collect_jobs(store_select(store, SELECT_JOBS " WHERE id BETWEEN ?1 AND ?2 ORDER BY id DESC",
                                     INT(job), INT(job ? job : INT64_MAX)),
                        count, arena);
}

void job_row_put_slice(Store *store, uint64_t job, size_t number, const Slice *slice)
{
    store_run(store, "DELETE FROM slice WHERE job = ?1 AND number = ?2", INT(job), INT(number));
    store_run(store,
              "INSERT INTO slice(job, number, " SLICE_COLUMNS
              ") VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16)",
              INT(job), INT(number), INT(slice->ino), INT(slice->version), INT(slice->size),
              BLOB(bytes_of(slice->path)), TEXT(slice->sites), INT(slice->start), INT(slice->end),
              INT(slice->exact), INT(slice->state == SLICE_DONE), INT(slice->begin), INT(slice->finish),
              INT(slice->result_offset), INT(slice->result_bytes), INT(slice->checksum));
}

static Slice slice_from_row(Rows *rows, Arena *arena)
{
    return (Slice){.ino = rows_u64(rows, 0),
                   .version = rows_u64(rows, 1),
                   .size = rows_u64(rows, 2),
                   .path = bytes_text(rows_copy(rows, 3, arena)),
                   .sites = arena_text(arena, rows_text(rows, 4)),
                   .start = rows_u64(rows, 5),
                   .end = rows_u64(rows, 6),
                   .exact = rows_int(rows, 7),
                   .state = rows_int(rows, 8) ? SLICE_DONE : SLICE_UNPLACED,
                   .begin = rows_u64(rows, 9),
                   .finish = rows_u64(rows, 10),
                   .result_offset = rows_u64(rows, 11),
                   .result_bytes = rows_u64(rows, 12),
                   .checksum = rows_u64(rows, 13)};
}

Slice *job_row_load_slices(Store *store, uint64_t job, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT " SLICE_COLUMNS " FROM slice WHERE job = ?1 ORDER BY number", INT(job));
    Slice *slices = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, slices, *count, slice_from_row(rows, arena));
    return slices;
}

GArray *job_rows_list_expired(Catalog *catalog, JobRetention retention)
{
    return catalog_collect(
        catalog,
        "SELECT id FROM (SELECT id, ended, SUM(result_bytes) OVER (ORDER BY id DESC) AS total FROM job"
        " WHERE result_bytes IS NOT NULL) kept WHERE ended < ?1"
        " OR (ended < ?2 AND (total > ?3 OR id <= (SELECT MAX(id) FROM job) - ?4))",
        INT(retention.expired_ns), INT(retention.fresh_ns), INT(retention.max_bytes),
        INT(retention.max_jobs));
}

void job_row_drop_result(Store *store, uint64_t job)
{
    store_run(store, "DELETE FROM slice WHERE job = ?1", INT(job));
    store_run(store, "UPDATE job SET result_bytes = NULL WHERE id = ?1", INT(job));
}

bool job_rows_prune(Catalog *catalog, unsigned kept, GError **error)
{
    return catalog_run(catalog, LAZILY, error,
                       "DELETE FROM job WHERE ended IS NOT NULL AND result_bytes IS NULL"
                       " AND id <= (SELECT MAX(id) FROM job) - ?1",
                       INT(kept));
}
