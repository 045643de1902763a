/* Directories wait in a queue rather than on the stack, so any depth will do. */
#include "mdm/catalog/walk.h"

#include "mdm/catalog/policies.h"

typedef struct {
    uint64_t ino;
    char *path;
    Policy policy;
    bool in_layout, ignored, denied;
} Pending;

typedef struct {
    Store *store;
    const Walk *walk;
    GQueue pending;
    GHashTable *linked; /* files with several names that have been visited */
} Walker;

static void free_pending(Pending *pending)
{
    g_free(pending->path);
    g_free(pending);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Pending, free_pending)

static bool meet(Walker *walker, const Pending *parent, const Attr *attr, const char *path, const char *name,
                 bool ignored, GError **error)
{
    const Walk *walk = walker->walk;
    bool denied = parent->denied || (walk->may_read && !walk->may_read(attr, walk->context));
    if (S_ISDIR(attr->mode)) {
        Pending *dir = g_new(Pending, 1);
        *dir = (Pending){attr->ino, g_strdup(path), parent->policy, parent->in_layout, ignored, denied};
        if (attr->xattrs)
            policies_descend(walker->store, attr->ino, &dir->policy, walk->arena);
        dir->in_layout |= policy_organizes(&dir->policy);
        if (walk->meet_directory)
            walk->meet_directory(
                &(Visit){path, name, *attr, &parent->policy, ignored, denied, false, parent->ino},
                &dir->policy, walk->context);
        g_queue_push_tail(&walker->pending, dir);
        return true;
    }
    if (!S_ISREG(attr->mode))
        return true;
    bool repeated =
        attr->nlink > 1 && !g_hash_table_add(walker->linked, g_memdup2(&attr->ino, sizeof(attr->ino)));
    Visit visit = {path, name, *attr, &parent->policy, ignored, denied, repeated, parent->ino};
    return walk->visit(walker->store, &visit, walk->context, error);
}

static bool enter(Walker *walker, const Pending *dir, GError **error)
{
    if (walker->walk->dirs)
        g_array_append_vals(walker->walk->dirs, &dir->ino, 1);
    g_autoptr(Rows) rows =
        store_select(walker->store,
                     "SELECT " INODE_COLUMNS ", e.name FROM entry e JOIN inode i ON i.ino = e.ino"
                     " WHERE e.dir = ?1 ORDER BY e.name",
                     INT(dir->ino));
    while (rows_next(rows)) {
        Attr attr = inode_from_row(walker->store, rows);
        const char *name = rows_text(rows, INODE_COLUMN_COUNT);
        g_autofree char *path = g_build_filename(dir->path, name, NULL);
        bool ignored = dir->ignored || (dir->in_layout && policy_ignores(&dir->policy, name));
        if (!(walker->walk->shallow && S_ISDIR(attr.mode)) &&
            !meet(walker, dir, &attr, path, name, ignored, error))
            return false;
    }
    return true;
}

bool walk_from(Store *store, const Walk *walk, const Attr *start, uint64_t dir, const char *path,
               GError **error)
{
    g_autoptr(GHashTable) linked = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_autofree char *name = g_path_get_basename(path);
    Walker walker = {.store = store, .walk = walk, .pending = G_QUEUE_INIT, .linked = linked};
    Pending above = {.ino = dir, .policy = policies_load(store, dir, walk->arena)};
    bool ok = meet(&walker, &above, start, path, name, false, error);
    while (walker.pending.length) {
        g_autoptr(Pending) next = g_queue_pop_head(&walker.pending);
        ok = ok && enter(&walker, next, error);
    }
    return ok;
}

bool walk_path(Store *store, const Walk *walk, ProtobufCBinaryData path, GError **error)
{
    Attr start = {0};
    Attr dir = {0};
    g_autofree char *clean = g_canonicalize_filename(bytes_text(path), "/");
    return inode_resolve(store, path, &start, &dir, error) &&
           walk_from(store, walk, &start, dir.ino, clean, error);
}

bool walk_ignores_directory(Store *store, uint64_t dir, Arena *arena)
{
    for (ProtobufCBinaryData name = {0}; !policies_is_set(store, dir, POLICY_LAYOUT);) {
        dir = entry_of(store, dir, &name, arena);
        if (!dir)
            return false;
        Policy above = policies_load(store, dir, arena);
        if (policy_ignores(&above, bytes_text(name)))
            return true;
    }
    return false;
}

void walk_list_directories(Store *store, uint64_t top, GArray *dirs)
{
    unsigned next = dirs->len;
    for (g_array_append_val(dirs, top); next < dirs->len; next++)
        rows_append(
            dirs,
            store_select(store,
                         "SELECT i.ino FROM inode d CROSS JOIN entry e ON e.dir = d.ino CROSS JOIN inode i"
                         " ON i.ino = e.ino WHERE d.ino = ?1 AND d.nlink > 2 AND " IS_DIRECTORY("i"),
                         INT(g_array_index(dirs, uint64_t, next))));
}

GArray *walk_list_layout_roots(Store *store, const char *layout, const char *other)
{
    return store_collect(store,
                         "SELECT dir FROM policy WHERE key = 'layout' AND value IN (?1, ?2) ORDER BY dir",
                         TEXT(layout), TEXT(other));
}
