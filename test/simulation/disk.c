#include "test/simulation/disk.h"

#include "test/simulation/run.h"
#include "test/simulation/scheduler.h"
#include "test/simulation/wrap.h"

#include <errno.h>
#include <sqlite3.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define LOG_PATH CATALOG_PATH "-wal"

static GSList *connections;
static off_t synced_log_bytes;

static struct stat stat_of(const char *path)
{
    struct stat info;
    return stat(path, &info) == 0 ? info : (struct stat){0};
}

WRAP(int, fdatasync, int fd)
{
    struct stat before;
    if (fstat(fd, &before) != 0)
        return -1;
    scheduler_sleep(choose_us(100, chance(2) ? SECOND_US : 20 * MILLISECOND_US));
    if (before.st_ino == stat_of(LOG_PATH).st_ino)
        synced_log_bytes = MAX(synced_log_bytes, before.st_size);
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

WRAP(int, posix_fallocate64, int fd, off_t offset, off_t length)
{
    return ftruncate(fd, offset + length) == 0 ? 0 : errno;
}

WRAP(int, sqlite3_open_v2, const char *path, sqlite3 **db, int flags, const char *vfs)
{
    int status = __real_sqlite3_open_v2(path, db, flags, vfs);
    connections = g_slist_prepend(connections, *db);
    return status;
}

WRAP(int, sqlite3_close, sqlite3 *db)
{
    connections = g_slist_remove(connections, db);
    return __real_sqlite3_close(db);
}

/* Other threads run, and a crash may come, in the middle of a transaction. */
WRAP(int, sqlite3_step, sqlite3_stmt *statement)
{
    if (g_strcmp0(sqlite3_sql(statement), "COMMIT") == 0)
        scheduler_sleep(choose_us(1, chance(3) ? 2 * SECOND_US : 10 * MILLISECOND_US));
    else if (chance(10))
        scheduler_preempt();
    return __real_sqlite3_step(statement);
}

/* SQLite syncs the log by itself before it copies it. Afterwards it writes over the log from its start, and a
 * power cut loses nothing until the file grows again. */
WRAP(int, sqlite3_wal_checkpoint_v2, sqlite3 *db, const char *name, int mode, int *pages, int *copied)
{
    synced_log_bytes = stat_of(LOG_PATH).st_size;
    return __real_sqlite3_wal_checkpoint_v2(db, name, mode, pages, copied);
}

void disk_release_catalog(void)
{
    while (connections) {
        sqlite3 *db = connections->data;
        for (sqlite3_stmt *statement = NULL; (statement = sqlite3_next_stmt(db, NULL));)
            sqlite3_finalize(statement);
        sqlite3_db_config(db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
        __wrap_sqlite3_close(db);
    }
}

/* Returns whether the file is shorter now. */
static bool cut(const char *path, off_t least)
{
    off_t size = stat_of(path).st_size;
    if (size <= least)
        return false;
    off_t kept = least + (chance(50) ? 0 : choose((unsigned)(size - least)));
    run_trace("the power cut leaves %jd of %jd bytes of %s", (intmax_t)kept, (intmax_t)size, path);
    if (truncate(path, kept) != 0)
        run_fail("truncate %s: %s", path, g_strerror(errno));
    return true;
}

bool disk_cut_catalog(void)
{
    return cut(LOG_PATH, synced_log_bytes);
}

void disk_cut_journal(const char *cache_directory)
{
    g_autofree char *directory = g_build_filename(cache_directory, "journal", NULL);
    g_autoptr(GDir) listing = g_dir_open(directory, 0, NULL);
    GSList *paths = NULL;
    for (const char *name = NULL; listing && (name = g_dir_read_name(listing));)
        paths = g_slist_insert_sorted(paths, g_build_filename(directory, name, NULL), (GCompareFunc)strcmp);
    for (const GSList *path = paths; path; path = path->next)
        cut(path->data, 0);
    g_slist_free_full(paths, g_free);
}
