#include "mdm/catalog/file_locks.h"

/* As in Linux, a longer cycle of waiters goes unnoticed. */
enum {
    MAX_DEADLOCK_STEPS = 10
};

#define LOCK_COLUMNS "ino, session, owner, flock, exclusive, first, last, pid, file, closing"
#define OF_OWNER "ino = ?1 AND flock = ?2 AND session = ?3 AND owner = ?4"
#define OWNER_VALUES(range) INT((range)->ino), INT((range)->flock), INT((range)->session), INT((range)->owner)

static bool next_lock(Rows *rows, FileLock *range)
{
    if (!rows_next(rows))
        return false;
    *range = (FileLock){rows_u64(rows, 0), rows_u64(rows, 1), rows_u64(rows, 2), rows_int(rows, 3),
                        rows_int(rows, 4), rows_u64(rows, 5), rows_u64(rows, 6), rows_u32(rows, 7),
                        rows_u64(rows, 8), rows_int(rows, 9)};
    return true;
}

static void insert(Store *store, const FileLock *range, bool waiting)
{
    store_run(store, "INSERT INTO file_lock VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)",
              OWNER_VALUES(range), INT(waiting), INT(range->first), INT(range->last), INT(range->exclusive),
              INT(range->pid), INT(range->file), INT(range->closing));
}

bool file_locks_find_blocker(Store *store, const FileLock *wanted, FileLock *blocker)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT " LOCK_COLUMNS " FROM file_lock WHERE ino = ?1 AND flock = ?2 AND waiting = 0"
        " AND (session <> ?3 OR owner <> ?4) AND last >= ?5 AND first <= ?6 AND (exclusive <> 0 OR ?7 <> 0)",
        OWNER_VALUES(wanted), INT(wanted->first), INT(wanted->last), INT(wanted->exclusive));
    return next_lock(rows, blocker);
}

bool file_locks_would_deadlock(Store *store, const FileLock *wanted, FileLock blocker)
{
    for (int step = 0; step < MAX_DEADLOCK_STEPS; step++) {
        g_autoptr(Rows) rows = store_select(
            store,
            "SELECT " LOCK_COLUMNS " FROM file_lock WHERE waiting <> 0 AND session = ?1 AND owner = ?2",
            INT(blocker.session), INT(blocker.owner));
        FileLock awaited;
        if (!next_lock(rows, &awaited) || !file_locks_find_blocker(store, &awaited, &blocker))
            return false;
        if (blocker.session == wanted->session && blocker.owner == wanted->owner)
            return true;
    }
    return false;
}

void file_locks_set(Store *store, FileLock range, bool unlock)
{
    g_assert(range.first <= range.last && range.last <= INT64_MAX);
    g_autoptr(GArray) remains = g_array_new(FALSE, FALSE, sizeof(FileLock));
    const FileLock wanted = range;
#define TOUCHING OF_OWNER " AND waiting = 0 AND last >= ?5 - 1 AND first - 1 <= ?6"
    g_autoptr(Rows) rows = store_select(store, "SELECT " LOCK_COLUMNS " FROM file_lock WHERE " TOUCHING,
                                        OWNER_VALUES(&wanted), INT(wanted.first), INT(wanted.last));
    for (FileLock old; next_lock(rows, &old);) {
        if (!unlock && old.exclusive == wanted.exclusive) {
            range.first = MIN(range.first, old.first);
            range.last = MAX(range.last, old.last);
            continue;
        }
        FileLock before = old;
        FileLock after = old;
        before.last = MIN(old.last, wanted.first - 1);
        after.first = MAX(old.first, wanted.last + 1);
        if (old.first < wanted.first)
            g_array_append_val(remains, before);
        if (old.last > wanted.last)
            g_array_append_val(remains, after);
    }
    store_run(store, "DELETE FROM file_lock WHERE " TOUCHING, OWNER_VALUES(&wanted), INT(wanted.first),
              INT(wanted.last));
    if (!unlock)
        g_array_append_val(remains, range);
    for (unsigned i = 0; i < remains->len; i++)
        insert(store, &g_array_index(remains, FileLock, i), false);
}

void file_locks_wait(Store *store, const FileLock *wanted)
{
    insert(store, wanted, true);
}

void file_locks_stop_waiting(Store *store, const FileLock *wanted)
{
    store_run(store, "DELETE FROM file_lock WHERE " OF_OWNER " AND waiting <> 0", OWNER_VALUES(wanted));
}

void file_locks_mark_closing(Store *store, const FileLock *like)
{
    store_run(store, "UPDATE file_lock SET closing = 1 WHERE ino = ?1 AND session = ?2 AND file = ?3",
              INT(like->ino), INT(like->session), INT(like->file));
}

void file_locks_release_file(Store *store, const FileLock *like)
{
    store_run(store, "DELETE FROM file_lock WHERE ino = ?1 AND session = ?2 AND file = ?3", INT(like->ino),
              INT(like->session), INT(like->file));
}

GArray *file_locks_closing_sessions(Catalog *catalog, uint64_t ino, GError **error)
{
    return catalog_select(catalog, error,
                          "SELECT DISTINCT session FROM file_lock WHERE ino = ?1 AND closing <> 0", INT(ino));
}
