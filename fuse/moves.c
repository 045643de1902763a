#include "fuse/moves.h"

#include "base/clock.h"
#include "base/locks.h"
#include "base/parallel.h"

#include <glib.h>

/* Dropping a name needs its parent's lock, which the rename that is asking may hold. The kernel then tries
 * the rename once more, and the lookups on its way there wait for the name to have gone. */
#define DROP_WAIT_US (50 * MILLISECOND_US)

typedef struct {
    struct fuse_session *session;
    fuse_ino_t id, parent;
    char name[];
} Place;

static struct {
    GMutex lock;
    GCond dropped;
    GHashTable *places;
    unsigned dropping;
} moves;

/* Returns the place that it had, if that was under another parent. */
static Place *replace(fuse_ino_t id, fuse_ino_t parent, const char *name)
{
    assert_locked(&moves.lock);
    if (!moves.places)
        moves.places = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    Place *old = g_hash_table_lookup(moves.places, &id);
    if (old && old->parent == parent && g_str_equal(old->name, name))
        return NULL;
    if (old && old->parent != parent)
        g_hash_table_steal(moves.places, &id);
    else
        old = NULL;
    size_t size = strlen(name) + 1;
    Place *place = g_malloc(sizeof(Place) + size);
    *place = (Place){.id = id, .parent = parent};
    memcpy(place->name, name, size);
    g_hash_table_replace(moves.places, &place->id, place);
    return old;
}

void moves_note(fuse_ino_t id, fuse_ino_t parent, const char *name)
{
    LOCK(&moves);
    g_free(replace(id, parent, name));
}

static void drop(void *item)
{
    g_autofree Place *place = item;
    fuse_lowlevel_notify_inval_entry(place->session, place->parent, place->name, strlen(place->name));
    LOCK(&moves);
    moves.dropping--;
    g_cond_broadcast(&moves.dropped);
}

bool moves_meet(struct fuse_session *session, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
    LOCK(&moves);
    Place *old = replace(id, parent, name);
    if (old) {
        old->session = session;
        moves.dropping++;
        parallel_start(drop, old);
    }
    int64_t deadline_us = moves.dropping ? clock_now_us() + DROP_WAIT_US : 0;
    for (bool waiting = true; waiting && moves.dropping;)
        waiting = g_cond_wait_until(&moves.dropped, &moves.lock, deadline_us);
    return deadline_us != 0;
}

void moves_forget(fuse_ino_t id)
{
    LOCK(&moves);
    if (moves.places)
        g_hash_table_remove(moves.places, &id);
}
