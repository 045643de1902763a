#include "client/views/view_cache.h"

#include "base/error.h"
#include "base/io.h"
#include "client/raster/window.h"

#include <fcntl.h>

#define KEEP_US (30 * SECOND_US)
/* However many there are, a view lasts from its lookup to its open. */
#define MIN_KEEP_US SECOND_US

enum {
    MAX_UNUSED = 64
};

typedef struct {
    Spool spool; /* first, as callers have only this */
    Spools *spools;
    unsigned users;
    int64_t used_us;
    GList link;
} Kept;

struct Spools {
    GMutex lock;
    GHashTable *table;
    GQueue unused; /* the oldest first */
};

#define LOCK(spools) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(spools)->lock)

Spools *spools_new(void)
{
    Spools *spools = g_new(Spools, 1);
    *spools = (Spools){.table = g_hash_table_new(g_int64_hash, g_int64_equal)};
    return spools;
}

static Spool *use(Spools *spools, uint64_t id)
{
    Kept *kept = g_hash_table_lookup(spools->table, &id);
    if (kept && !kept->users++)
        g_queue_unlink(&spools->unused, &kept->link);
    return kept ? &kept->spool : NULL;
}

Spool *views_find(Client *client, uint64_t id)
{
    LOCK(client->spools);
    return use(client->spools, id);
}

static void clear(const Spool *spool)
{
    fd_clear(&(Fd){spool->file});
    if (spool->marks)
        g_array_unref(spool->marks);
    if (spool->window)
        window_free(spool->window);
}

Spool *spools_add(Spools *spools, const Spool *spool)
{
    LOCK(spools);
    Spool *earlier = use(spools, spool->id);
    if (earlier) {
        clear(spool);
        return earlier;
    }
    Kept *kept = g_new(Kept, 1);
    *kept = (Kept){.spool = *spool, .spools = spools, .users = 1, .link.data = kept};
    g_hash_table_insert(spools->table, &kept->spool.id, kept);
    return &kept->spool;
}

void spools_expire(Spools *spools)
{
    LOCK(spools);
    for (Kept *oldest = NULL; (oldest = g_queue_peek_head(&spools->unused));) {
        if (clock_now_us() - oldest->used_us < (spools->unused.length > MAX_UNUSED ? MIN_KEEP_US : KEEP_US))
            break;
        g_queue_unlink(&spools->unused, &oldest->link);
        g_hash_table_remove(spools->table, &oldest->spool.id);
        clear(&oldest->spool);
        g_free(oldest);
    }
}

void spool_unref(Spool *spool)
{
    Kept *kept = (Kept *)spool;
    LOCK(kept->spools);
    kept->used_us = clock_now_us();
    if (!--kept->users)
        g_queue_push_tail_link(&kept->spools->unused, &kept->link);
}

ssize_t spool_read(const Spool *spool, void *buffer, size_t size, uint64_t offset, GError **error)
{
    return spool->window ? window_read(spool->window, buffer, size, offset, error)
                         : io_read_at(spool->file, buffer, size, offset, error);
}

bool spool_lend(const Spool *spool, uint64_t offset, size_t size, Borrower borrow, void *context,
                GError **error)
{
    if (spool->window)
        return window_lend(spool->window, offset, size, borrow, context, error);
    borrow(spool->file, NULL, size, context);
    return true;
}

int spool_open_whole(const Spool *spool, GError **error)
{
    if (spool->window)
        return window_open_whole(spool->window, error);
    int fd = fcntl(spool->file, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        error_set_errno(error, "open the view");
    return fd;
}

Attr spool_attr(const Spool *spool)
{
    return spool->window ? window_attr(spool->window) : spool->attr;
}
