#include "mdm/catalog/pack_queries.h"

#include "base/io.h"
#include "mdm/catalog/inodes.h"

/* Each query has the columns of PackEntry, in order, and one parameter. */
static PackEntry *list_entries(Store *store, const char *sql, uint64_t key, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, sql, INT(key));
    PackEntry *entries = NULL;
    for (*count = 0; rows_next(rows);) {
        PackEntry entry = {rows_u64(rows, 0), rows_u64(rows, 1), arena_text(arena, rows_text(rows, 2)),
                           rows_u64(rows, 3), rows_u64(rows, 4), rows_int(rows, 5),
                           rows_u64(rows, 6), rows_int(rows, 7)};
        ARENA_APPEND(arena, entries, *count, entry);
    }
    return entries;
}

PackEntry *packs_list_files_in(Store *store, uint64_t dir, size_t *count, Arena *arena)
{
    return list_entries(store,
                        "SELECT i.ino, i.size, e.name, p.pack, p.tile_group, i.nlink > 1, 0, 0 FROM entry e"
                        " CROSS JOIN inode i ON i.ino = e.ino LEFT JOIN packed p ON p.ino = i.ino"
                        " WHERE e.dir = ?1 AND " IS_REGULAR("i"),
                        dir, count, arena);
}

PackEntry *packs_list_versions_in(Store *store, uint64_t dir, size_t *count, Arena *arena)
{
    return list_entries(store,
                        "SELECT v.ino, i.size, e.name, p.pack, 0, 0, v.file, v.pending FROM entry e"
                        " CROSS JOIN version v ON v.file = e.ino CROSS JOIN inode i ON i.ino = v.ino"
                        " LEFT JOIN packed p ON p.ino = v.ino WHERE e.dir = ?1"
                        " ORDER BY e.name, v.replaced DESC",
                        dir, count, arena);
}

PackEntry *packs_list_members(Store *store, uint64_t pack, size_t *count, Arena *arena)
{
    return list_entries(store,
                        "SELECT i.ino, i.size, NULL, 0, 0, 0, 0, 0 FROM packed p"
                        " CROSS JOIN inode i ON i.ino = p.ino WHERE p.pack = ?1",
                        pack, count, arena);
}

void packs_list_packed_in(Store *store, uint64_t dir, GArray *inos)
{
    rows_append(inos, store_select(store,
                                   "SELECT p.ino FROM entry e CROSS JOIN packed p ON p.ino = e.ino"
                                   " WHERE e.dir = ?1 ORDER BY p.pack",
                                   INT(dir)));
}

void packs_list_all_directories(Store *store, GArray *dirs)
{
    rows_append(
        dirs, store_select(store, "SELECT DISTINCT e.dir FROM packed p CROSS JOIN entry e ON e.ino = p.ino"));
}

bool packs_load_loose_file(Store *store, uint64_t ino, LooseFile *file)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT o.id, i.size, i.blocks, o.changed, EXISTS(SELECT 1 FROM hold WHERE ino = ?1) FROM inode i"
        " CROSS JOIN extent e ON e.ino = i.ino CROSS JOIN object o ON o.id = e.object"
        " WHERE i.ino = ?1 AND e.start = 0 AND e.length = 0"
        " AND NOT EXISTS(SELECT 1 FROM replica WHERE object = o.id AND path IS NOT NULL)",
        INT(ino));
    if (!rows_next(rows))
        return false;
    *file = (LooseFile){rows_u64(rows, 0), rows_u64(rows, 1), rows_u64(rows, 2) * BLOCK_BYTES,
                        rows_int(rows, 3), rows_int(rows, 4)};
    return true;
}

uint64_t packs_find_former(Store *store, uint64_t ino)
{
    return store_number(store,
                        "SELECT p.pack FROM version v CROSS JOIN packed p ON p.ino = v.ino"
                        " WHERE v.file = ?1 ORDER BY v.replaced DESC",
                        INT(ino));
}

bool packs_any(Store *store)
{
    return store_number(store, "SELECT 1 FROM pack");
}

bool packs_in_use(Store *store)
{
    return store_number(store, "SELECT 1 FROM pack UNION ALL SELECT 1 FROM policy"
                               " WHERE key = 'layout' AND value IN ('packed', 'tiles')");
}

bool packs_is_mostly_unused(Store *store, uint64_t pack)
{
    return store_number(
        store,
        "SELECT 2 * (live.bytes + (o.size - k.data_bytes) * live.files / k.files) < o.size"
        " FROM pack k JOIN object o ON o.id = k.id, (SELECT SUM(size) bytes, SUM(files) files FROM"
        " (SELECT MAX(i.size) size, COUNT(*) files FROM packed p CROSS JOIN inode i ON i.ino = p.ino"
        " WHERE p.pack = ?1 GROUP BY p.start) body) live WHERE k.id = ?1"
        " AND (live.files < k.files OR 2 * live.bytes + ?2 < k.data_bytes)",
        INT(pack), INT(KIB));
}

SmallPack *packs_list_small(Store *store, uint64_t pack, uint64_t limit_bytes, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT k.id, o.size, (SELECT COUNT(*) FROM packed WHERE pack = k.id)"
        " FROM pack k CROSS JOIN object o ON o.id = k.id"
        " WHERE k.kind = (SELECT kind FROM pack WHERE id = ?1) AND k.stirred >= 0 AND o.size < ?2"
        " AND (SELECT size FROM object WHERE id = ?1) < ?2 ORDER BY o.size",
        INT(pack), INT(limit_bytes));
    SmallPack *packs = NULL;
    for (*count = 0; rows_next(rows);) {
        SmallPack small = {rows_u64(rows, 0), rows_u64(rows, 1), rows_u64(rows, 2)};
        ARENA_APPEND(arena, packs, *count, small);
    }
    return packs;
}

GArray *packs_list_marked(Catalog *catalog)
{
    return catalog_collect(catalog, "SELECT id FROM pack WHERE stirred > 0");
}

uint64_t packs_count_marks(Catalog *catalog, uint64_t pack)
{
    return catalog_number(catalog, "SELECT stirred FROM pack WHERE id = ?1", INT(pack));
}

void packs_end_review(Catalog *catalog, uint64_t pack, uint64_t marks)
{
    catalog_run(catalog, LAZILY, NULL,
                "UPDATE pack SET stirred = 0 WHERE id = ?1 AND stirred = ?2"
                " AND EXISTS(SELECT 1 FROM packed WHERE pack = ?1)",
                INT(pack), INT(marks));
}
