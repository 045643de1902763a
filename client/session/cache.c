/* The cache has a Directory for each lease. Any other inode is a Node, and belongs to one directory that
 * holds a name of it, which is called its cover. These invariants hold whenever the lock is free:
 *
 *   - Every node has a cover, and is dropped when the lease on its cover ends.
 *   - A directory is `complete` only if it has every name, so that any other name is known to be free.
 *   - A reply from the manager never overwrites a later change. Each change is stamped with `clock`,
 *     and a reply is ignored for an inode whose stamp is later than the ticket of its request.
 *   - Eviction empties a directory but keeps its lease. Changes that are not committed yet are also in
 *     the batcher, which is drained before the manager is asked, so eviction loses none of them. */
#include "client/session/cache_items.h"

#include "client/session/batcher.h"

/* Long enough that a busy kernel seldom asks again, short enough that a recall is not felt. */
#define PROMISE_US (100 * MILLISECOND_US)
/* The kernel starts counting when it gets the answer, a little later than this client. */
#define PROMISE_MARGIN_US (15 * MILLISECOND_US)
#define IDLE_YIELD_US (3 * SECOND_US)

enum {
    MISSES_BEFORE_LISTING = 8
};

Cache *cache_new(size_t max_items)
{
    Cache *cache = g_new0(Cache, 1);
    cache->directories = g_hash_table_new(g_int64_hash, g_int64_equal);
    cache->nodes = g_hash_table_new(g_int64_hash, g_int64_equal);
    cache->account.limit = max_items * CACHE_ITEM_BYTES;
    cache->era = 1;
    return cache;
}

bool cache_is_valid(const Cache *cache)
{
    assert_locked(&cache->lock);
    return clock_boot_us() < cache->valid_until_us;
}

Directory *cache_directory(Cache *cache, uint64_t ino)
{
    Directory *dir = g_hash_table_lookup(cache->directories, &ino);
    if (dir && cache->used.tail != &dir->use) {
        g_queue_unlink(&cache->used, &dir->use);
        g_queue_push_tail_link(&cache->used, &dir->use);
    }
    return dir;
}

Directory *cache_add_directory(Cache *cache, uint64_t ino)
{
    assert_locked(&cache->lock);
    Directory *dir = cache_directory(cache, ino);
    if (dir)
        return dir;
    dir = g_new(Directory, 1);
    *dir = (Directory){.ino = ino, .use.data = dir};
    g_hash_table_insert(cache->directories, &dir->ino, dir);
    g_queue_push_tail_link(&cache->used, &dir->use);
    return dir;
}

Node *cache_node(Cache *cache, uint64_t ino)
{
    return g_hash_table_lookup(cache->nodes, &ino);
}

static void mark_changed(Cache *cache, uint64_t ino)
{
    cache->changed[ino % CACHE_STRIPES] = ++cache->clock;
}

static bool has_changed(const Cache *cache, uint64_t ino, uint64_t ticket)
{
    return MAX(cache->changed[ino % CACHE_STRIPES], cache->forgotten) > ticket;
}

static void remove_node(Cache *cache, Node *node)
{
    if (!node)
        return;
    g_queue_unlink(&node->cover->nodes, &node->link);
    g_hash_table_remove(cache->nodes, &node->attr.ino);
    budget_release(&cache->account, CACHE_ITEM_BYTES);
    g_free(node->target);
    g_free(node);
}

static void empty_directory(Cache *cache, Directory *dir)
{
    assert_locked(&cache->lock);
    while (dir->nodes.head)
        remove_node(cache, dir->nodes.head->data);
    budget_release(&cache->account, dir->names ? g_hash_table_size(dir->names) * CACHE_ITEM_BYTES : 0);
    g_clear_pointer(&dir->names, g_hash_table_unref);
    dir->complete = false;
    dir->misses = 0;
    mark_changed(cache, dir->ino);
}

static void remove_directory(Cache *cache, Directory *dir)
{
    empty_directory(cache, dir);
    g_queue_unlink(&cache->used, &dir->use);
    g_hash_table_remove(cache->directories, &dir->ino);
    g_clear_pointer(&dir->sites, g_bytes_unref);
    g_free(dir);
}

void cache_shrink(Cache *cache)
{
    assert_locked(&cache->lock);
    if (budget_has_room(&cache->account, 0))
        return;
    for (GList *item = cache->used.head; item && !budget_has_room(&cache->account, cache->account.limit / 8);
         item = item->next)
        empty_directory(cache, item->data);
}

bool cache_find_name(const Directory *dir, const char *name, uint64_t *ino)
{
    const Name *known = dir->names ? g_hash_table_lookup(dir->names, name) : NULL;
    *ino = known ? known->ino : 0;
    return known || dir->complete;
}

void cache_set_name(Cache *cache, Directory *dir, const char *name, const Attr *attr)
{
    assert_locked(&cache->lock);
    if (!dir->names)
        dir->names = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, g_free);
    if (!attr && dir->complete) {
        if (g_hash_table_remove(dir->names, name))
            budget_release(&cache->account, CACHE_ITEM_BYTES);
        return;
    }
    size_t size = strlen(name) + 1;
    Name *known = g_malloc(sizeof(Name) + size);
    known->ino = attr ? attr->ino : 0;
    known->type = attr ? attr->mode & S_IFMT : 0;
    memcpy(known->name, name, size);
    if (g_hash_table_replace(dir->names, known->name, known))
        budget_charge(&cache->account, CACHE_ITEM_BYTES);
}

static Node *put(Cache *cache, const Attr *attr, Directory *cover, const char *target)
{
    cache->learned++;
    if (S_ISDIR(attr->mode)) {
        Directory *own = g_hash_table_lookup(cache->directories, &attr->ino);
        if (own)
            own->attr = *attr;
        return NULL;
    }
    Node *node = cache_node(cache, attr->ino);
    if (!node && !cover)
        return NULL;
    if (!node) {
        node = g_new(Node, 1);
        *node =
            (Node){.attr = *attr, .target = S_ISLNK(attr->mode) ? g_strdup(target) : NULL, .link.data = node};
        g_hash_table_insert(cache->nodes, &node->attr.ino, node);
        budget_charge(&cache->account, CACHE_ITEM_BYTES);
    }
    if (cover && cover != node->cover) {
        if (node->cover) {
            g_queue_unlink(&node->cover->nodes, &node->link);
            cover->promised_until_us = MAX(cover->promised_until_us, node->cover->promised_until_us);
        }
        node->cover = cover;
        g_queue_push_tail_link(&cover->nodes, &node->link);
    }
    g_assert(node->cover);
    node->attr = *attr;
    return node;
}

Node *cache_store(Cache *cache, const Attr *attr, Directory *cover, const char *target)
{
    assert_locked(&cache->lock);
    mark_changed(cache, attr->ino);
    if (attr->nlink)
        return put(cache, attr, cover, target);
    Directory *own = g_hash_table_lookup(cache->directories, &attr->ino);
    if (own)
        remove_directory(cache, own);
    remove_node(cache, cache_node(cache, attr->ino));
    return NULL;
}

static int64_t promise(const Cache *cache, Directory *dir)
{
    int64_t now_us = clock_boot_us();
    int64_t length_us = CLAMP(cache->valid_until_us - now_us, 0, PROMISE_US);
    dir->promised_until_us = now_us + length_us + PROMISE_MARGIN_US;
    return length_us;
}

static bool answer_for(Cache *cache, uint64_t ino, Answer *answer, char **target)
{
    const Node *node = cache_node(cache, ino);
    Directory *cover = node ? node->cover : cache_directory(cache, ino);
    if (!cover || (!node && !cover->attr.ino))
        return false;
    *answer = (Answer){.attr = node ? node->attr : cover->attr, .attr_valid_us = promise(cache, cover)};
    if (target)
        *target = g_strdup(node ? node->target : NULL);
    return true;
}

bool cache_look_up(Cache *cache, uint64_t dir, const char *name, Answer *answer)
{
    LOCK(cache);
    Directory *known = cache_is_valid(cache) ? cache_directory(cache, dir) : NULL;
    uint64_t ino = 0;
    *answer = (Answer){0};
    if (!known || !cache_find_name(known, name, &ino) || (ino && !answer_for(cache, ino, answer, NULL)))
        return false;
    answer->name_valid_us = promise(cache, known);
    return true;
}

bool cache_get(Cache *cache, uint64_t ino, Answer *answer, char **target)
{
    LOCK(cache);
    return cache_is_valid(cache) && answer_for(cache, ino, answer, target);
}

bool cache_list(Cache *cache, uint64_t dir, GArray *entries, Arena *arena)
{
    LOCK(cache);
    const Directory *known = cache_is_valid(cache) ? cache_directory(cache, dir) : NULL;
    if (!known || !known->complete)
        return false;
    GHashTableIter iterator;
    if (known->names)
        g_hash_table_iter_init(&iterator, known->names);
    for (const Name *name = NULL; known->names && g_hash_table_iter_next(&iterator, NULL, (void **)&name);)
        if (name->ino)
            g_array_append_vals(entries, &(DirEntry){arena_text(arena, name->name), name->ino, name->type},
                                1);
    return true;
}

uint64_t cache_neighbours(Cache *cache, uint64_t ino, unsigned count, GArray *attrs, unsigned *total)
{
    LOCK(cache);
    const Node *node = cache_node(cache, ino);
    if (!node)
        return 0;
    const GQueue *nodes = &node->cover->nodes;
    const GList *item = &node->link;
    for (unsigned i = 1; i <= count && i < nodes->length; i++) {
        item = item->next ? item->next : nodes->head;
        g_array_append_val(attrs, ((Node *)item->data)->attr);
    }
    *total = nodes->length;
    return node->cover->ino;
}

bool cache_wants_listing(Cache *cache, uint64_t dir, bool at_once)
{
    LOCK(cache);
    Directory *known = cache_is_valid(cache) ? cache_directory(cache, dir) : NULL;
    if (!known || known->complete || known->misses >= MISSES_BEFORE_LISTING)
        return false;
    /* Under an exclusive lease, knowing which names are free is what lets files be made without asking. */
    known->misses = known->sites || at_once ? MISSES_BEFORE_LISTING : known->misses + 1;
    return known->misses == MISSES_BEFORE_LISTING;
}

uint64_t cache_ticket(Cache *cache)
{
    LOCK(cache);
    return cache->clock;
}

bool cache_has_changed(Cache *cache, uint64_t ino, uint64_t ticket)
{
    LOCK(cache);
    return has_changed(cache, ino, ticket);
}

/* The directory, if the reply grants a lease on it and nothing has overtaken the reply. Leases are listed in
 * the order that their directories are met, so `*next` only moves forward. */
static Directory *granted(Cache *cache, uint64_t ticket, uint64_t dir, const uint64_t *leases, size_t count,
                          size_t *next)
{
    if (*next == count || leases[*next] != dir)
        return NULL;
    (*next)++;
    return has_changed(cache, dir, ticket) ? NULL : cache_add_directory(cache, dir);
}

static void learn(Cache *cache, uint64_t ticket, const Atlas__Attr *wire, Directory *cover)
{
    Attr attr = attr_from_wire(wire);
    if (cover && !has_changed(cache, attr.ino, ticket))
        put(cache, &attr, cover, bytes_text(wire->target));
}

void cache_put_found(Cache *cache, uint64_t ticket, uint64_t dir, const char *name, const Atlas__Found *found)
{
    LOCK(cache);
    size_t next = 0;
    Directory *parent = name ? granted(cache, ticket, dir, found->leases, found->n_leases, &next) : NULL;
    if (parent)
        cache_set_name(cache, parent, name,
                       found->attr ? &(Attr){.ino = found->attr->ino, .mode = found->attr->mode} : NULL);
    if (found->attr)
        learn(cache, ticket, found->attr,
              name && found->cover == dir
                  ? parent
                  : granted(cache, ticket, found->cover, found->leases, found->n_leases, &next));
    cache_shrink(cache);
}

bool cache_put_listing(Cache *cache, uint64_t ticket, const Atlas__Listing *listing, bool whole)
{
    LOCK(cache);
    size_t next = 0;
    Directory *dir = granted(cache, ticket, listing->dir->ino, listing->leases, listing->n_leases, &next);
    if (!dir)
        return false;
    learn(cache, ticket, listing->dir, dir);
    for (size_t i = 0; i < listing->n_entries; i++) {
        const Atlas__Attr *attr = listing->entries[i]->attr;
        cache_set_name(cache, dir, bytes_text(listing->entries[i]->name),
                       &(Attr){.ino = attr->ino, .mode = attr->mode});
        learn(cache, ticket, attr,
              S_ISDIR(attr->mode)
                  ? granted(cache, ticket, attr->ino, listing->leases, listing->n_leases, &next)
                  : dir);
    }
    dir->complete |= whole && !listing->more;
    cache_directory(cache, dir->ino);
    cache_shrink(cache);
    return true;
}

static void yield(Cache *cache, Batcher *batcher)
{
    assert_locked(&cache->lock);
    for (GList *item = cache->used.head; item; item = item->next)
        g_clear_pointer(&((Directory *)item->data)->sites, g_bytes_unref);
    cache->era++;
    cache->exclusive_used_us = 0;
    cache->grants_after_seq = batcher_post(batcher, &OP(YIELD, yield, &(Atlas__Yield)ATLAS__YIELD__INIT));
}

static void apply_leases(Cache *cache, const Atlas__Op *op, const Atlas__Result *result)
{
    for (size_t i = 0; i < result->n_leases; i++) {
        const Atlas__ExclusiveLease *lease = result->leases[i];
        cache->exclusive_used_us = clock_now_us();
        if (op->seq <= cache->grants_after_seq)
            continue;
        Directory *dir = cache_add_directory(cache, lease->dir);
        g_clear_pointer(&dir->sites, g_bytes_unref);
        dir->sites = g_bytes_new(lease->sites, lease->n_sites * sizeof(uint32_t));
        dir->complete |= op->kind_case == ATLAS__OP__KIND_MAKE && lease->dir == result->ino;
    }
}

static void apply_attr(Cache *cache, const Atlas__Result *result, const Atlas__Attr *wire)
{
    Attr attr = attr_from_wire(wire);
    Directory *cover = NULL;
    for (size_t i = 0; i < result->n_entries; i++) {
        const Atlas__EntryChange *entry = result->entries[i];
        Directory *dir = cache_directory(cache, entry->dir);
        if (dir && entry->ino == attr.ino) {
            cache_set_name(cache, dir, bytes_text(entry->name), &attr);
            cover = dir;
        }
    }
    /* One that has lost a name may have left the directory that covered it. */
    if (result->n_entries && !cover)
        remove_node(cache, cache_node(cache, attr.ino));
    Node *node = cache_node(cache, attr.ino);
    uint64_t generation = node ? node->attr.location.generation : 0;
    node = cache_store(cache, &attr, cover, bytes_text(wire->target));
    if (node && (result->n_entries || attr.location.generation != generation))
        node->private_era = 0;
    /* The result lacks what has been done here since its operation was queued. */
    if (cache->delegated_seq[attr.ino % CACHE_STRIPES] > result->seq) {
        Directory *own = cache_directory(cache, attr.ino);
        if (own)
            own->attr.ino = 0;
        remove_node(cache, node);
    }
}

void cache_apply(Cache *cache, Batcher *batcher, const Atlas__Op *op, const Atlas__Result *result)
{
    LOCK(cache);
    apply_leases(cache, op, result);
    for (size_t i = 0; i < result->n_entries; i++) {
        Directory *dir = cache_directory(cache, result->entries[i]->dir);
        if (dir && !result->entries[i]->ino)
            cache_set_name(cache, dir, bytes_text(result->entries[i]->name), NULL);
    }
    /* Opening a file to read it changes nothing. */
    bool changes = op->kind_case != ATLAS__OP__KIND_OPEN || op->open->write;
    for (size_t i = 0; changes && i < result->n_attrs; i++)
        apply_attr(cache, result, result->attrs[i]);
    if (result->yield)
        yield(cache, batcher);
    cache_shrink(cache);
}

void cache_set_replica(Cache *cache, uint64_t ino, const Atlas__Placed *placed)
{
    LOCK(cache);
    Node *node = cache_node(cache, ino);
    if (node && node->attr.location.object == placed->object && !node->attr.location.site) {
        node->attr.location.site = placed->site;
        node->attr.location.tag = placed->tag;
    }
}

void cache_set_location(Cache *cache, const Attr *attr)
{
    LOCK(cache);
    Node *node = cache_node(cache, attr->ino);
    if (node && location_same_bytes(&node->attr.location, &attr->location))
        node->attr.location = attr->location;
}

bool cache_lease_runs(Cache *cache)
{
    LOCK(cache);
    return cache_is_valid(cache);
}

void cache_extend(Cache *cache, int64_t until_us)
{
    LOCK(cache);
    cache->valid_until_us = until_us;
}

int64_t cache_recall(Cache *cache, Batcher *batcher, const Atlas__Recall *recall)
{
    LOCK(cache);
    cache->era++;
    if (!recall) {
        cache->valid_until_us = 0;
        cache->forgotten = ++cache->clock;
        cache->grants_after_seq = batcher_last_seq(batcher);
        int64_t until_us = cache->used.head ? clock_boot_us() + PROMISE_US + PROMISE_MARGIN_US : 0;
        while (cache->used.head)
            remove_directory(cache, cache->used.head->data);
        return until_us;
    }
    if (!recall->dir)
        return 0;
    cache->grants_after_seq = batcher_last_seq(batcher);
    mark_changed(cache, recall->dir);
    Directory *dir = cache_directory(cache, recall->dir);
    if (!dir)
        return 0;
    g_clear_pointer(&dir->sites, g_bytes_unref);
    if (recall->keep_shared)
        return 0;
    int64_t until_us = dir->promised_until_us;
    remove_directory(cache, dir);
    return until_us;
}

void cache_yield_if_idle(Cache *cache, Batcher *batcher)
{
    LOCK(cache);
    if (cache->exclusive_used_us && clock_now_us() - cache->exclusive_used_us > IDLE_YIELD_US)
        yield(cache, batcher);
}

void cache_forget(Cache *cache)
{
    LOCK(cache);
    cache->forgotten = ++cache->clock;
    for (GList *item = cache->used.head; item; item = item->next) {
        empty_directory(cache, item->data);
        ((Directory *)item->data)->attr.ino = 0;
    }
}

uint64_t cache_activity(Cache *cache)
{
    LOCK(cache);
    return cache->clock + cache->learned;
}
