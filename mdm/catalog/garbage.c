#include "mdm/catalog/garbage.h"

#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"

#define UNREFERENCED                                                                     \
    "nlink = 0 AND trashed = 0 AND NOT EXISTS(SELECT 1 FROM hold h WHERE h.ino = i.ino)" \
    " AND ino NOT IN (SELECT ino FROM job_input)"
#define EMPTY_PACKS \
    "SELECT id FROM pack WHERE stirred > 0 AND NOT EXISTS(SELECT 1 FROM packed WHERE pack = id)"

GArray *garbage_list_unreferenced(Catalog *catalog, unsigned limit)
{
    return catalog_collect(catalog, "SELECT ino FROM inode i WHERE " UNREFERENCED " LIMIT ?1", INT(limit));
}

bool garbage_is_unreferenced(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT 1 FROM inode i WHERE ino = ?1 AND " UNREFERENCED, INT(ino));
}

bool garbage_any_empty_pack(Catalog *catalog)
{
    return catalog_number(catalog, EMPTY_PACKS);
}

GArray *garbage_list_empty_packs(Store *store)
{
    return store_collect(store, EMPTY_PACKS);
}

DoomedReplica *garbage_list_doomed(Store *store, uint32_t site, ReplicaId after, unsigned limit,
                                   size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT object, tag, path FROM replica WHERE site = ?1 AND (object, tag) > (?2, ?3)"
                     " AND " REPLICA_IS(REPLICA_DOOMED) " ORDER BY object, tag LIMIT ?4",
                     INT(site), INT(after.object), INT(after.tag), INT(limit));
    DoomedReplica *replicas = NULL;
    for (*count = 0; rows_next(rows);) {
        ReplicaId id = {rows_u64(rows, 0), rows_u32(rows, 1)};
        DoomedReplica replica = {id, objects_path(rows_bytes(rows, 2), id.object, id.tag, arena)};
        ARENA_APPEND(arena, replicas, *count, replica);
    }
    return replicas;
}

uint64_t garbage_reserving_session(Store *store, uint64_t object)
{
    return store_number(store,
                        "SELECT CASE WHEN first + count > ?1 THEN session END FROM reservation"
                        " WHERE first <= ?1 ORDER BY first DESC LIMIT 1",
                        INT(object));
}

bool garbage_awaits_replica(Store *store, uint64_t object)
{
    return store_number(
        store, "SELECT 1 FROM object WHERE id = ?1 AND NOT EXISTS(SELECT 1 FROM replica WHERE object = ?1)",
        INT(object));
}
