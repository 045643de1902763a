#include "mdm/catalog/quota_rows.h"

#include "mdm/catalog/inodes.h"
#include "mdm/catalog/schema.h"

#define SELECT_QUOTAS "SELECT dir, bytes, files, max_bytes, max_files FROM quota"

static bool next_quota(Rows *rows, Quota *quota)
{
    if (!rows_next(rows))
        return false;
    *quota = (Quota){rows_u64(rows, 0), rows_int(rows, 1), rows_int(rows, 2), rows_int(rows, 3),
                     rows_int(rows, 4)};
    return true;
}

bool quota_load(Store *store, uint64_t dir, Quota *quota)
{
    g_autoptr(Rows) rows = store_select(store, SELECT_QUOTAS " WHERE dir = ?1", INT(dir));
    return next_quota(rows, quota);
}

Quota *quotas_list(Store *store, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, SELECT_QUOTAS " ORDER BY dir");
    Quota *all = NULL;
    *count = 0;
    for (Quota quota; next_quota(rows, &quota);)
        ARENA_APPEND(arena, all, *count, quota);
    return all;
}

void quota_set_limits(Store *store, uint64_t dir, int64_t max_bytes, int64_t max_files)
{
    if (!max_bytes && !max_files) {
        store_run(store, "DELETE FROM quota WHERE dir = ?1", INT(dir));
    } else if (!store_change(store, "UPDATE quota SET max_bytes = ?2, max_files = ?3 WHERE dir = ?1",
                             INT(dir), INT(max_bytes), INT(max_files))) {
        store_run(store, "INSERT INTO quota VALUES(?1, ?2, ?3, 0, 0)", INT(dir), INT(max_bytes),
                  INT(max_files));
        quotas_recount(store, dir, true);
    }
}

void quota_add_use(Store *store, uint64_t dir, int64_t bytes, int64_t files)
{
    store_run(store,
              "UPDATE quota SET bytes = LEAST(CAST(bytes AS NUMERIC) + ?2, 9223372036854775807),"
              " files = files + ?3 WHERE dir = ?1",
              INT(dir), INT(bytes), INT(files));
}

Quota quotas_count_tree(Store *store, uint64_t dir)
{
    g_autoptr(Rows) rows = store_select(
        store, WITH_BELOW "SELECT i.size, i.mode FROM below b JOIN inode i ON i.ino = b.ino", INT(dir));
    Quota total = {.dir = dir};
    for (; rows_next(rows); total.files++)
        if (S_ISREG(rows_u32(rows, 1)))
            total.bytes += MIN(rows_int(rows, 0), INT64_MAX - total.bytes);
    return total;
}

bool quotas_recount(Store *store, uint64_t dir, bool correct)
{
    Quota total = quotas_count_tree(store, dir);
    bool wrong = store_number(store, "SELECT bytes <> ?2 OR files <> ?3 FROM quota WHERE dir = ?1", INT(dir),
                              INT(total.bytes), INT(total.files));
    if (wrong && correct)
        store_run(store, "UPDATE quota SET bytes = ?2, files = ?3 WHERE dir = ?1", INT(dir), INT(total.bytes),
                  INT(total.files));
    return wrong;
}

int64_t quotas_promised_bytes(Store *store, uint64_t dir, uint64_t except)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT MAX(h.allowance) - i.size, e.dir FROM hold h CROSS JOIN inode i ON i.ino = h.ino"
        " CROSS JOIN entry e ON e.ino = h.ino WHERE h.allowance > 0 AND h.allowance > i.size AND h.ino <> ?1"
        " GROUP BY e.dir, e.name, i.size",
        INT(except));
    int64_t bytes = 0;
    while (rows_next(rows))
        if (inode_is_within(store, rows_u64(rows, 1), dir))
            bytes += MIN(rows_int(rows, 0), INT64_MAX - bytes);
    return bytes;
}
