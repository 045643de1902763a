#include "mdm/catalog/pack_folders.h"

#include "mdm/catalog/inodes.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/policies.h"

Folders folders_new(Store *store, Arena *arena)
{
    return (Folders){store, arena, g_hash_table_new(g_int64_hash, g_int64_equal)};
}

void folders_clear(Folders *folders)
{
    g_clear_pointer(&folders->known, g_hash_table_unref);
}

/* Sets `*dir` to its parent, or 0. */
static Folder *read_folder(const Folders *folders, uint64_t *dir)
{
    g_autoptr(Rows) rows = store_select(folders->store,
                                        "SELECT i.mode, i.uid, i.gid, e.name, e.dir FROM inode i"
                                        " LEFT JOIN entry e ON e.ino = i.ino WHERE i.ino = ?1",
                                        INT(*dir));
    if (!rows_next(rows) || !S_ISDIR(rows_u32(rows, 0)) || (!rows_int(rows, 4) && *dir != ROOT_INO))
        return NULL;
    Folder folder = {.name = arena_text(folders->arena, rows_text(rows, 3)),
                     .ino = *dir,
                     .mode = rows_u32(rows, 0),
                     .uid = rows_u32(rows, 1),
                     .gid = rows_u32(rows, 2)};
    *dir = rows_u64(rows, 4);
    return arena_copy(folders->arena, &folder, sizeof(folder));
}

const Folder *folders_get(Folders *folders, uint64_t dir)
{
    g_autoptr(GSList) missing = NULL;
    const Folder *above = NULL;
    while (dir && !(above = g_hash_table_lookup(folders->known, &dir))) {
        missing = g_slist_prepend(missing, read_folder(folders, &dir));
        if (!missing->data)
            return NULL;
    }
    for (const GSList *item = missing; item; item = item->next) {
        Folder *folder = item->data;
        folder->parent = above;
        folder->policy = above ? above->policy : policy_defaults();
        policies_descend(folders->store, folder->ino, &folder->policy, folders->arena);
        folder_derive(folder);
        g_hash_table_insert(folders->known, &folder->ino, folder);
        above = folder;
    }
    return above;
}

static bool find_name(Folders *folders, uint64_t ino, Naming *naming)
{
    g_autoptr(Rows) rows =
        store_select(folders->store, "SELECT dir, name FROM entry WHERE ino = ?1", INT(ino));
    if (!rows_next(rows))
        return false;
    naming->name = arena_text(folders->arena, rows_text(rows, 1));
    naming->folder = folders_get(folders, rows_u64(rows, 0));
    naming->alone = !naming->version_of && !rows_next(rows);
    return true;
}

Naming folders_name(Folders *folders, uint64_t ino)
{
    Naming naming = {.name = ""};
    if (find_name(folders, ino, &naming))
        return naming;
    g_autoptr(Rows) rows =
        store_select(folders->store, "SELECT file, replaced FROM version WHERE ino = ?1", INT(ino));
    if (rows_next(rows)) {
        naming.version_of = rows_u64(rows, 0);
        naming.replaced_ns = rows_int(rows, 1);
        find_name(folders, naming.version_of, &naming);
    }
    return naming;
}

bool folders_all_pack(Folders *folders, uint64_t ino)
{
    g_autoptr(GArray) dirs = entries_directories(folders->store, ino, false);
    for (unsigned i = 0; i < dirs->len; i++) {
        const Folder *folder = folders_get(folders, g_array_index(dirs, uint64_t, i));
        if (!folder || !policy_packs(&folder->policy))
            return false;
    }
    return dirs->len;
}

void folders_finish_pack(Store *store, uint64_t pack)
{
    g_autoptr(Arena) arena = arena_new();
    g_auto(Folders) folders = folders_new(store, arena);
    g_autoptr(Rows) rows = store_select(store, "SELECT ino FROM packed WHERE pack = ?1", INT(pack));
    const Folder *folder = NULL;
    while (!folder && rows_next(rows))
        folder = folders_name(&folders, rows_u64(rows, 0)).folder;
    g_clear_pointer(&rows, rows_free);
    packs_finish(store, pack, folder ? folder->kind : 0);
}
