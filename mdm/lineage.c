#include "mdm/lineage.h"

#include "base/error.h"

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
            dir = change_make_directory(change, &dir, step->name,
                                        &(Attr){.mode = step->mode, .uid = step->uid, .gid = step->gid});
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
