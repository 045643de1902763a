#include "mdm/namespace/reads.h"

#include "base/error.h"
#include "mdm/catalog/file_locks.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/scenes.h"
#include "mdm/catalog/tile_map.h"
#include "mdm/catalog/xattrs.h"

enum {
    /* A new TCP connection carries about this much in its first round trip. */
    MIN_COMPRESSED_BYTES = 16 << 10
};

bool reads_run(Read *read, uint64_t session, CatalogWork work, GError **error)
{
    Manager *manager = read->call->context;
    ProtobufCMessage *reply = read->call->reply;
    read->dirs = numbers_new();
    for (bool first = true;; first = false) {
        g_autoptr(GError) cause = NULL;
        read->ticket = leases_ticket(manager->leases);
        bool ok = catalog_read(manager->catalog, work, read, &cause);
        if (!first || !leases_await_writers(manager->leases, session, read->dirs, read->ticket))
            return ok || error_move(error, &cause);
        g_array_set_size(read->dirs, 0);
        if (reply)
            protobuf_c_message_init(reply->descriptor, reply);
    }
}

/* Runs the read, and lists in `*granted` the directories that the session now has a lease on. */
static bool read_and_grant(RpcCall *call, uint64_t session, CatalogWork work, uint64_t **granted,
                           size_t *count, GError **error)
{
    Manager *manager = call->context;
    Read read = {.call = call};
    bool ok = reads_run(&read, session, work, error);
    for (unsigned i = 0; ok && granted && session && i < read.dirs->len; i++) {
        uint64_t dir = g_array_index(read.dirs, uint64_t, i);
        if (leases_grant_shared(manager->leases, session, dir, read.ticket))
            ARENA_APPEND(call->arena, *granted, *count, dir);
    }
    g_array_unref(read.dirs);
    return ok;
}

static bool look_up(Store *store, void *context, GError **error)
{
    Read *read = context;
    const Atlas__LookupRequest *request = read->call->request;
    Atlas__Found *found = read->call->reply;
    Attr attr = {0};
    if (!name_check(request->name, error))
        return false;
    g_array_append_vals(read->dirs, &request->dir, 1);
    uint64_t ino = entry_find(store, request->dir, request->name);
    if (!ino)
        return inode_load_directory(store, request->dir, &attr, error) &&
               tile_map_add_nearby(store, request, found, read->dirs, read->call->arena, error);
    if (!inode_load(store, ino, &attr, error))
        return false;
    if (S_ISDIR(attr.mode))
        g_array_append_val(read->dirs, ino);
    found->attr = inode_to_wire(store, &attr, read->call->arena);
    found->cover = S_ISDIR(attr.mode) ? ino : request->dir;
    return tile_map_add_nearby(store, request, found, read->dirs, read->call->arena, error);
}

bool handle_lookup(RpcCall *call, GError **error)
{
    const Atlas__LookupRequest *request = call->request;
    Atlas__Found *found = call->reply;
    if (!read_and_grant(call, request->session, look_up, &found->leases, &found->n_leases, error))
        return false;
    for (size_t i = 0; i < found->n_nearby; i++) {
        Atlas__Listing *listing = found->nearby[i];
        for (size_t at = 0; at < found->n_leases && !listing->n_leases; at++)
            if (found->leases[at] == listing->dir->ino)
                MESSAGE_APPEND(call->arena, listing, leases, listing->dir->ino);
    }
    return true;
}

static bool load_covered(Store *store, Read *read, Attr *attr, GError **error)
{
    if (!inode_load(store, ((const Atlas__InodeRequest *)read->call->request)->ino, attr, error))
        return false;
    /* Only a file with one name is changed under a lease, so one cover says all. */
    inode_covers(store, attr, read->dirs);
    g_array_set_size(read->dirs, MIN(read->dirs->len, 1));
    return true;
}

static bool get_attr(Store *store, void *context, GError **error)
{
    Read *read = context;
    Atlas__Found *found = read->call->reply;
    Attr attr = {0};
    if (!load_covered(store, read, &attr, error))
        return false;
    found->attr = inode_to_wire(store, &attr, read->call->arena);
    found->cover = read->dirs->len ? g_array_index(read->dirs, uint64_t, 0) : 0;
    return true;
}

bool handle_get_attr(RpcCall *call, GError **error)
{
    const Atlas__InodeRequest *request = call->request;
    Atlas__Found *found = call->reply;
    return read_and_grant(call, request->session, get_attr, &found->leases, &found->n_leases, error);
}

static bool list(Store *store, void *context, GError **error)
{
    Read *read = context;
    Arena *arena = read->call->arena;
    const Atlas__ListRequest *request = read->call->request;
    Atlas__Listing *listing = read->call->reply;
    Attr dir = {0};
    if (!inode_load_directory(store, request->dir, &dir, error))
        return false;
    g_array_append_val(read->dirs, dir.ino);
    listing->dir = attr_to_wire(&dir, arena);
    read->call->compress =
        entries_list_page(store, dir.ino, request->after, listing, read->dirs, arena) > MIN_COMPRESSED_BYTES;
    return true;
}

bool handle_list(RpcCall *call, GError **error)
{
    const Atlas__ListRequest *request = call->request;
    Atlas__Listing *listing = call->reply;
    return read_and_grant(call, request->session, list, &listing->leases, &listing->n_leases, error);
}

static void add_policy(Store *store, uint64_t dir, Atlas__Xattrs *reply, Arena *arena)
{
    Policy policy = policies_load(store, dir, arena);
    for (PolicyKey key = 0; key < POLICY_KEY_COUNT; key++) {
        Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
        xattr->name = bytes_of(arena_take(arena, g_strconcat(POLICY_PREFIX, policy_key_name(key), NULL)));
        xattr->value = bytes_of(policy.values[key]);
        if (xattr->value.len)
            MESSAGE_APPEND(arena, reply, inherited, xattr);
    }
}

static bool get_xattrs(Store *store, void *context, GError **error)
{
    Read *read = context;
    Arena *arena = read->call->arena;
    Atlas__Xattrs *reply = read->call->reply;
    Attr attr = {0};
    if (!load_covered(store, read, &attr, error))
        return false;
    reply->xattrs = xattrs_load(store, attr.ino, &reply->n_xattrs, arena);
    if (S_ISDIR(attr.mode))
        add_policy(store, attr.ino, reply, arena);
    else
        scenes_add_xattrs(store, attr.ino, reply, arena);
    return true;
}

bool handle_get_xattrs(RpcCall *call, GError **error)
{
    const Atlas__InodeRequest *request = call->request;
    return read_and_grant(call, request->session, get_xattrs, NULL, NULL, error);
}

bool reads_answer(Store *store, RpcCall *call, GError **error)
{
    const ProtobufCMessageDescriptor *request = ((const ProtobufCMessage *)call->request)->descriptor;
    CatalogWork work = request == &atlas__lookup_request__descriptor ? look_up
                       : request == &atlas__list_request__descriptor ? list
                       : ((const ProtobufCMessage *)call->reply)->descriptor == &atlas__found__descriptor
                           ? get_attr
                           : get_xattrs;
    g_autoptr(GArray) dirs = numbers_new();
    return work(store, &(Read){.call = call, .dirs = dirs}, error);
}

bool handle_map_tiles(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    call->compress = true;
    Store *store = catalog_begin_read(manager->catalog);
    tile_map_draw(store, ((const Atlas__InodeRequest *)call->request)->ino, call->reply, call->arena);
    return catalog_end_read(manager->catalog, store, error);
}

bool handle_await_closes(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    g_autoptr(GArray) sessions = file_locks_closing_sessions(
        manager->catalog, ((const Atlas__InodeRequest *)call->request)->ino, error);
    for (unsigned i = 0; sessions && i < sessions->len; i++)
        leases_flush_session(manager->leases, g_array_index(sessions, uint64_t, i));
    return sessions;
}
