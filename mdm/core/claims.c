#include "mdm/core/claims.h"

#include "base/locks.h"

#include <glib.h>

/* Each table maps a number to how many times it has been added. */
struct Claims {
    GMutex lock;
    GCond released;
    GHashTable *claimed[CLAIM_KIND_COUNT];
    GHashTable *fenced;
};

static void adjust(GHashTable *counts, uint64_t id, int change)
{
    int count = GPOINTER_TO_INT(g_hash_table_lookup(counts, GSIZE_TO_POINTER(id))) + change;
    g_assert(count >= 0);
    if (count)
        g_hash_table_insert(counts, GSIZE_TO_POINTER(id), GINT_TO_POINTER(count));
    else
        g_hash_table_remove(counts, GSIZE_TO_POINTER(id));
}

static void free_counts(GHashTable *counts)
{
    g_assert(!g_hash_table_size(counts));
    g_hash_table_unref(counts);
}

Claims *claims_new(void)
{
    Claims *claims = g_new0(Claims, 1);
    for (int kind = 0; kind < CLAIM_KIND_COUNT; kind++)
        claims->claimed[kind] = g_hash_table_new(NULL, NULL);
    claims->fenced = g_hash_table_new(NULL, NULL);
    return claims;
}

void claims_free(Claims *claims)
{
    for (int kind = 0; kind < CLAIM_KIND_COUNT; kind++)
        free_counts(claims->claimed[kind]);
    free_counts(claims->fenced);
    g_free(claims);
}

static bool any_claimed(GHashTable *claimed, const uint64_t *ids, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (g_hash_table_contains(claimed, GSIZE_TO_POINTER(ids[i])))
            return true;
    return false;
}

void claims_take(Claims *claims, ClaimKind kind, const uint64_t *ids, size_t count)
{
    LOCK(claims);
    while (any_claimed(claims->claimed[kind], ids, count))
        g_cond_wait(&claims->released, &claims->lock);
    for (size_t i = 0; i < count; i++)
        adjust(claims->claimed[kind], ids[i], 1);
}

void claims_release(Claims *claims, ClaimKind kind, uint64_t id)
{
    LOCK(claims);
    adjust(claims->claimed[kind], id, -1);
    g_cond_broadcast(&claims->released);
}

void claims_fence(Claims *claims, uint64_t ino)
{
    LOCK(claims);
    adjust(claims->fenced, ino, 1);
}

void claims_unfence(Claims *claims, uint64_t ino)
{
    LOCK(claims);
    adjust(claims->fenced, ino, -1);
}

bool claims_is_fenced(Claims *claims, uint64_t ino)
{
    LOCK(claims);
    return g_hash_table_contains(claims->fenced, GSIZE_TO_POINTER(ino));
}
