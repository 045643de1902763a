#include "client/readcache/open_pack_cache.h"

#include "base/budget.h"
#include "base/io.h"
#include "client/objects/replica.h"
#include "client/session/session.h"

#include <sys/uio.h>

#define KEEP_US (5 * SECOND_US)
#define OPEN_PACK_BYTES KIB

enum {
    MAX_PACKS = 4096
};

typedef struct {
    uint64_t pack;
    Replica *replica;
    int64_t opened_us;
} Held;

/* A pack never changes, so any replica of it will do for as long as it is open. */
struct OpenPackCache {
    GRWLock lock;
    GHashTable *packs;
    Account account;
};

OpenPackCache *open_pack_cache_new(void)
{
    OpenPackCache *open_packs = g_new(OpenPackCache, 1);
    *open_packs = (OpenPackCache){.packs = g_hash_table_new(g_int64_hash, g_int64_equal),
                                  .account.limit = MAX_PACKS * OPEN_PACK_BYTES};
    return open_packs;
}

static void free_held(void *data)
{
    g_autofree Held *held = data;
    replica_free(held->replica);
}

static bool lacks(const OpenPackCache *open_packs, uint64_t pack)
{
    return budget_has_room(&open_packs->account, OPEN_PACK_BYTES) &&
           !g_hash_table_contains(open_packs->packs, &pack);
}

void open_pack_cache_add(Client *client, const Attr *attr)
{
    OpenPackCache *open_packs = client->open_packs;
    Location location = attr->location;
    g_rw_lock_reader_lock(&open_packs->lock);
    bool wanted = lacks(open_packs, location.object);
    g_rw_lock_reader_unlock(&open_packs->lock);
    Replica *replica = NULL;
    for (size_t i = 0; wanted && location.site && !replica; i++) {
        replica = replica_open_direct(client->session->site_table, &location, NULL, REPLICA_READ, NULL);
        location.site = i < MAX_SPARES ? location.spares[i].site : 0;
        location.tag = i < MAX_SPARES ? location.spares[i].tag : 0;
    }
    if (!replica)
        return;
    Held *held = g_memdup2(&(Held){location.object, replica, clock_now_us()}, sizeof(Held));
    g_rw_lock_writer_lock(&open_packs->lock);
    wanted = lacks(open_packs, held->pack);
    if (wanted) {
        budget_charge(&open_packs->account, OPEN_PACK_BYTES);
        g_hash_table_insert(open_packs->packs, &held->pack, held);
    }
    g_rw_lock_writer_unlock(&open_packs->lock);
    if (!wanted)
        free_held(held);
}

bool open_pack_cache_read(Client *client, const Attr *attr, void *buffer)
{
    g_autoptr(GRWLockReaderLocker) locker = g_rw_lock_reader_locker_new(&client->open_packs->lock);
    const Held *held = g_hash_table_lookup(client->open_packs->packs, &attr->location.object);
    return held && preadv2(replica_fd(held->replica), &(struct iovec){buffer, attr->size}, 1,
                           attr->location.pack_start, RWF_NOWAIT) == (ssize_t)attr->size;
}

void open_pack_cache_expire(OpenPackCache *open_packs)
{
    /* Closing may wait, so they are freed once the lock has gone. */
    g_autoptr(GPtrArray) old = g_ptr_array_new_with_free_func(free_held);
    g_autoptr(GRWLockWriterLocker) locker = g_rw_lock_writer_locker_new(&open_packs->lock);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, open_packs->packs);
    for (Held *held = NULL; g_hash_table_iter_next(&iterator, NULL, (void **)&held);) {
        if (clock_now_us() - held->opened_us > KEEP_US) {
            g_ptr_array_add(old, held);
            budget_release(&open_packs->account, OPEN_PACK_BYTES);
            g_hash_table_iter_remove(&iterator);
        }
    }
}
