#include "test/simulation/disk.h"

#include "base/io.h"
#include "test/simulation/run.h"
#include "test/simulation/wrap.h"

#include <errno.h>
#include <fcntl.h>
#include <sqlite3.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

typedef struct {
    sqlite3 *db;
    const Process *process;
} Connection;

/* A file that has been synced. It is kept open, so that no other gets its number. */
typedef struct {
    ino_t ino;
    off_t bytes;
} Synced;

static GSList *connections, *synced_files;

static struct stat stat_of(const char *path)
{
    struct stat info;
    return stat(path, &info) == 0 ? info : (struct stat){0};
}

static Synced *find_synced(ino_t ino)
{
    for (const GSList *item = synced_files; item; item = item->next)
        if (((Synced *)item->data)->ino == ino)
            return item->data;
    return NULL;
}

static void note_synced(int fd, const struct stat *info)
{
    if (!find_synced(info->st_ino)) {
        if (dup(fd) < 0)
            run_fail("keep a file open: %s", g_strerror(errno));
        synced_files = g_slist_prepend(synced_files, g_memdup2(&(Synced){info->st_ino, 0}, sizeof(Synced)));
    }
    Synced *synced = find_synced(info->st_ino);
    synced->bytes = MAX(synced->bytes, info->st_size);
}

static void await_disk(void)
{
    scheduler_stall(choose_us(100, chance(2) ? SECOND_US : 20 * MILLISECOND_US));
}

WRAP(int, fdatasync, int fd)
{
    struct stat before;
    if (fstat(fd, &before) != 0)
        return -1;
    await_disk();
    note_synced(fd, &before);
    return 0;
}

WRAP(int, syncfs, int fd)
{
    (void)fd;
    await_disk();
    return 0;
}

/* A simulated process that dies closes nothing, so its lock would last. */
WRAP(int, flock, int fd, int operation)
{
    (void)fd;
    (void)operation;
    return 0;
}

WRAP(int, fsync, int fd)
{
    return __wrap_fdatasync(fd);
}

/* A run must not depend on how much room the real disk has, nor take any for the catalog's reserve. */
WRAP(int, statvfs64, const char *path, struct statvfs64 *space)
{
    (void)path;
    const fsblkcnt64_t blocks = 1 << 28;
    *space = (struct statvfs64){
        .f_bsize = 4096, .f_frsize = 4096, .f_blocks = blocks, .f_bfree = blocks, .f_bavail = blocks};
    return 0;
}

WRAP(int, fstatvfs64, int fd, struct statvfs64 *space)
{
    (void)fd;
    return __wrap_statvfs64(".", space);
}

WRAP(int, posix_fallocate64, int fd, off_t offset, off_t length)
{
    return ftruncate(fd, offset + length) == 0 ? 0 : errno;
}

WRAP(int, sqlite3_open_v2, const char *path, sqlite3 **db, int flags, const char *vfs)
{
    int status = __real_sqlite3_open_v2(path, db, flags, vfs);
    connections =
        g_slist_prepend(connections, g_memdup2(&(Connection){*db, scheduler_process()}, sizeof(Connection)));
    return status;
}

WRAP(int, sqlite3_close, sqlite3 *db)
{
    GSList *item = connections;
    while (item && ((Connection *)item->data)->db != db)
        item = item->next;
    connections = g_slist_delete_link(connections, item);
    return __real_sqlite3_close(db);
}

/* Other threads run, and a crash may come, in the middle of a transaction. */
WRAP(int, sqlite3_step, sqlite3_stmt *statement)
{
    if (g_strcmp0(sqlite3_sql(statement), "COMMIT") == 0)
        scheduler_stall(choose_us(1, chance(3) ? 2 * SECOND_US : 10 * MILLISECOND_US));
    else if (chance(10))
        scheduler_preempt();
    return __real_sqlite3_step(statement);
}

/* SQLite syncs the log by itself before it copies it. Afterwards it writes over the log from its start, and a
 * power cut loses nothing until the file grows again. */
WRAP(int, sqlite3_wal_checkpoint_v2, sqlite3 *db, const char *name, int mode, int *pages, int *copied)
{
    g_auto(Fd) fd = open(sqlite3_filename_wal(sqlite3_db_filename(db, "main")), O_RDONLY | O_CLOEXEC);
    struct stat info;
    if (fstat(fd, &info) == 0)
        note_synced(fd, &info);
    return __real_sqlite3_wal_checkpoint_v2(db, name, mode, pages, copied);
}

void disk_release_catalog(const Process *process)
{
    g_autoptr(GSList) all = g_slist_copy(connections);
    for (const GSList *item = all; item; item = item->next) {
        const Connection *connection = item->data;
        sqlite3 *db = connection->db;
        if (connection->process != process)
            continue;
        for (sqlite3_stmt *statement = NULL; (statement = sqlite3_next_stmt(db, NULL));)
            sqlite3_finalize(statement);
        sqlite3_db_config(db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
        __wrap_sqlite3_close(db);
    }
}

/* Returns whether the file is shorter now. */
static bool cut(const char *path)
{
    const Synced *synced = find_synced(stat_of(path).st_ino);
    off_t least = synced ? synced->bytes : 0;
    off_t size = stat_of(path).st_size;
    if (size <= least)
        return false;
    off_t kept = least + (chance(50) ? 0 : choose((unsigned)(size - least)));
    run_trace("the power cut leaves %jd of %jd bytes of %s", (intmax_t)kept, (intmax_t)size, path);
    if (truncate(path, kept) != 0)
        run_fail("truncate %s: %s", path, g_strerror(errno));
    return true;
}

bool disk_cut_catalog(const char *path)
{
    g_autofree char *log = g_strconcat(path, "-wal", NULL);
    return cut(log);
}

void disk_cut_journal(const char *cache_directory)
{
    g_autofree char *directory = g_build_filename(cache_directory, "journal", NULL);
    g_autoptr(GDir) listing = g_dir_open(directory, 0, NULL);
    GSList *paths = NULL;
    for (const char *name = NULL; listing && (name = g_dir_read_name(listing));)
        paths = g_slist_insert_sorted(paths, g_build_filename(directory, name, NULL), (GCompareFunc)strcmp);
    for (const GSList *path = paths; path; path = path->next)
        cut(path->data);
    g_slist_free_full(paths, g_free);
}
