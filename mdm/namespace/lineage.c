#include "mdm/namespace/lineage.h"

#include "base/error.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/ops.h"

Atlas__Lineage *lineage_of_name(Store *store, uint64_t dir, ProtobufCBinaryData name, uint64_t ino,
                                Arena *arena)
{
    Atlas__Lineage *lineage = MESSAGE_NEW(arena, lineage);
    for (Attr attr = {0}; inode_load(store, ino, &attr, NULL);) {
        Atlas__Ancestor *step = MESSAGE_NEW(arena, ancestor);
        step->name = name;
        step->ino = S_ISDIR(attr.mode) ? ino : 0;
        step->mode = attr.mode;
        step->uid = attr.uid;
        step->gid = attr.gid;
        MESSAGE_APPEND(arena, lineage, steps, step);
        ino = dir;
        dir = entry_of(store, ino, &name, arena);
        if (!dir)
            break;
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
    ProtobufCBinaryData name = {0};
    uint64_t dir = entry_of(store, ino, &name, arena);
    return dir ? lineage_of_name(store, dir, name, ino, arena) : MESSAGE_NEW(arena, lineage);
}

const char *lineage_path(const Atlas__Lineage *lineage, Arena *arena)
{
    GString *path = g_string_new(NULL);
    for (size_t i = 0; i < lineage->n_steps; i++)
        g_string_append(g_string_append_c(path, '/'), bytes_text(lineage->steps[i]->name));
    return arena_take(arena, g_string_free(path, FALSE));
}

static Attr make_again(Change *change, Attr *parent, const Atlas__Ancestor *step)
{
    Attr dir = change_make_directory(change, parent, step->name,
                                     &(Attr){.mode = step->mode, .uid = step->uid, .gid = step->gid});
    if (step->ino)
        op_restore_xattrs(change, &dir, xattrs_of_directory(change->store, step->ino, change->arena));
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
        if (!ino && !change_check_writable(change, &dir, error))
            return false;
        if (!ino)
            dir = make_again(change, &dir, step);
        else if (!change_load_directory(change, ino, &dir, error))
            return fail_prefix(error, "%s", bytes_text(step->name));
    }
    ProtobufCBinaryData name = lineage->steps[lineage->n_steps - 1]->name;
    if (!change_check_writable(change, &dir, error))
        return false;
    if (entry_find(change->store, dir.ino, name))
        return fail(error, EEXIST, "another file has its name");
    change_link(change, &dir, name, attr);
    change_save(change, attr);
    change_save(change, &dir);
    return true;
}
