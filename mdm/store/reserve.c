#include "mdm/store/reserve.h"

#include "base/io.h"
#include "base/locks.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define MAX_RESERVE_BYTES (64 * MIB)
/* The gap between these keeps a disk from being full and not full by turns. */
#define FULL_BELOW_BYTES MIB
#define SPARE_BYTES (2 * MIB)
#define MAX_LOW_BYTES (4 * GIB)

enum {
    /* Of a small disk, the reserve is a sixteenth, and a tenth counts as little. */
    RESERVE_DIVISOR = 16,
    LOW_DIVISOR = 10,
    PARTS = 16
};

struct Reserve {
    char *database, *directory, *path;
    uint64_t whole_bytes;
    GMutex lock;
    bool whole, full;
};

typedef struct {
    uint64_t total;
    uint64_t available; /* to any user */
    uint64_t unused;    /* at most this much is to a privileged one */
} Disk;

/* A disk that cannot be measured shows that it is full only by refusing a write. */
static Disk measure(const Reserve *reserve)
{
    struct statvfs info;
    if (statvfs(reserve->directory, &info) != 0 || !info.f_blocks)
        return (Disk){UINT64_MAX, UINT64_MAX, UINT64_MAX};
    return (Disk){info.f_blocks * info.f_frsize, info.f_bavail * info.f_frsize, info.f_bfree * info.f_frsize};
}

static uint64_t size_of(const char *path)
{
    struct stat info;
    return stat(path, &info) == 0 ? (uint64_t)info.st_size : 0;
}

Reserve *reserve_new(const char *path)
{
    Reserve *reserve = g_new(Reserve, 1);
    *reserve = (Reserve){.database = g_strdup(path),
                         .directory = g_path_get_dirname(path),
                         .path = g_strconcat(path, RESERVE_SUFFIX, NULL)};
    reserve->whole_bytes = MIN(MAX_RESERVE_BYTES, measure(reserve).total / RESERVE_DIVISOR);
    return reserve;
}

void reserve_free(Reserve *reserve)
{
    g_free(reserve->database);
    g_free(reserve->directory);
    g_free(reserve->path);
    g_free(reserve);
}

uint64_t reserve_bytes(const Reserve *reserve)
{
    return reserve->whole_bytes;
}

/* Returns false if there is no room for all of it and some more. Only allocating that much shows it, since
 * quotas and blocks that are kept for root make the filesystem's own figures wrong either way. */
static bool refill(const Reserve *reserve, Disk disk)
{
    uint64_t held = MIN(size_of(reserve->path), reserve->whole_bytes);
    uint64_t wanted = reserve->whole_bytes + SPARE_BYTES;
    if (disk.unused < wanted - held)
        return false;
    g_auto(Fd) fd = open(reserve->path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int code = fd < 0 ? errno : posix_fallocate(fd, 0, (off_t)wanted);
    if (fd >= 0 && ftruncate(fd, (off_t)(code ? held : reserve->whole_bytes)) != 0 && !code)
        code = errno;
    if (code == ENOSPC || code == EDQUOT)
        return false;
    if (code)
        g_warning("set space aside in %s: %s; a full disk may stop reads and removals", reserve->path,
                  g_strerror(code));
    return true;
}

StoreSpace reserve_check(Reserve *reserve)
{
    LOCK(reserve);
    Disk disk = measure(reserve);
    if (!reserve->whole || disk.available < FULL_BELOW_BYTES) {
        reserve->whole = refill(reserve, disk);
        if (reserve->whole && reserve->full)
            g_message("the catalog's disk has room again");
        else if (!reserve->whole && !reserve->full)
            g_warning("the catalog's disk is full: until it has room, files can only be read and removed");
        reserve->full = !reserve->whole;
        disk = measure(reserve);
    }
    if (disk.total == UINT64_MAX)
        return (StoreSpace){.low = reserve->full, .full = reserve->full};
    /* A backup needs room for a copy of the database, and for that again, compressed. */
    uint64_t enough = MAX(MIN(disk.total / LOW_DIVISOR, MAX_LOW_BYTES), 2 * size_of(reserve->database));
    return (StoreSpace){disk.available, disk.total, reserve->full || disk.available < enough, reserve->full};
}

bool reserve_release(Reserve *reserve)
{
    LOCK(reserve);
    uint64_t held = size_of(reserve->path);
    reserve->whole = false;
    return held && truncate(reserve->path, (off_t)(held - MIN(held, reserve->whole_bytes / PARTS + 1))) == 0;
}

void reserve_release_if_needed(Reserve *reserve)
{
    if (measure(reserve).available < FULL_BELOW_BYTES)
        reserve_release(reserve);
}
