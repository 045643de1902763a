#include "client/views/view_cache.h"

#include "base/budget.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "client/raster/window.h"

#include <fcntl.h>

#define KEEP_US (30 * SECOND_US)
/* However many there are, a view lasts from its lookup to its open. */
#define MIN_KEEP_US SECOND_US
/* Its rows are in a file, and its pixels have an account of their own. */
#define TYPICAL_VIEW_BYTES (16 * KIB)

enum {
    MAX_UNUSED = 64
};

typedef struct {
    ViewResult view; /* first, as callers have only this */
    ViewCache *view_cache;
    unsigned users;
    int64_t used_us;
    GList link;
} Kept;

struct ViewCache {
    GMutex lock;
    GHashTable *table;
    GQueue unused;   /* the oldest first */
    Account account; /* of those */
};

ViewCache *view_cache_new(void)
{
    ViewCache *view_cache = g_new(ViewCache, 1);
    *view_cache = (ViewCache){.table = g_hash_table_new(g_int64_hash, g_int64_equal),
                              .account.limit = MAX_UNUSED * TYPICAL_VIEW_BYTES};
    return view_cache;
}

static void unlink_unused(Kept *kept)
{
    g_queue_unlink(&kept->view_cache->unused, &kept->link);
    budget_release(&kept->view_cache->account, TYPICAL_VIEW_BYTES);
}

static ViewResult *use(ViewCache *view_cache, uint64_t id)
{
    Kept *kept = g_hash_table_lookup(view_cache->table, &id);
    if (kept && !kept->users++)
        unlink_unused(kept);
    return kept ? &kept->view : NULL;
}

ViewResult *views_find(Client *client, uint64_t id)
{
    LOCK(client->view_cache);
    return use(client->view_cache, id);
}

static void clear(const ViewResult *view)
{
    fd_clear(&(Fd){view->file});
    if (view->marks)
        g_array_unref(view->marks);
    if (view->window)
        window_free(view->window);
}

ViewResult *view_cache_add(ViewCache *view_cache, const ViewResult *view)
{
    LOCK(view_cache);
    ViewResult *earlier = use(view_cache, view->id);
    if (earlier) {
        clear(view);
        return earlier;
    }
    Kept *kept = g_new(Kept, 1);
    *kept = (Kept){.view = *view, .view_cache = view_cache, .users = 1, .link.data = kept};
    g_hash_table_insert(view_cache->table, &kept->view.id, kept);
    return &kept->view;
}

void view_cache_expire(ViewCache *view_cache)
{
    LOCK(view_cache);
    for (Kept *oldest = NULL; (oldest = g_queue_peek_head(&view_cache->unused));) {
        if (clock_now_us() - oldest->used_us <
            (budget_has_room(&view_cache->account, 0) ? KEEP_US : MIN_KEEP_US))
            break;
        unlink_unused(oldest);
        g_hash_table_remove(view_cache->table, &oldest->view.id);
        clear(&oldest->view);
        g_free(oldest);
    }
}

void view_result_unref(ViewResult *view)
{
    Kept *kept = (Kept *)view;
    LOCK(kept->view_cache);
    kept->used_us = clock_now_us();
    g_assert(kept->users > 0);
    if (--kept->users)
        return;
    g_queue_push_tail_link(&kept->view_cache->unused, &kept->link);
    budget_charge(&kept->view_cache->account, TYPICAL_VIEW_BYTES);
}

ssize_t view_result_read(const ViewResult *view, void *buffer, size_t size, uint64_t offset, GError **error)
{
    return view->window ? window_read(view->window, buffer, size, offset, error)
                        : io_read_at(view->file, buffer, size, offset, error);
}

bool view_result_lend(const ViewResult *view, uint64_t offset, size_t size, Borrower borrow, void *context,
                      GError **error)
{
    if (view->window)
        return window_lend(view->window, offset, size, borrow, context, error);
    borrow(view->file, NULL, size, context);
    return true;
}

int view_result_open_whole(const ViewResult *view, GError **error)
{
    if (view->window)
        return window_open_start(view->window, UINT64_MAX, error);
    int fd = fcntl(view->file, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        error_set_errno(error, "open the view");
    return fd;
}

Attr view_result_attr(const ViewResult *view)
{
    return view->window ? window_attr(view->window) : view->attr;
}
