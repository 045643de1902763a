#include "mdm/catalog/holds.h"

#include "mdm/catalog/schema.h"

#define ABANDON_HOLDS "INSERT INTO hold SELECT " ABANDONED_SESSION ", ino, ino, object, tag, 1, 0 FROM hold"
#define IF_WRITING " AND writing <> 0 AND object <> 0" UNLESS_TAKEN
#define THIS_HOLD " WHERE session = ?1 AND handle = ?2"
#define ID(id) INT((id).session), INT((id).handle)

bool holds_any(Store *store, uint64_t ino, bool writing)
{
    return store_number(store, "SELECT 1 FROM hold WHERE ino = ?1 AND writing >= ?2", INT(ino), INT(writing));
}

bool holds_any_other(Store *store, uint64_t ino, HoldId own, bool writing)
{
    return store_number(
        store, "SELECT 1 FROM hold WHERE ino = ?3 AND writing >= ?4 AND (session <> ?1 OR handle <> ?2)",
        ID(own), INT(ino), INT(writing));
}

void hold_put(Store *store, HoldId id, const Attr *attr, bool writing)
{
    store_run(store,
              "INSERT INTO hold VALUES(?1, ?2, ?3, ?4, ?5, ?6, 0) ON CONFLICT(session, handle) DO UPDATE"
              " SET ino = ?3, object = ?4, tag = ?5, writing = GREATEST(hold.writing, ?6)",
              ID(id), INT(attr->ino), INT(attr->location.object), INT(attr->location.tag), INT(writing));
}

static void release_replicas(Store *store, HoldId id)
{
    store_run(store, "DELETE FROM held_replica" THIS_HOLD, ID(id));
}

void hold_keep_replicas(Store *store, HoldId id, const Attr *attr)
{
    release_replicas(store, id);
    store_run(store,
              "INSERT INTO held_replica SELECT ?1, ?2, object, tag FROM replica WHERE state = " REPLICA_LIVE
              " AND object IN (SELECT object FROM extent WHERE ino = ?3 UNION SELECT ?4)",
              ID(id), INT(attr->ino), INT(attr->location.object));
}

void hold_allow(Store *store, HoldId id, uint64_t size)
{
    store_run(store, "UPDATE hold SET allowance = GREATEST(allowance, ?3)" THIS_HOLD, ID(id), INT(size));
}

void hold_release(Store *store, HoldId id)
{
    store_run(store, "DELETE FROM hold" THIS_HOLD, ID(id));
    release_replicas(store, id);
}

void holds_release_session(Store *store, uint64_t session)
{
    g_assert(session);
    store_run(store, ABANDON_HOLDS " WHERE session = ?1" IF_WRITING, INT(session));
    store_run(store, "DELETE FROM hold WHERE session = ?1", INT(session));
    store_run(store, "DELETE FROM held_replica WHERE session = ?1", INT(session));
}

uint64_t hold_written_file(Store *store, HoldId id)
{
    return store_number(store, "SELECT ino FROM hold" THIS_HOLD " AND writing <> 0", ID(id));
}

bool hold_writes_replica(Store *store, HoldId id, uint32_t tag)
{
    return store_number(store, "SELECT 1 FROM hold" THIS_HOLD " AND writing <> 0 AND tag = ?3", ID(id),
                        INT(tag));
}

void hold_abandon(Store *store, HoldId id)
{
    store_run(store, ABANDON_HOLDS THIS_HOLD IF_WRITING, ID(id));
}

void hold_add_abandoned(Store *store, const Attr *attr)
{
    store_run(store, "INSERT INTO hold VALUES(" ABANDONED_SESSION ", ?1, ?1, ?2, ?3, 1, 0)" UNLESS_TAKEN,
              INT(attr->ino), INT(attr->location.object), INT(attr->location.tag));
}

void hold_release_abandoned(Store *store, uint64_t ino)
{
    store_run(store, "DELETE FROM hold WHERE session = " ABANDONED_SESSION " AND handle = ?1", INT(ino));
}

void hold_set_stations(Store *store, const Attr *attr, bool writing)
{
    store_run(store, "DELETE FROM hold WHERE session = " STATION_SESSION " AND handle = ?1", INT(attr->ino));
    if (writing)
        store_run(store, "INSERT INTO hold VALUES(" STATION_SESSION ", ?1, ?1, ?2, ?3, 1, 0)", INT(attr->ino),
                  INT(attr->location.object), INT(attr->location.tag));
}

GArray *holds_list_abandoned(Catalog *catalog)
{
    return catalog_collect(catalog, "SELECT ino FROM hold WHERE session = " ABANDONED_SESSION);
}

SiteHolds *holds_sites_of_empty_files(Store *store, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT r.site, COUNT(*) FROM hold h CROSS JOIN object o ON o.id = h.object"
                            " CROSS JOIN replica r ON r.object = o.id AND r.state = " REPLICA_LIVE
                            " WHERE h.writing <> 0 AND o.size = 0 GROUP BY r.site");
    SiteHolds *sites = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, sites, *count, ((SiteHolds){rows_u32(rows, 0), rows_u64(rows, 1)}));
    return sites;
}
