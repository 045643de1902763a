#include "mdm/catalog/trash_rows.h"

#include "base/clock.h"
#include "base/text.h"
#include "mdm/catalog/schema.h"

void trash_put(Store *store, uint64_t ino, const char *path, const Atlas__Lineage *lineage,
               const Policy *policy, Arena *arena)
{
    store_run(store, "DELETE FROM trash WHERE ino = ?1", INT(ino));
    store_run(store, "INSERT INTO trash VALUES(?1, ?2, ?3, ?4, CAST(?4 AS INTEGER) + ?5, ?6, ?7, ?8, ?9)",
              INT(ino), BLOB(bytes_of(path)), BLOB(message_bytes(arena, lineage)), INT(clock_wall_ns()),
              INT(policy_number(policy, POLICY_TRASH) * SECOND_NS), TEXT(policy->values[POLICY_REPLICAS]),
              TEXT(policy->values[POLICY_SITES]), TEXT(policy->values[POLICY_KEEP]),
              TEXT(policy->values[POLICY_EVICT_AFTER]));
    store_run(store, "UPDATE inode SET trashed = trashed | " KEPT_IN_TRASH " WHERE ino = ?1", INT(ino));
}

void trash_release(Store *store, uint64_t ino)
{
    store_run(store, "UPDATE inode SET trashed = trashed & ~" KEPT_IN_TRASH " WHERE ino = ?1", INT(ino));
    store_run(store, "DELETE FROM trash WHERE ino = ?1", INT(ino));
}

void trash_release_if_expired(Store *store, uint64_t ino)
{
    if (store_number(store, "SELECT expires <= ?2 FROM trash WHERE ino = ?1", INT(ino), INT(clock_wall_ns())))
        trash_release(store, ino);
}

GArray *trash_list_expired(Catalog *catalog, unsigned limit)
{
    return catalog_collect(catalog, "SELECT ino FROM trash WHERE expires <= ?1 LIMIT ?2",
                           INT(clock_wall_ns()), INT(limit));
}

void trash_list(Store *store, const Atlas__TrashRequest *request, Atlas__TrashPage *all, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT t.ino, t.path, i.size, t.removed, t.expires FROM trash t JOIN inode i ON i.ino = t.ino"
        " WHERE i.nlink = 0 AND ?1 IN (0, t.ino) ORDER BY t.path, t.removed DESC",
        INT(request->id));
    while (rows_next(rows)) {
        if (!text_path_is_within(rows_text(rows, 1), bytes_text(request->path)))
            continue;
        Atlas__TrashEntry *entry = MESSAGE_NEW(arena, trash_entry);
        entry->id = rows_u64(rows, 0);
        entry->path = rows_copy(rows, 1, arena);
        entry->size = rows_u64(rows, 2);
        entry->removed_ns = rows_int(rows, 3);
        entry->expires_ns = rows_int(rows, 4);
        MESSAGE_APPEND(arena, all, entries, entry);
    }
}

bool trash_load_lineage(Store *store, uint64_t ino, ProtobufCBinaryData *lineage, Arena *arena)
{
    return store_get(store, lineage, arena, "SELECT lineage FROM trash WHERE ino = ?1", INT(ino));
}
