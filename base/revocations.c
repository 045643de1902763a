#include "base/revocations.h"

#include "base/error.h"

#include <string.h>

static GMutex lock;
static GHashTable *epochs; /* by name; none is ever removed */

void revocations_note(const char *name, uint32_t epoch)
{
    if (!epoch)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    if (!epochs)
        epochs = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    if (epoch > GPOINTER_TO_UINT(g_hash_table_lookup(epochs, name)))
        g_hash_table_insert(epochs, g_strdup(name), GUINT_TO_POINTER(epoch));
}

uint32_t revocations_epoch(const char *name)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    return epochs ? GPOINTER_TO_UINT(g_hash_table_lookup(epochs, name)) : 0;
}

GList *revocations_names(void)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    return epochs ? g_list_sort(g_hash_table_get_keys(epochs), (GCompareFunc)strcmp) : NULL;
}

bool revocations_admit(const Peer *peer, GError **error)
{
    revocations_note(peer->name, peer->epoch);
    return peer->epoch >= revocations_epoch(peer->name) ||
           fail(error, EKEYREVOKED, "the credentials of '%s' have been revoked", peer->name);
}
