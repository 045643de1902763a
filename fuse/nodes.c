#include "fuse/nodes.h"

#include "base/locks.h"
#include "client/views/views.h"
#include "fuse/kernel.h"
#include "fuse/requests.h"

#include <fcntl.h>

enum {
    REMEMBERED = 16384
};

static struct {
    GMutex lock;
    GHashTable *open;     /* id -> Node */
    GHashTable *replaced; /* inode number -> its id */
    int any_replaced;     /* atomic */
    /* What closed nodes have in the page cache, by id modulo the size. A collision only costs that cache. */
    struct {
        uint64_t id, version;
    } cached[REMEMBERED];
} nodes;

bool node_is_view(fuse_ino_t id)
{
    return id & VIEW_BIT;
}

uint64_t node_ino(fuse_ino_t id)
{
    return id % MAX_ID;
}

static fuse_ino_t current_id(uint64_t ino)
{
    const uint64_t *id = nodes.replaced ? g_hash_table_lookup(nodes.replaced, &ino) : NULL;
    return id ? *id : ino;
}

fuse_ino_t node_id(uint64_t ino)
{
    if (!g_atomic_int_get(&nodes.any_replaced))
        return ino;
    LOCK(&nodes);
    return current_id(ino);
}

static Node *find(fuse_ino_t id)
{
    assert_locked(&nodes.lock);
    if (!nodes.open)
        nodes.open = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    return g_hash_table_lookup(nodes.open, &id);
}

static void make_current(fuse_ino_t id)
{
    assert_locked(&nodes.lock);
    if (!nodes.replaced)
        nodes.replaced = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, g_free);
    g_hash_table_insert(nodes.replaced, g_memdup2(&(uint64_t){node_ino(id)}, sizeof(id)),
                        g_memdup2(&id, sizeof(id)));
    g_atomic_int_set(&nodes.any_replaced, true);
}

static void replace(fuse_ino_t id)
{
    while (find(id))
        id = (id + MAX_ID) & ~VIEW_BIT;
    make_current(id);
}

Node *node_open(fuse_ino_t id, File *file, int flags, bool *keep_cache)
{
    int fd = kernel_has_passthrough() ? file_pin(file) : -1;
    uint64_t version = file_version(file);
    LOCK(&nodes);
    Node *node = find(id);
    fuse_ino_t current = current_id(node_ino(id));
    if (id != current && (node || find(current)))
        return NULL;
    if (id != current)
        make_current(id);
    if (node && node->identity != file_identity(file)) {
        replace(id);
        return NULL;
    }
    if (!node) {
        node = g_new(Node, 1);
        *node = (Node){
            .id = id, .identity = file_identity(file), .backing = fd < 0 ? 0 : kernel_open_backing(fd)};
        if (nodes.cached[id % REMEMBERED].id == id)
            node->version = nodes.cached[id % REMEMBERED].version;
        g_hash_table_insert(nodes.open, &node->id, node);
    }
    node->mappable |= (flags & O_ACCMODE) == O_RDWR;
    /* The kernel drops a first open's pages by itself, later, so other opens cannot count on that. */
    *keep_cache = node->opens || (version && node->version == version);
    if (!node->opens++) {
        node->version = version;
        node->purged_version = *keep_cache ? version : 0;
    }
    return node;
}

void node_close(Node *node, File *file)
{
    uint64_t version = file_version(file);
    uint64_t next_version = file_next_version(file);
    LOCK(&nodes);
    g_assert(node->opens > 0);
    if (--node->opens)
        return;
    nodes.cached[node->id % REMEMBERED].id = node->id;
    nodes.cached[node->id % REMEMBERED].version =
        !node->backing && node->version == version ? next_version : 0;
    if (node->backing)
        kernel_close_backing(node->backing);
    g_hash_table_remove(nodes.open, &node->id);
}

bool node_is_mappable(const Node *node)
{
    LOCK(&nodes);
    return node->mappable;
}

void node_catch_up(Node *node, File *file)
{
    uint64_t version = file_version(file);
    /* Not `node->version`, which an open sets before the kernel has dropped its pages. */
    if (node->backing || __atomic_load_n(&node->purged_version, __ATOMIC_ACQUIRE) == version)
        return;
    requests_purge_pages(node->id);
    __atomic_store_n(&node->purged_version, version, __ATOMIC_RELEASE);
    LOCK(&nodes);
    node->version = version;
}

static const void *passed_through(fuse_ino_t id)
{
    const Node *node = find(id);
    return node && node->backing ? node->identity : NULL;
}

bool node_is_overtaken(fuse_ino_t id, Client *client)
{
    g_mutex_lock(&nodes.lock);
    const void *identity = passed_through(id);
    g_mutex_unlock(&nodes.lock);
    if (!identity || file_is_current(client, node_ino(id), identity))
        return false;
    LOCK(&nodes);
    if (passed_through(id) != identity)
        return false;
    if (id == current_id(node_ino(id)))
        replace(id);
    return true;
}

void node_write_back(fuse_ino_t id)
{
    g_mutex_lock(&nodes.lock);
    const Node *node = find(id);
    bool cached = node && node->mappable && !node->backing;
    g_mutex_unlock(&nodes.lock);
    if (cached)
        requests_purge_pages(id);
}

void node_mark_privileged(fuse_ino_t id)
{
    LOCK(&nodes);
    Node *node = find(id);
    if (node)
        g_atomic_int_set(&node->privileged, true);
}
