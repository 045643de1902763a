#include "station/upkeep.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/process.h"
#include "client/session/batcher.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/objects.h"
#include "station/database.h"
#include "station/outbox.h"

#include <fcntl.h>
#include <unistd.h>

#define TICK_US (500 * MILLISECOND_US)
#define COMMIT_US (5 * SECOND_US)
#define SETTLE_US (30 * SECOND_US)
#define READERS_GRACE_NS (600 * SECOND_NS)

enum {
    /* The lock is given up after each so many. */
    FILES_AT_A_TIME = 1000,
    /* A start must look at each file that is not settled, so they are settled sooner after this many. */
    SETTLE_OPS = 32768,
    /* A disk with less than this part of it free is short of room. */
    ROOM_DIVISOR = 10
};

/* An object that was never made, or whose name was not synced, is empty. */
static bool stat_object(const Root *root, const ObjectInfo *object, struct stat *info, GError **error)
{
    g_autoptr(GError) cause = NULL;
    g_auto(Fd) fd = root_open(root, bytes_text(object->live->path), O_RDONLY, &cause);
    *info = (struct stat){0};
    if (fd < 0)
        return error_is(cause, ENOENT) || error_move(error, &cause);
    return fstat(fd, info) == 0 || fail_errno(error, "stat %s", bytes_text(object->live->path));
}

bool upkeep_measure(Station *station, uint64_t ino, bool if_longer, GError **error)
{
    assert_locked(&station->lock);
    g_autoptr(Arena) arena = arena_new();
    Attr attr = {0};
    if (!inode_load(station->store, ino, &attr, NULL) || !attr.location.site)
        return database_check(station, error);
    Atlas__Placed placed = location_to_placed(&attr.location);
    Atlas__Update update =
        MESSAGE(update, .ino = ino, .placed = &placed, .truncated = true, .mtime_ns = attr.mtime_ns);
    Atlas__Op op = OP(UPDATE, update, &update);
    op.time_ns = attr.ctime_ns;
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(station->store, ino, &count, arena);
    for (const ObjectInfo *object = objects; object < objects + count && object->live_count; object++) {
        struct stat info;
        if (!stat_object(&station->root, object, &info, error))
            return false;
        uint64_t size = object->bounded ? MIN((uint64_t)info.st_size, object[1].start - object->start)
                                        : (uint64_t)info.st_size;
        update.size = size ? object->start + size : update.size;
        update.blocks += (uint64_t)info.st_blocks;
        /* A time that was set after the last write stands. */
        if (timespec_to_ns(info.st_mtim) > op.time_ns)
            op.time_ns = update.mtime_ns = timespec_to_ns(info.st_mtim);
        if (attr.location.irregular)
            MESSAGE_APPEND(arena, &update, tags, object->live->tag);
    }
    if (if_longer && update.size <= attr.size)
        return true;
    return database_apply(station, &op, true, &(bool){false}, arena, error);
}

static bool measure_unsettled(Station *station, GError **error)
{
    LOCK(station);
    GArray *inos = station->inherited = rows_list_unsettled(station->store, NULL);
    for (unsigned i = 0; i < inos->len; i++) {
        if (!upkeep_measure(station, g_array_index(inos, uint64_t, i), false, error))
            return false;
        outbox_seal_if_full(station);
    }
    return database_check(station, error);
}

bool upkeep_measure_inherited(Station *station, GError **error)
{
    for (unsigned i = 0;; i++, g_thread_yield()) {
        LOCK(station);
        if (i >= station->inherited->len)
            return true;
        uint64_t ino = g_array_index(station->inherited, uint64_t, i);
        if (!holds_any(station->store, ino, true) && !upkeep_measure(station, ino, true, error))
            return false;
        outbox_seal_if_full(station);
    }
}

bool upkeep_settle(Station *station, GError **error)
{
    if (!upkeep_measure_inherited(station, error))
        return false;
    g_autoptr(GArray) generations = numbers_new();
    g_mutex_lock(&station->lock);
    g_array_set_size(station->inherited, 0);
    g_autoptr(GArray) inos = rows_list_unsettled(station->store, generations);
    g_mutex_unlock(&station->lock);
    if (inos->len && !fault_omits("station.settle") && syncfs(station->root_fd) != 0)
        return fail_errno(error, "sync %s", station->root.path);
    for (unsigned done = 0; done < inos->len; g_thread_yield()) {
        LOCK(station);
        for (unsigned end = MIN(done + FILES_AT_A_TIME, inos->len); done < end; done++)
            rows_settle(station->store, g_array_index(inos, uint64_t, done),
                        g_array_index(generations, uint64_t, done));
    }
    return true;
}

static uint64_t count_operations(Station *station)
{
    LOCK(station);
    return station->facts.op_seq;
}

static void await_settling(Station *station, uint64_t settled_ops)
{
    int64_t due_us = clock_now_us() + SETTLE_US;
    do
        g_usleep(TICK_US);
    while (clock_now_us() < due_us && count_operations(station) < settled_ops + SETTLE_OPS);
}

static void *run_settling(void *context)
{
    Station *station = context;
    for (uint64_t settled_ops = count_operations(station);;) {
        g_autoptr(GError) error = NULL;
        await_settling(station, settled_ops);
        settled_ops = count_operations(station);
        upkeep_settle(station, &error);
        LOCK(station);
        state_report(station, PROBLEM_SITE, error ? error->message : NULL);
    }
    return NULL;
}

/* Returns whether there may be more. */
static bool delete_files(Station *station)
{
    LOCK(station);
    g_autoptr(GArray) inos = rows_list_unreferenced(station->store, FILES_AT_A_TIME);
    for (unsigned i = 0; i < inos->len; i++) {
        Attr attr = {0};
        if (inode_load(station->store, g_array_index(inos, uint64_t, i), &attr, NULL))
            inode_delete(station->store, &attr);
    }
    rows_doom_retired(station->store, clock_wall_ns() + READERS_GRACE_NS);
    return database_check(station, NULL) && inos->len == FILES_AT_A_TIME;
}

/* Returns how many it has removed. */
static size_t remove_objects(Station *station, int64_t until_ns)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    g_mutex_lock(&station->lock);
    const ReplicaId *ids = rows_list_doomed(station->store, until_ns, FILES_AT_A_TIME, &count, arena);
    bool committed = count && database_commit(station, NULL);
    g_mutex_unlock(&station->lock);
    if (!committed)
        return 0;
    database_sync(station);
    g_autoptr(GError) error = NULL;
    size_t removed = 0;
    while (removed < count && fault_pass("station.removing", &error) &&
           root_remove(&station->root, object_path(ids[removed].object, ids[removed].tag).text, &error))
        removed++;
    LOCK(station);
    for (size_t i = 0; i < removed; i++)
        rows_drop_doomed(station->store, ids[i]);
    if (error)
        state_report(station, PROBLEM_SITE, error->message);
    return removed;
}

static bool reap(Station *station, int64_t until_ns)
{
    bool any = false;
    for (bool more = true; more; g_thread_yield()) {
        more = delete_files(station);
        size_t removed = remove_objects(station, until_ns);
        any |= removed > 0;
        more |= removed == FILES_AT_A_TIME;
    }
    return any;
}

bool upkeep_reclaim(Station *station)
{
    return reap(station, INT64_MAX);
}

static bool is_short_of_room(const Station *station)
{
    struct statvfs space;
    return fstatvfs(station->root_fd, &space) == 0 &&
           (space.f_bavail < space.f_blocks / ROOM_DIVISOR || space.f_favail < space.f_files / ROOM_DIVISOR);
}

static void commit_if_due(Station *station)
{
    LOCK(station);
    if (store_changes(station->store) != station->committed_changes &&
        clock_now_us() - station->committed_us >= COMMIT_US)
        database_commit(station, NULL);
}

static void *run_upkeep(void *context)
{
    for (Station *station = context;; g_usleep(TICK_US)) {
        bool at_once = is_short_of_room(station) || uplink_is_cut_off(station->session->uplink);
        reap(station, at_once ? INT64_MAX : clock_wall_ns());
        commit_if_due(station);
        database_sync(station);
    }
    return NULL;
}

bool upkeep_start(Station *station, GError **error)
{
    if (!measure_unsettled(station, error))
        return fail_prefix(error, "measure the files that were being written");
    process_start_thread("home upkeep", run_upkeep, station);
    process_start_thread("settler", run_settling, station);
    return true;
}
