#include "client/session/delegate.h"

#include "client/session/batcher.h"
#include "client/session/cache_items.h"
#include "client/session/home.h"

/* One operation being carried out. */
typedef struct {
    Cache *cache;
    Batcher *batcher;
    Atlas__Op *op;
    GBytes *body;
    Attr *result;
} LocalOp;

/* A name in an exclusive directory, and what has it. */
typedef struct {
    Directory *dir;
    const char *name;
    Attr attr; /* its ino is 0 if the name is free */
    Atlas__Expected expected;
} Slot;

static Directory *exclusive(Cache *cache, uint64_t ino)
{
    Directory *dir = cache_directory(cache, ino);
    return dir && dir->sites && dir->attr.ino ? dir : NULL;
}

/* Finds an inode whose every cover is exclusive. Of a file with several names, that is not known. */
static bool find_owned(Cache *cache, uint64_t ino, Attr *attr)
{
    const Node *node = cache_node(cache, ino);
    const Directory *dir = exclusive(cache, node ? node->cover->ino : ino);
    if (!dir || (node && node->attr.nlink != 1))
        return false;
    *attr = node ? node->attr : dir->attr;
    return true;
}

static bool open_slot(Cache *cache, uint64_t dir, ProtobufCBinaryData name, Slot *slot)
{
    *slot = (Slot){.dir = exclusive(cache, dir), .name = bytes_text(name), .expected = ATLAS__EXPECTED__INIT};
    uint64_t ino = 0;
    if (!slot->dir || !name_check(name, NULL) || !cache_find_name(slot->dir, slot->name, &ino) ||
        (ino && !find_owned(cache, ino, &slot->attr)))
        return false;
    slot->expected.ino = ino;
    slot->expected.ctime_ns = slot->attr.ctime_ns;
    return true;
}

static bool is_removable(Cache *cache, const Attr *attr, bool as_directory)
{
    if (!attr_check_removal(attr, as_directory, NULL))
        return false;
    if (!as_directory)
        return true;
    const Directory *dir = cache_directory(cache, attr->ino);
    GHashTableIter iterator;
    if (dir->names)
        g_hash_table_iter_init(&iterator, dir->names);
    for (const Name *name = NULL; dir->names && g_hash_table_iter_next(&iterator, NULL, (void **)&name);)
        if (name->ino)
            return false;
    return dir->complete;
}

static bool journal(const LocalOp *local, GBytes *sites)
{
    local->cache->exclusive_used_us = clock_now_us();
    return batcher_delegate(local->batcher, local->op, local->body, sites);
}

static Node *store(const LocalOp *local, const Attr *attr, Directory *cover, const char *target)
{
    local->cache->delegated_seq[attr->ino % CACHE_STRIPES] = local->op->seq;
    return cache_store(local->cache, attr, cover, target);
}

static Node *fill_slot(const LocalOp *local, const Slot *slot, Attr *attr, const char *target)
{
    Attr dir = slot->dir->attr;
    attr_link(attr, &dir, local->op->time_ns);
    cache_set_name(local->cache, slot->dir, slot->name, attr);
    store(local, &dir, NULL, NULL);
    *local->result = *attr;
    return store(local, attr, slot->dir, target);
}

/* The caller stores what was in it. */
static void empty_slot(const LocalOp *local, Slot *slot)
{
    Attr dir = slot->dir->attr;
    attr_unlink(&slot->attr, &dir, local->op->time_ns);
    cache_set_name(local->cache, slot->dir, slot->name, NULL);
    store(local, &dir, NULL, NULL);
}

static bool do_make(const LocalOp *local, const Atlas__Make *make)
{
    Slot slot;
    if (!open_slot(local->cache, make->dir, make->name, &slot) || slot.attr.ino || !journal(local, NULL))
        return false;
    Attr attr = attr_make(make, &slot.dir->attr, local->op->time_ns);
    if (make->placed)
        attr.location = location_from_placed(make->placed);
    if (S_ISDIR(attr.mode)) {
        Directory *made = cache_add_directory(local->cache, attr.ino);
        made->sites = g_bytes_ref(slot.dir->sites);
        made->complete = true;
    }
    Node *node = fill_slot(local, &slot, &attr, bytes_text(make->target));
    if (make->handle && !make->placed)
        node->private_era = local->cache->era;
    return true;
}

static bool do_link(const LocalOp *local, const Atlas__Link *link)
{
    Slot slot;
    Attr attr;
    if (!find_owned(local->cache, link->ino, &attr) || S_ISDIR(attr.mode) ||
        !open_slot(local->cache, link->dir, link->name, &slot) || slot.attr.ino || !journal(local, NULL))
        return false;
    fill_slot(local, &slot, &attr, NULL);
    return true;
}

static bool do_unlink(const LocalOp *local, Atlas__Unlink *unlink)
{
    Slot slot;
    if (!open_slot(local->cache, unlink->dir, unlink->name, &slot) || !slot.attr.ino ||
        !is_removable(local->cache, &slot.attr, unlink->directory))
        return false;
    unlink->expected = &slot.expected;
    bool done = journal(local, NULL);
    unlink->expected = NULL;
    if (!done)
        return false;
    empty_slot(local, &slot);
    store(local, &slot.attr, NULL, NULL);
    *local->result = slot.attr;
    return true;
}

static bool do_rename(const LocalOp *local, Atlas__Rename *rename)
{
    Slot from;
    Slot to;
    if (rename->exchange || rename->whiteout || !open_slot(local->cache, rename->dir, rename->name, &from) ||
        !open_slot(local->cache, rename->new_dir, rename->new_name, &to) || !from.attr.ino ||
        from.attr.ino == to.attr.ino)
        return false;
    /* Only the manager can see that a directory would end up inside itself. */
    bool directory = S_ISDIR(from.attr.mode);
    if ((directory && from.dir != to.dir) ||
        (to.attr.ino && (rename->no_replace || !is_removable(local->cache, &to.attr, directory))))
        return false;
    rename->expected = &from.expected;
    rename->new_expected = &to.expected;
    bool done = journal(local, NULL);
    rename->expected = rename->new_expected = NULL;
    if (!done)
        return false;
    empty_slot(local, &from);
    if (to.attr.ino) {
        empty_slot(local, &to);
        store(local, &to.attr, NULL, NULL);
    }
    fill_slot(local, &to, &from.attr, NULL);
    return true;
}

static bool do_set_attr(const LocalOp *local, const Atlas__SetAttr *set)
{
    if (!find_owned(local->cache, set->ino, local->result) || !journal(local, NULL))
        return false;
    attr_set(local->result, set, local->op->time_ns);
    store(local, local->result, NULL, NULL);
    return true;
}

static const Node *private_node(Cache *cache, uint64_t ino)
{
    const Node *node = cache_node(cache, ino);
    return node && node->private_era == cache->era && find_owned(cache, ino, &(Attr){0}) ? node : NULL;
}

static bool do_update(const LocalOp *local, Atlas__Update *update)
{
    Attr *attr = local->result;
    const Node *node =
        local->body ? private_node(local->cache, update->ino) : cache_node(local->cache, update->ino);
    if (!node || !find_owned(local->cache, update->ino, attr))
        return false;
    if (local->body) {
        update->replaces->object = attr->location.object;
        update->replaces->generation = attr->location.generation;
    } else if (attr->location.object != update->placed->object || attr->location.tag != update->placed->tag) {
        return false;
    }
    if (!journal(local, node->cover->sites))
        return false;
    attr_update(attr, update, local->op->time_ns);
    store(local, attr, NULL, NULL);
    return true;
}

static bool carry_out(const LocalOp *local)
{
    Atlas__Op *op = local->op;
    switch (op->kind_case) {
    case ATLAS__OP__KIND_MAKE:
        return do_make(local, op->make);
    case ATLAS__OP__KIND_LINK:
        return do_link(local, op->link);
    case ATLAS__OP__KIND_UNLINK:
        return do_unlink(local, op->unlink);
    case ATLAS__OP__KIND_RENAME:
        return do_rename(local, op->rename);
    case ATLAS__OP__KIND_SET_ATTR:
        return do_set_attr(local, op->set_attr);
    case ATLAS__OP__KIND_UPDATE:
        return do_update(local, op->update);
    default:
        return false;
    }
}

bool delegate(Session *session, Atlas__Op *op, GBytes *body, Attr *attr)
{
    if (!session->caches || !batcher_throttle(session->batcher))
        return false;
    LOCK(session->cache);
    if (!op->time_ns)
        op->time_ns = clock_wall_ns();
    bool done = cache_is_valid(session->cache) &&
                carry_out(&(LocalOp){session->cache, session->batcher, op, body, attr});
    cache_shrink(session->cache);
    return done;
}

const Atlas__Attr *result_subject(const Atlas__Result *result)
{
    for (size_t i = result->n_attrs; i > 0; i--)
        if (result->attrs[i - 1]->ino == result->ino)
            return result->attrs[i - 1];
    return NULL;
}

bool delegate_or_call(Session *session, Atlas__Op *op, bool at_home, Attr *attr, GError **error)
{
    /* Times come from this machine's clock either way, so that they are in order among themselves. */
    if (!op->time_ns)
        op->time_ns = clock_wall_ns();
    if (delegate(session, op, NULL, attr))
        return true;
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Result *result = home_or_call(session, op, &at_home, arena, error);
    const Atlas__Attr *subject = result ? result_subject(result) : NULL;
    *attr = subject ? attr_from_wire(subject) : (Attr){0};
    return result;
}

Atlas__Make make_op_of(const NewInode *inode)
{
    Atlas__Make make = MESSAGE(make, .dir = inode->dir, .name = bytes_of(inode->name), .mode = inode->mode,
                               .uid = inode->uid, .gid = inode->gid, .rdev = inode->rdev, .site = inode->site,
                               .target = bytes_of(inode->target ? inode->target : ""));
    return make;
}

bool delegate_unlink(Session *session, uint64_t dir, const char *name, bool directory, GError **error)
{
    Atlas__Unlink unlink = MESSAGE(unlink, .dir = dir, .name = bytes_of(name), .directory = directory);
    return delegate_or_call(session, &OP(UNLINK, unlink, &unlink), false, &(Attr){0}, error);
}

GBytes *delegate_sites(Session *session, uint64_t dir)
{
    LOCK(session->cache);
    const Directory *known = cache_is_valid(session->cache) ? exclusive(session->cache, dir) : NULL;
    return known ? g_bytes_ref(known->sites) : NULL;
}

bool delegate_is_private(Session *session, uint64_t ino)
{
    LOCK(session->cache);
    return cache_is_valid(session->cache) && private_node(session->cache, ino);
}

uint64_t delegate_open(Session *session, uint64_t ino, uint64_t handle, bool write, Attr *attr)
{
    LOCK(session->cache);
    const Node *node = write ? private_node(session->cache, ino) : cache_node(session->cache, ino);
    if (!node || !S_ISREG(node->attr.mode) || !cache_is_valid(session->cache))
        return 0;
    *attr = node->attr;
    Atlas__Open open = MESSAGE(open, .ino = ino, .handle = handle, .write = write);
    return batcher_post(session->batcher, &OP(OPEN, open, &open));
}
