#include "mdm/core/mounts.h"

#include "base/locks.h"
#include "mdm/core/leases.h"

enum {
    MAX_MOUNTS = 4096
};

typedef struct {
    uint64_t session;
    char *client, *host, *point;
    int64_t heard_us, heard_ns;
} Known;

static struct {
    GMutex lock;
    GHashTable *by_session;
} mounts;

static void free_known(void *data)
{
    g_autofree Known *known = data;
    g_free(known->client);
    g_free(known->host);
    g_free(known->point);
}

static GHashTable *table(void)
{
    assert_locked(&mounts.lock);
    if (!mounts.by_session)
        mounts.by_session = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_known);
    return mounts.by_session;
}

static bool is_silent(const Known *known)
{
    return clock_now_us() - known->heard_us > LEASE_US;
}

static gboolean is_replaced(void *key G_GNUC_UNUSED, void *value, void *context)
{
    const Known *known = value;
    const Atlas__Renewal *renewal = context;
    return (g_str_equal(known->host, renewal->host) &&
            g_str_equal(known->point, bytes_text(renewal->mount_point))) ||
           (g_hash_table_size(mounts.by_session) >= MAX_MOUNTS && is_silent(known));
}

void mounts_hear(const char *client, const Atlas__Renewal *renewal)
{
    LOCK(&mounts);
    Known *known = g_hash_table_lookup(table(), &renewal->session);
    if (!known && renewal->mount_point.len) {
        g_hash_table_foreach_remove(table(), is_replaced, (void *)renewal);
        known = g_new(Known, 1);
        *known = (Known){renewal->session, g_strdup(client), g_strdup(renewal->host),
                         .point = g_strdup(bytes_text(renewal->mount_point))};
        g_hash_table_insert(table(), &known->session, known);
    }
    if (known) {
        known->heard_us = clock_now_us();
        known->heard_ns = clock_wall_ns();
    }
}

void mounts_forget(uint64_t session)
{
    LOCK(&mounts);
    g_hash_table_remove(table(), &session);
}

static int compare_known(const void *a, const void *b)
{
    const Known *first = a;
    const Known *second = b;
    int order = strcmp(first->host, second->host);
    return order ? order : strcmp(first->point, second->point);
}

void mounts_list(Atlas__FederationStatus *status, Arena *arena)
{
    LOCK(&mounts);
    g_autoptr(GList) all = g_list_sort(g_hash_table_get_values(table()), compare_known);
    for (const GList *item = all; item; item = item->next) {
        const Known *known = item->data;
        Atlas__MountStatus *mount = MESSAGE_NEW(arena, mount_status);
        mount->client = arena_text(arena, known->client);
        mount->host = arena_text(arena, known->host);
        mount->mount_point = bytes_of(arena_text(arena, known->point));
        mount->heard_ns = known->heard_ns;
        mount->silent = is_silent(known);
        MESSAGE_APPEND(arena, status, mounts, mount);
    }
}
