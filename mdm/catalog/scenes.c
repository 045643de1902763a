#include "mdm/catalog/scenes.h"

#include "base/error.h"
#include "geo/raster/facts.h"

#include <linux/limits.h>
#include <xxhash.h>

size_t scenes_find_sidecars(Store *store, uint64_t dir, const char *name, Sidecar found[SIDECAR_MAX_COUNT],
                            Arena *arena)
{
    if (sidecars_include(name))
        return 0;
    g_autofree char *prefix = sidecars_prefix(name);
    g_autofree char *beyond = g_strconcat(prefix, "\xff", NULL);
    g_autofree char *shared = sidecars_shared(name);
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT name, ino FROM entry WHERE dir = ?1 AND name > ?2 AND name < ?3"
        " UNION ALL SELECT name, ino FROM entry WHERE dir = ?1 AND name = ?4",
        INT(dir), BLOB(bytes_of(prefix)), BLOB(bytes_of(beyond)), BLOB(bytes_of(shared ? shared : "")));
    size_t count = 0;
    while (count < SIDECAR_MAX_COUNT && rows_next(rows)) {
        Attr attr = {0};
        if (sidecars_describe(rows_text(rows, 0)) && inode_load(store, rows_u64(rows, 1), &attr, NULL) &&
            S_ISREG(attr.mode) && attr.size && attr.size <= SIDECAR_MAX_BYTES)
            found[count++] = (Sidecar){arena_text(arena, rows_text(rows, 0)), attr};
    }
    return count;
}

Atlas__Hints *scenes_hints(Store *store, const Visit *file, GArray *sidecars, Arena *arena)
{
    Atlas__Hints *hints = MESSAGE_NEW(arena, hints);
    hints->access = (char *)file->policy->values[POLICY_ACCESS];
    hints->variables = (char *)file->policy->values[POLICY_VARIABLES];
    Sidecar found[SIDECAR_MAX_COUNT];
    for (size_t i = 0, count = scenes_find_sidecars(store, file->dir, file->name, found, arena); i < count;
         i++) {
        const Attr *attr = &found[i].attr;
        uint64_t state[] = {hints->sidecars, attr->ino, attr->size, (uint64_t)attr->mtime_ns,
                            attr->location.generation};
        hints->sidecars = XXH3_64bits_withSeed(state, sizeof(state), g_str_hash(found[i].name));
        if (sidecars)
            g_array_append_vals(sidecars, attr, 1);
    }
    return hints;
}

void scenes_add_xattrs(Store *store, uint64_t ino, Atlas__Xattrs *xattrs, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT description, (SELECT name FROM entry WHERE ino = ?1 ORDER BY name LIMIT 1) FROM organized"
        " WHERE ino = ?1 AND scene <> 0 AND (outdated = 0 OR chunk_count = 0)",
        INT(ino));
    g_autoptr(Scene) scene =
        rows_next(rows) ? scene_load(rows_bytes(rows, 0).data, rows_bytes(rows, 0).len, NULL) : NULL;
    json_auto_t *facts = scene ? facts_list(scene, rows_text(rows, 1)) : NULL;
    for (void *fact = json_object_iter(facts); fact; fact = json_object_iter_next(facts, fact)) {
        Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
        xattr->name =
            bytes_of(arena_take(arena, g_strconcat(POLICY_PREFIX, json_object_iter_key(fact), NULL)));
        xattr->value = bytes_of(arena_take(arena, facts_text(json_object_iter_value(fact))));
        if (xattr->value.len <= XATTR_SIZE_MAX)
            MESSAGE_APPEND(arena, xattrs, inherited, xattr);
    }
}

bool scenes_own_xattr(const char *name)
{
    return g_str_has_prefix(name, POLICY_PREFIX) && facts_include(name + strlen(POLICY_PREFIX));
}

bool scenes_check_xattr(Store *store, uint64_t ino, const Atlas__Xattr *xattr, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__Xattrs own = ATLAS__XATTRS__INIT;
    scenes_add_xattrs(store, ino, &own, arena);
    for (size_t i = 0; i < own.n_inherited; i++)
        if (bytes_equal(own.inherited[i]->name, xattr->name))
            return (!xattr->remove && bytes_equal(own.inherited[i]->value, xattr->value)) ||
                   fail(error, EPERM, "%s follows from the file's contents", bytes_text(xattr->name));
    return !xattr->remove || fail_code(error, ENODATA);
}
