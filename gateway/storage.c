#include "gateway/storage.h"

#include "base/error.h"
#include "client/namespace/places.h"
#include "client/namespace/xattrs.h"
#include "gateway/edits.h"

#include <inttypes.h>

/* An id has four bits. These are none of HDFS's own, but for the first, which is that of its default. */
const StoragePolicy storage_policies[] = {{7, "PLAIN"}, {3, "RECORDS"}, {4, "PACKED"},
                                          {6, "TILES"}, {8, "RASTER"},  {0}};

static const char *const reading_keys[] = {"lat",      "lon",      "time",      "time_format",
                                           "geometry", "encoding", "variables", "ignore",
                                           "scheme",   "access",   NULL};

static const StoragePolicy *policy_named(const char *name)
{
    const StoragePolicy *policy = storage_policies;
    while (policy->id && g_ascii_strcasecmp(policy->name, name) != 0)
        policy++;
    return policy->id ? policy : NULL;
}

bool storage_of(const Visitor *visitor, const Item *item, Storage *storage, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Policy policy;
    if (!places_policy(visitor->client, item_directory(item), &policy, arena, error))
        return false;
    const StoragePolicy *named = policy_named(policy.values[POLICY_LAYOUT]);
    *storage = (Storage){named ? named : storage_policies, (uint32_t)policy_number(&policy, POLICY_REPLICAS)};
    return true;
}

static void add_key(Atlas__SetXattrs *set, const char *key, const char *value, Arena *arena)
{
    Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
    xattr->name = bytes_of(arena_take(arena, g_strconcat(POLICY_PREFIX, key, NULL)));
    xattr->value = bytes_of(value ? arena_text(arena, value) : "");
    xattr->remove = !value;
    MESSAGE_APPEND(arena, set, xattrs, xattr);
}

/* It takes the same rights as through a mount. */
static bool set_keys(const Visitor *visitor, const Attr *dir, const char *path, Atlas__SetXattrs *set,
                     GError **error)
{
    if (dir->mode & S_ISVTX && dir->uid != visitor->user->uid)
        return fail(error, EPERM, "Permission denied: %s: only its owner sets a sticky directory's policy",
                    path);
    set->ino = dir->ino;
    return tree_check(visitor, dir, S_IWOTH, path, error) && xattrs_set(visitor->client, set, error) &&
           names_sync(visitor->client, 0, error);
}

static bool parse_policy(const char *name, Atlas__SetXattrs *set, Arena *arena, GError **error)
{
    g_auto(GStrv) words = g_strsplit(name, "+", -1);
    const StoragePolicy *policy = !*words                                  ? NULL
                                  : g_ascii_strcasecmp(*words, "HOT") == 0 ? storage_policies
                                                                           : policy_named(*words);
    if (!policy)
        return fail(error, EINVAL,
                    "there is no storage policy '%s': use PLAIN, RECORDS, PACKED, TILES or RASTER", name);
    add_key(set, "layout", arena_take(arena, g_ascii_strdown(policy->name, -1)), arena);
    for (char **word = words + 1; *word; word++) {
        char *equals = strchr(*word, '=');
        if (equals)
            *equals = '\0';
        if (!equals || !g_strv_contains(reading_keys, *word))
            return fail(error, EINVAL, "'%s' is not KEY=VALUE for a key that says how files are read", *word);
        add_key(set, *word, equals + 1, arena);
    }
    return true;
}

bool storage_set_policy(const Visitor *visitor, const char *path, const char *name, GError **error)
{
    g_auto(Item) item = {0};
    g_autoptr(Arena) arena = arena_new();
    Atlas__SetXattrs set = ATLAS__SET_XATTRS__INIT;
    if (!name)
        add_key(&set, "layout", NULL, arena);
    if ((name && !parse_policy(name, &set, arena, error)) ||
        !edit_find_existing(visitor, path, TREE_FOLLOW, &item, error))
        return false;
    return S_ISDIR(item.attr.mode) ? set_keys(visitor, &item.attr, path, &set, error)
                                   : fail(error, EINVAL, "%s: only a directory has a storage policy", path);
}

bool storage_set_replication(const Visitor *visitor, const char *path, uint64_t count, bool *done,
                             GError **error)
{
    g_auto(Item) item = {0};
    Storage storage;
    if (!edit_find_existing(visitor, path, TREE_FOLLOW, &item, error) ||
        !storage_of(visitor, &item, &storage, error))
        return false;
    *done = S_ISREG(item.attr.mode);
    if (!*done || count == storage.replication)
        return true;
    if (count < storage.replication)
        return fail(
            error, EINVAL,
            "%s: its whole directory has %u replicas: lower that with 'atlasctl policy set DIR replicas=N'",
            path, storage.replication);
    g_autoptr(Arena) arena = arena_new();
    Atlas__SetXattrs set = ATLAS__SET_XATTRS__INIT;
    add_key(&set, "replicas", arena_take(arena, g_strdup_printf("%" PRIu64, count)), arena);
    return set_keys(visitor, &item.dir, path, &set, error);
}
