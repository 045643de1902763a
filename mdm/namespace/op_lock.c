/* fcntl and flock locks. They are rows of the catalog, so they outlast a restart of the manager. An
 * owner's rows never overlap. A row marked `waiting` is a request that is being asked again and again,
 * kept only to find deadlocks. */
#include "mdm/namespace/ops.h"

#include "base/error.h"

/* As in Linux, a longer cycle of waiters goes unnoticed. */
enum {
    MAX_DEADLOCK_STEPS = 10
};

typedef struct {
    uint64_t ino, session, owner;
    bool flock, exclusive;
    uint64_t first, last;
    uint32_t pid;
    uint64_t file;
    bool closing;
} Range;

#define RANGE_COLUMNS "ino, session, owner, flock, exclusive, first, last, pid, file, closing"
#define OF_OWNER "ino = ?1 AND flock = ?2 AND session = ?3 AND owner = ?4"
#define OWNER_VALUES(range) INT((range)->ino), INT((range)->flock), INT((range)->session), INT((range)->owner)

static bool next_range(Rows *rows, Range *range)
{
    if (!rows_next(rows))
        return false;
    *range = (Range){rows_u64(rows, 0), rows_u64(rows, 1), rows_u64(rows, 2), rows_int(rows, 3),
                     rows_int(rows, 4), rows_u64(rows, 5), rows_u64(rows, 6), rows_u32(rows, 7),
                     rows_u64(rows, 8), rows_int(rows, 9)};
    return true;
}

static void insert(Store *store, const Range *range, bool waiting)
{
    store_run(store, "INSERT INTO file_lock VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)",
              OWNER_VALUES(range), INT(waiting), INT(range->first), INT(range->last), INT(range->exclusive),
              INT(range->pid), INT(range->file), INT(range->closing));
}

static bool find_blocker(Store *store, const Range *wanted, Range *blocker)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT " RANGE_COLUMNS " FROM file_lock WHERE ino = ?1 AND flock = ?2 AND waiting = 0"
        " AND (session <> ?3 OR owner <> ?4) AND last >= ?5 AND first <= ?6 AND (exclusive <> 0 OR ?7 <> 0)",
        OWNER_VALUES(wanted), INT(wanted->first), INT(wanted->last), INT(wanted->exclusive));
    return next_range(rows, blocker);
}

static bool would_deadlock(Store *store, const Range *wanted, Range blocker)
{
    for (int step = 0; step < MAX_DEADLOCK_STEPS; step++) {
        g_autoptr(Rows) rows = store_select(
            store,
            "SELECT " RANGE_COLUMNS " FROM file_lock WHERE waiting <> 0 AND session = ?1 AND owner = ?2",
            INT(blocker.session), INT(blocker.owner));
        Range awaited;
        if (!next_range(rows, &awaited) || !find_blocker(store, &awaited, &blocker))
            return false;
        if (blocker.session == wanted->session && blocker.owner == wanted->owner)
            return true;
    }
    return false;
}

/* Takes the range out of the owner's locks, and puts it back as one with its like neighbours unless
 * it is being unlocked. */
static void set_range(Store *store, Range range, bool unlock)
{
    g_autoptr(GArray) remains = g_array_new(FALSE, FALSE, sizeof(Range));
    const Range wanted = range;
#define TOUCHING OF_OWNER " AND waiting = 0 AND last >= ?5 - 1 AND first - 1 <= ?6"
    g_autoptr(Rows) rows = store_select(store, "SELECT " RANGE_COLUMNS " FROM file_lock WHERE " TOUCHING,
                                        OWNER_VALUES(&wanted), INT(wanted.first), INT(wanted.last));
    for (Range old; next_range(rows, &old);) {
        if (!unlock && old.exclusive == wanted.exclusive) {
            range.first = MIN(range.first, old.first);
            range.last = MAX(range.last, old.last);
            continue;
        }
        Range before = old;
        Range after = old;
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
        insert(store, &g_array_index(remains, Range, i), false);
}

static void show_blocker(Change *change, const Range *blocker)
{
    Atlas__Lock *lock = MESSAGE_NEW(change->arena, lock);
    lock->type = blocker->exclusive ? ATLAS__LOCK__TYPE__WRITE : ATLAS__LOCK__TYPE__READ;
    lock->start = blocker->first;
    lock->end = blocker->last;
    /* A process id means nothing on another client. */
    lock->pid = blocker->session == change->claim.session ? blocker->pid : 0;
    lock->closing = blocker->closing;
    change->result->blocker = lock;
}

bool op_lock(Change *change, const Atlas__Lock *lock, GError **error)
{
    Store *store = change->store;
    Range wanted = {lock->ino,
                    change->claim.session,
                    lock->owner,
                    lock->flock,
                    lock->type == ATLAS__LOCK__TYPE__WRITE,
                    lock->start,
                    lock->end,
                    lock->pid,
                    lock->file,
                    false};
    if (!wanted.session || wanted.first > wanted.last || wanted.last > INT64_MAX)
        return fail(error, EINVAL, "a lock needs a session and a range");
    if (lock->closing) {
        store_run(store, "UPDATE file_lock SET closing = 1 WHERE ino = ?1 AND session = ?2 AND file = ?3",
                  INT(wanted.ino), INT(wanted.session), INT(wanted.file));
        return true;
    }
    bool unlock = lock->type == ATLAS__LOCK__TYPE__UNLOCK;
    if (unlock && !lock->owner) {
        store_run(store, "DELETE FROM file_lock WHERE ino = ?1 AND session = ?2 AND file = ?3",
                  INT(wanted.ino), INT(wanted.session), INT(wanted.file));
        return true;
    }
    store_run(store, "DELETE FROM file_lock WHERE " OF_OWNER " AND waiting <> 0", OWNER_VALUES(&wanted));
    Range blocker;
    if (unlock || !find_blocker(store, &wanted, &blocker)) {
        if (!lock->test)
            set_range(store, wanted, unlock);
        return true;
    }
    /* The refusal goes in the result, since a failure would undo what is written here. */
    show_blocker(change, &blocker);
    change->result->code = lock->test ? 0 : EWOULDBLOCK;
    if (lock->flock && !lock->test)
        /* As in Linux, changing a flock gives up the old one first, so that two readers can both upgrade. */
        set_range(store, wanted, true);
    else if (lock->wait && would_deadlock(store, &wanted, blocker))
        change->result->code = EDEADLK;
    else if (lock->wait)
        insert(store, &wanted, true);
    return true;
}
