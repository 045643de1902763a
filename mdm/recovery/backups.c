#include "mdm/recovery/backups.h"

#include "base/compress.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/paths.h"
#include "base/text.h"
#include "mdm/catalog/backup_rows.h"
#include "mdm/catalog/schema.h"
#include "mdm/core/tasks.h"
#include "mdm/sites/sites.h"

#include <fcntl.h>
#include <unistd.h>

#define PIECE_BYTES (2 * MIB)
#define PIECE_TIMEOUT_US (120 * SECOND_US)
#define TICK_US SECOND_US
#define RETRY_US (10 * SECOND_US)
#define JOINING_US (30 * SECOND_US)
#define SNAPSHOT_FILE "catalog.db.snapshot"

enum {
    BACKUP_SITES = 3,
    /* It rests this many times as long as a backup took. */
    REST_FACTOR = 100
};

/* There is one snapshot file, and each site has one name for what it is being sent. */
static GMutex one_at_a_time;

/* The last attempt to give the sites a backup, whoever asked for it. The next is timed from it. */
static struct {
    int64_t ended_us, took_us;
    uint64_t changes; /* that the last good one had */
    bool failed;
} last = {.changes = UINT64_MAX}; /* under one_at_a_time */

static bool keep_file(Store *store, const char *directory, const char *name, GError **error)
{
    g_autofree char *path = g_build_filename(directory, name, NULL);
    g_autofree char *data = NULL;
    size_t size = 0;
    if (!g_file_get_contents(path, &data, &size, error))
        return false;
    backup_keep_file(store, name, (ProtobufCBinaryData){size, (uint8_t *)data});
    return true;
}

static bool keep_keys(Store *store, const char *directory, GError **error)
{
    g_autofree char *keys = g_build_filename(directory, "keys", NULL);
    g_auto(Fd) fd = open(keys, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    g_autoptr(GPtrArray) names = io_list_directory(fd, error);
    for (unsigned i = 0; names && i < names->len; i++) {
        g_autofree char *name = g_build_filename("keys", names->pdata[i], NULL);
        g_autofree char *path = g_build_filename(directory, name, NULL);
        if (g_file_test(path, G_FILE_TEST_IS_REGULAR) && !keep_file(store, directory, name, error))
            return false;
    }
    return names;
}

/* A damaged catalog must not push the good backups out. */
static bool complete(const Manager *manager, const char *path, bool with_keys, GError **error)
{
    Store *store = store_open_copy(path, CATALOG_FORMAT, &(int){0}, error);
    if (!store)
        return false;
    store_begin(store);
    store_verify(store);
    bool ok = keep_file(store, manager->directory, FEDERATION_FILE, error) &&
              (!with_keys || keep_keys(store, manager->directory, error)) &&
              store_commit(store, false, error);
    store_close(store);
    return ok;
}

/* Returns a nameless file, or -1. */
static int make_backup(Manager *manager, bool with_keys, GError **error)
{
    assert_locked(&one_at_a_time);
    g_autofree char *path = g_build_filename(manager->directory, SNAPSHOT_FILE, NULL);
    unlink(path);
    bool taken = catalog_copy(manager->catalog, path, error) && complete(manager, path, with_keys, error);
    g_auto(Fd) snapshot = taken ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    unlink(path);
    g_auto(Fd) backup = taken ? io_open_scratch(manager->directory, error) : -1;
    return backup >= 0 && compress_file(snapshot, backup, error) ? g_steal_fd(&backup) : -1;
}

static bool send_backup(int fd, const char *name, MessageSink take, void *context, GError **error)
{
    g_autofree uint8_t *data = g_malloc(PIECE_BYTES);
    Atlas__BackupPiece piece = ATLAS__BACKUP_PIECE__INIT;
    for (piece.name = (char *)name; !piece.last; piece.offset += piece.data.len) {
        ssize_t size = io_read_at(fd, data, PIECE_BYTES, piece.offset, error);
        piece.data = (ProtobufCBinaryData){(size_t)size, data};
        piece.last = piece.data.len < PIECE_BYTES;
        if (size < 0 || !take(&piece, context, error))
            return false;
    }
    return true;
}

bool handle_backup(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    leases_flush(manager->leases, true);
    g_mutex_lock(&one_at_a_time);
    g_auto(Fd) fd = make_backup(manager, true, error);
    g_mutex_unlock(&one_at_a_time);
    return fd >= 0 && send_backup(fd, "", rpc_sink, call, error);
}

typedef struct {
    Sites *sites;
    uint32_t site;
} Delivery;

static bool deliver(const void *piece, void *context, GError **error)
{
    const Delivery *delivery = context;
    g_autoptr(Arena) arena = arena_new();
    return sites_call(delivery->sites, delivery->site, "StoreBackup", piece, PIECE_TIMEOUT_US, arena, error);
}

static int compare_room(const void *a, const void *b)
{
    double first = (*(Atlas__SiteStatus *const *)a)->resources->free_bytes;
    double second = (*(Atlas__SiteStatus *const *)b)->resources->free_bytes;
    return (first < second) - (first > second);
}

static bool shares_filesystem(const Atlas__SiteStatus *site, GPtrArray *chosen)
{
    for (unsigned i = 0; i < chosen->len; i++)
        if (g_str_equal(((const Atlas__SiteStatus *)chosen->pdata[i])->report->filesystem,
                        site->report->filesystem))
            return true;
    return false;
}

/* Those with the most room, on different filesystems as far as there are any. `tasks` may be NULL. */
static bool deliver_to_sites(Manager *manager, Tasks *tasks, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GPtrArray) chosen = g_ptr_array_new();
    g_autoptr(GError) cause = g_error_new(ATLAS_ERROR, EIO, "no site is up and has room");
    int64_t time_ns = clock_wall_ns();
    g_autofree char *name = g_strdup_printf(BACKUP_PREFIX "%s-%03d" BACKUP_SUFFIX, clock_stamp(time_ns).text,
                                            (int)(time_ns % SECOND_NS / SECOND_US));
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, arena);
    g_auto(Fd) fd = -1;
    if (count)
        qsort((void *)sites, count, sizeof(Atlas__SiteStatus *), compare_room);
    /* A third pass tries the metered sites, until one has taken it, if no other has. */
    for (size_t turn = 0; turn < 3 * count && chosen->len < (turn < 2 * count ? BACKUP_SITES : 1); turn++) {
        Atlas__SiteStatus *site = sites[turn % count];
        if (!site || site->state != ATLAS__SITE_STATE__UP || (site->metered && turn < 2 * count) ||
            (turn < count && shares_filesystem(site, chosen)))
            continue;
        if (fd < 0 && (fd = make_backup(manager, false, error)) < 0)
            return false;
        sites[turn % count] = NULL;
        g_clear_error(&cause);
        if (send_backup(fd, name, deliver, &(Delivery){manager->sites, site->id}, &cause))
            g_ptr_array_add(chosen, site);
        if (tasks)
            tasks_note(tasks, "site %s: %s%s", site->name, cause ? cause->message : BACKUPS_DIRECTORY "/",
                       cause ? "" : name);
    }
    if (!chosen->len)
        return error_move(error, &cause);
    if (tasks)
        tasks_tally(tasks, "sites", chosen->len);
    __atomic_store_n(&manager->backed_up_ns, time_ns, __ATOMIC_RELAXED);
    return true;
}

static struct {
    GMutex lock;
    char *text;
} problem;

char *backups_problem(Arena *arena)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&problem.lock);
    return arena_take(arena, text_printable(problem.text ? problem.text : ""));
}

/* Returns whether it is news. */
static bool note_problem(const GError *error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&problem.lock);
    g_autofree char *before = problem.text;
    problem.text = error ? g_strdup(error->message) : NULL;
    return error && g_strcmp0(before, error->message) != 0;
}

static bool back_up_to_sites(Manager *manager, Tasks *tasks, GError **error)
{
    assert_locked(&one_at_a_time);
    int64_t started_us = clock_now_us();
    uint64_t changes = catalog_changes(manager->catalog);
    g_autoptr(GError) cause = NULL;
    last.failed = !deliver_to_sites(manager, tasks, &cause);
    last.changes = last.failed ? last.changes : changes;
    last.ended_us = workers_now_us(manager->workers);
    last.took_us = clock_now_us() - started_us;
    if (note_problem(cause))
        g_warning("back up the catalog: %s; until a site takes one, keep a copy with 'atlasctl backup FILE'",
                  cause->message);
    return !cause || error_move(error, &cause);
}

bool handle_backup_to_sites(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    g_autoptr(Tasks) tasks = tasks_new(call);
    leases_flush(manager->leases, true);
    g_mutex_lock(&one_at_a_time);
    bool ok = back_up_to_sites(manager, tasks, error);
    g_mutex_unlock(&one_at_a_time);
    return ok && tasks_finish(tasks, "site", "failed", error);
}

static bool is_due(Manager *manager)
{
    assert_locked(&one_at_a_time);
    int64_t every_us = settings_us(manager->settings, SETTING_BACKUP_EVERY);
    int64_t rest_us = MAX(last.failed ? MIN(every_us, RETRY_US) : every_us, last.took_us * REST_FACTOR);
    return every_us && catalog_changes(manager->catalog) != last.changes &&
           (!last.ended_us || workers_now_us(manager->workers) - last.ended_us >= rest_us);
}

typedef struct {
    Manager *manager;
    /* Sites that are started with the manager take a moment to join, which is no problem to report. */
    int64_t joining_us; /* how much longer to wait for the first */
} Schedule;

static int64_t back_up_if_due(void *context)
{
    Schedule *schedule = context;
    Manager *manager = schedule->manager;
    if (schedule->joining_us > 0) {
        schedule->joining_us = sites_count(manager->sites).up ? 0 : schedule->joining_us - TICK_US;
        return TICK_US;
    }
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&one_at_a_time);
    if (is_due(manager))
        back_up_to_sites(manager, NULL, NULL);
    return TICK_US;
}

void backups_start(Manager *manager)
{
    Schedule *schedule = g_memdup2(&(Schedule){manager, JOINING_US}, sizeof(Schedule));
    worker_start(worker_new(manager->workers, "backups", (Pacing){0}, back_up_if_due, schedule), 0);
}
