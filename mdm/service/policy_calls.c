/* The calls that show policies. */
#include "mdm/service/handlers.h"

#include "base/text.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/policies.h"
#include "mdm/core/manager.h"

typedef struct {
    const char *path;
    uint64_t ino;
} Directory;

static void add_values(Store *store, RpcCall *call, uint64_t dir, bool only_its_own)
{
    Atlas__Policy *reply = call->reply;
    uint64_t origins[POLICY_KEY_COUNT];
    Policy policy = policies_trace(store, dir, origins, call->arena);
    for (PolicyKey key = 0; key < POLICY_KEY_COUNT; key++) {
        if (only_its_own && origins[key] != dir)
            continue;
        Atlas__PolicyValue *value = MESSAGE_NEW(call->arena, policy_value);
        value->key = (char *)policy_key_name(key);
        value->value = (char *)policy.values[key];
        if (origins[key])
            value->origin = bytes_of(arena_take(call->arena, inode_path(store, origins[key])));
        char *warning = origins[key] ? policies_warning(store, &policy, key, call->arena) : NULL;
        value->warning = warning ? warning : value->warning;
        MESSAGE_APPEND(call->arena, reply, values, value);
    }
}

static bool find_directory(Store *store, const RpcCall *call, Attr *dir, GError **error)
{
    return inode_resolve(store, ((const Atlas__PathRequest *)call->request)->path, &(Attr){0}, dir, error);
}

static bool trace(Store *store, void *call, GError **error)
{
    Attr dir = {0};
    if (!find_directory(store, call, &dir, error))
        return false;
    add_values(store, call, dir.ino, false);
    return true;
}

static int compare_paths(const void *one, const void *other)
{
    return strcmp(((const Directory *)one)->path, ((const Directory *)other)->path);
}

static bool list(Store *store, void *context, GError **error)
{
    RpcCall *call = context;
    Attr top = {0};
    if (!find_directory(store, call, &top, error))
        return false;
    g_autofree char *top_path = inode_path(store, top.ino);
    g_autoptr(GArray) inos = policies_list_directories(store);
    g_autoptr(GArray) dirs = g_array_new(FALSE, FALSE, sizeof(Directory));
    for (unsigned i = 0; i < inos->len; i++) {
        uint64_t ino = g_array_index(inos, uint64_t, i);
        Directory dir = {arena_take(call->arena, inode_path(store, ino)), ino};
        if (text_path_is_within(dir.path, top_path))
            g_array_append_val(dirs, dir);
    }
    g_array_sort(dirs, compare_paths);
    for (unsigned i = 0; i < dirs->len; i++)
        add_values(store, call, g_array_index(dirs, Directory, i).ino, true);
    return true;
}

bool handle_get_policy(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    leases_flush(manager->leases, false);
    return catalog_read(manager->catalog, trace, call, error);
}

bool handle_list_policies(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    leases_flush(manager->leases, false);
    return catalog_read(manager->catalog, list, call, error);
}
