#include "mdm/namespace/lineage.h"

#include "base/error.h"
#include "mdm/namespace/ops.h"
#include "placement/policy.h"

Atlas__Lineage *lineage_of_name(Store *store, uint64_t dir, ProtobufCBinaryData name, uint64_t ino,
                                Arena *arena)
{
    Atlas__Lineage *lineage = MESSAGE_NEW(arena, lineage);
    for (bool more = true; more;) {
        g_autoptr(Rows) own =
            store_select(store, "SELECT mode, uid, gid FROM inode WHERE ino = ?1", INT(ino));
        g_autoptr(Rows) above = store_select(store, "SELECT dir, name FROM entry WHERE ino = ?1", INT(dir));
        if (!rows_next(own))
            break;
        Atlas__Ancestor *step = MESSAGE_NEW(arena, ancestor);
        step->name = name;
        step->ino = S_ISDIR(rows_u32(own, 0)) ? ino : 0;
        step->mode = rows_u32(own, 0);
        step->uid = rows_u32(own, 1);
        step->gid = rows_u32(own, 2);
        MESSAGE_APPEND(arena, lineage, steps, step);
        more = rows_next(above);
        ino = dir;
        dir = more ? rows_u64(above, 0) : 0;
        name = more ? rows_copy(above, 1, arena) : name;
    }
    for (size_t low = 0, high = lineage->n_steps; low + 1 < high; low++, high--) {
        Atlas__Ancestor *step = lineage->steps[low];
        lineage->steps[low] = lineage->steps[high - 1];
        lineage->steps[high - 1] = step;
    }
    return lineage;
}

Atlas__Lineage *lineage_of_file(Store *store, uint64_t ino, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT dir, name FROM entry WHERE ino = ?1", INT(ino));
    return rows_next(rows) ? lineage_of_name(store, rows_u64(rows, 0), rows_copy(rows, 1, arena), ino, arena)
                           : MESSAGE_NEW(arena, lineage);
}

const char *lineage_path(const Atlas__Lineage *lineage, Arena *arena)
{
    GString *path = g_string_new(NULL);
    for (size_t i = 0; i < lineage->n_steps; i++)
        g_string_append(g_string_append_c(path, '/'), bytes_text(lineage->steps[i]->name));
    return arena_take(arena, g_string_free(path, FALSE));
}

/* Those of a directory that still exists, or else those that were kept when it was removed. */
static Atlas__SetXattrs *load_xattrs(Store *store, uint64_t dir, Arena *arena)
{
    Atlas__SetXattrs *set = MESSAGE_NEW(arena, set_xattrs);
    g_autoptr(Rows) rows = store_select(store,
                                        "SELECT name, value FROM xattr WHERE ino = ?1 UNION ALL SELECT name, "
                                        "value FROM trash_xattr WHERE dir = ?1",
                                        INT(dir));
    while (rows_next(rows)) {
        Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
        xattr->name = rows_copy(rows, 0, arena);
        xattr->value = rows_copy(rows, 1, arena);
        MESSAGE_APPEND(arena, set, xattrs, xattr);
    }
    g_autoptr(Rows) policy = store_select(store, "SELECT key, value FROM policy WHERE dir = ?1", INT(dir));
    while (rows_next(policy)) {
        Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
        xattr->name = bytes_of(arena_take(arena, g_strconcat(POLICY_PREFIX, rows_text(policy, 0), NULL)));
        xattr->value = bytes_of(arena_text(arena, rows_text(policy, 1)));
        MESSAGE_APPEND(arena, set, xattrs, xattr);
    }
    return set;
}

void lineage_keep_directory(Change *change, uint64_t dir)
{
    const Atlas__SetXattrs *set = load_xattrs(change->store, dir, change->arena);
    for (size_t i = 0; i < set->n_xattrs; i++)
        store_run(change->store, "INSERT INTO trash_xattr VALUES(?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING",
                  INT(dir), BLOB(set->xattrs[i]->name), BLOB(set->xattrs[i]->value), INT(clock_wall_ns()));
}

void lineage_forget_directories(Store *store)
{
    /* Only a file that was removed before a directory can have been in it. */
    if (store_number(store, "SELECT 1 FROM trash_xattr LIMIT 1"))
        store_run(store,
                  "DELETE FROM trash_xattr WHERE removed < COALESCE((SELECT MIN(removed) FROM trash), ?1)",
                  INT(INT64_MAX));
}

static Attr make_again(Change *change, Attr *parent, const Atlas__Ancestor *step)
{
    Attr dir = change_make_directory(change, parent, step->name,
                                     &(Attr){.mode = step->mode, .uid = step->uid, .gid = step->gid});
    if (step->ino)
        op_restore_xattrs(change, &dir, load_xattrs(change->store, step->ino, change->arena));
    return dir;
}

bool lineage_link(Change *change, const Atlas__Lineage *lineage, Attr *attr, GError **error)
{
    if (!lineage || !lineage->n_steps)
        return fail(error, ENOENT, "its name is not known");
    for (size_t i = 0; i < lineage->n_steps; i++)
        if (!name_check(lineage->steps[i]->name, error))
            return false;
    Attr dir = {0};
    change_load(change, ROOT_INO, &dir, NULL);
    for (size_t i = 0; i + 1 < lineage->n_steps; i++) {
        const Atlas__Ancestor *step = lineage->steps[i];
        uint64_t ino = entry_find(change->store, dir.ino, step->name);
        if (!ino)
            dir = make_again(change, &dir, step);
        else if (!change_load_directory(change, ino, &dir, error))
            return fail_prefix(error, "%s", bytes_text(step->name));
    }
    ProtobufCBinaryData name = lineage->steps[lineage->n_steps - 1]->name;
    if (entry_find(change->store, dir.ino, name))
        return fail(error, EEXIST, "another file has its name");
    change_link(change, &dir, name, attr);
    change_save(change, attr);
    change_save(change, &dir);
    return true;
}
