#include "mdm/catalog/found.h"

#include "base/paths.h"
#include "mdm/catalog/schema.h"
#include "proto/attr.h"

#define THIS_REPLICA " WHERE object = ?1 AND tag = ?2"

GArray *found_list_pending_sites(Catalog *catalog, GError **error)
{
    return catalog_select(catalog, error, "SELECT id FROM site WHERE recovering <> 0");
}

bool found_all_compared(Catalog *catalog)
{
    return catalog_number(catalog, "SELECT restored = 0 FROM federation");
}

void found_add(Store *store, const Found *found)
{
    store_run(store, "INSERT INTO found VALUES(?1, ?2, ?3, ?4, ?5, ?6, NULL, 0)" UNLESS_TAKEN,
              INT(found->id.object), INT(found->id.tag), INT(found->site), INT(found->size),
              INT(found->blocks), INT(found->mtime_ns));
}

bool found_set_label(Store *store, uint32_t site, const Atlas__Label *label)
{
    g_autoptr(Arena) arena = arena_new();
    return store_change(store, "UPDATE found SET label = ?4" THIS_REPLICA " AND site = ?3",
                        INT(label->object), INT(label->tag), INT(site), BLOB(message_bytes(arena, label)));
}

bool found_clear(Catalog *catalog, uint32_t site, GError **error)
{
    return site ? catalog_run(catalog, LAZILY, error, "DELETE FROM found WHERE site = ?1", INT(site))
                : catalog_run(catalog, LAZILY, error, "DELETE FROM found");
}

Found *found_list(Store *store, ReplicaId after, bool labelled, unsigned limit, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT object, tag, site, size, blocks, mtime, label FROM found WHERE (object, tag) > (?1, ?2)"
        " AND (label IS NOT NULL) = (?3 <> 0) AND taken = 0 ORDER BY object, tag LIMIT ?4",
        INT(after.object), INT(after.tag), INT(labelled), INT(limit));
    Found *page = NULL;
    for (*count = 0; rows_next(rows);) {
        Found found = {.id = {rows_u64(rows, 0), rows_u32(rows, 1)},
                       .site = rows_u32(rows, 2),
                       .size = rows_u64(rows, 3),
                       .blocks = rows_u64(rows, 4),
                       .mtime_ns = rows_int(rows, 5)};
        if (labelled)
            found.label = message_unpack(arena, &atlas__label__descriptor, rows_bytes(rows, 6).data,
                                         rows_bytes(rows, 6).len, NULL);
        found.described =
            found.label && found.label->size == found.size && found.label->mtime_ns == found.mtime_ns;
        ARENA_APPEND(arena, page, *count, found);
    }
    return page;
}

void found_mark_taken(Store *store, ReplicaId id)
{
    store_run(store, "UPDATE found SET taken = 1" THIS_REPLICA, INT(id.object), INT(id.tag));
}

void found_list_unknown_packs(Store *store, GArray *replicas)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT object, site, tag FROM found f WHERE NOT EXISTS("
                            "SELECT 1 FROM replica r WHERE r.object = f.object AND r.tag = f.tag)");
    while (rows_next(rows)) {
        Location replica = {.object = rows_u64(rows, 0), .site = rows_u32(rows, 1), .tag = rows_u32(rows, 2)};
        if (replica_tag_is_pack(replica.tag))
            g_array_append_val(replicas, replica);
    }
}

bool found_look_up(Store *store, ReplicaId id, uint64_t *generation, int64_t *mtime_ns)
{
    g_autoptr(Rows) row = store_select(store, "SELECT generation, mtime FROM replica" THIS_REPLICA,
                                       INT(id.object), INT(id.tag));
    bool listed = rows_next(row);
    *generation = listed ? (uint64_t)MAX(rows_int(row, 0), 0) : 0;
    *mtime_ns = listed ? rows_int(row, 1) : 0;
    return listed;
}

void found_update_object(Store *store, const Found *found, uint64_t generation, int64_t restored_ns)
{
    store_run(store,
              "UPDATE object SET generation = ?2, size = ?3, checksum = ?4,"
              " changed = COALESCE(?5, LEAST(changed, ?6)) WHERE id = ?1",
              INT(found->id.object), INT(generation), INT(found->size),
              found->described ? BLOB(found->label->checksum) : NO_BYTES,
              found->described ? INT(MIN(found->label->changed_ns, restored_ns)) : NO_INT, INT(restored_ns));
}

uint64_t found_file_size(Store *store, uint64_t ino)
{
    return store_number(store,
                        "SELECT e.start + o.size FROM extent e JOIN object o ON o.id = e.object"
                        " WHERE e.ino = ?1 AND o.size > 0 ORDER BY e.start DESC",
                        INT(ino));
}

GArray *found_list_vanished(Store *store, unsigned limit)
{
    return store_collect(
        store,
        "SELECT DISTINCT o.ino FROM replica m JOIN object o ON o.id = m.object WHERE m.state <> " REPLICA_LIVE
        " AND m.state = " REPLICA_DAMAGED " AND m.generation = " GENERATION_MISSING
        " AND o.kind = " OBJECT_FILE
        " AND NOT EXISTS(SELECT 1 FROM extent e JOIN replica r ON r.object = e.object"
        " WHERE e.ino = o.ino AND r.generation IS DISTINCT FROM " GENERATION_MISSING ")"
        " UNION ALL SELECT p.ino FROM pack k CROSS JOIN packed p ON p.pack = k.id"
        " WHERE (SELECT MIN(CASE WHEN generation = " GENERATION_MISSING
        " THEN 1 ELSE 0 END) FROM replica WHERE object = k.id) = 1 LIMIT ?1",
        INT(limit));
}

void found_keep_pack_index(Store *store, uint64_t pack, ProtobufCBinaryData index)
{
    store_run(store, "UPDATE pack SET found_index = ?2 WHERE id = ?1", INT(pack), BLOB(index));
}

bool found_load_pack_index(Store *store, uint64_t pack, ProtobufCBinaryData *index, Arena *arena)
{
    return store_get(store, index, arena,
                     "SELECT k.found_index FROM pack k JOIN object o ON o.id = k.id WHERE k.id = ?1",
                     INT(pack));
}

GArray *found_list_packs(Catalog *catalog, GError **error)
{
    return catalog_select(catalog, error,
                          "SELECT k.id FROM pack k JOIN object o ON o.id = k.id"
                          " WHERE k.found_index IS NOT NULL ORDER BY o.changed");
}

void found_set_pack_checksum(Store *store, uint64_t pack, ProtobufCBinaryData checksum)
{
    store_run(store, "UPDATE object SET checksum = ?2 WHERE id = ?1 AND kind = " OBJECT_PACK, INT(pack),
              BLOB(checksum));
}
