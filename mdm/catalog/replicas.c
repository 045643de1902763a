#include "mdm/catalog/replicas.h"

#include "base/clock.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/site_rows.h"

/* Sets of states. */
enum {
    LIVE = 1 << REPLICA_STATE_LIVE,
    COPYING = 1 << REPLICA_STATE_COPYING,
    RETIRED = 1 << REPLICA_STATE_RETIRED,
    DOOMED = 1 << REPLICA_STATE_DOOMED,
    STALE = 1 << REPLICA_STATE_STALE,
    DAMAGED = 1 << REPLICA_STATE_DAMAGED,
    ABSENT = 1 << REPLICA_STATE_ABSENT
};

/* The states that may follow each. A row may be deleted in any state, when its site or file is given up.
 *
 * Two functions stand outside the table, because they record what has happened to a file behind the
 * catalog's back: replicas_disown_at() and replica_record_found(). */
static const unsigned next_states[] = {
    [REPLICA_STATE_ABSENT] = COPYING | LIVE | RETIRED | DAMAGED,
    [REPLICA_STATE_COPYING] = LIVE | RETIRED | DOOMED,
    [REPLICA_STATE_LIVE] = STALE | DAMAGED | RETIRED,
    [REPLICA_STATE_STALE] = LIVE | DAMAGED | RETIRED,
    [REPLICA_STATE_DAMAGED] = LIVE | RETIRED,
    [REPLICA_STATE_RETIRED] = LIVE | DOOMED,
    [REPLICA_STATE_DOOMED] = 0,
};

bool replica_may_transition(ReplicaState from, ReplicaState to)
{
    return next_states[from] & 1U << to;
}

/* Returns `to` as a parameter, having asserted that it may follow each of the set `from`. */
static Value checked(unsigned from, ReplicaState to)
{
    for (unsigned state = 0; state < G_N_ELEMENTS(next_states); state++)
        g_assert(!(from & 1U << state) || replica_may_transition((ReplicaState)state, to));
    return INT(to);
}

#define THIS_REPLICA " WHERE object = ?1 AND tag = ?2"
#define ID(id) INT((id).object), INT((id).tag)
#define INT_OR_NULL(number) ((number) ? INT(number) : NO_INT)

ReplicaState replica_state(Store *store, ReplicaId id)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT state FROM replica" THIS_REPLICA, ID(id));
    return rows_next(rows) ? (ReplicaState)rows_u32(rows, 0) : REPLICA_STATE_ABSENT;
}

bool replica_has_live_sibling(Store *store, ReplicaId id)
{
    return store_number(
        store, "SELECT 1 FROM replica WHERE object = ?1 AND tag <> ?2 AND state = " REPLICA_LIVE, ID(id));
}

bool replica_is_on(Store *store, ReplicaId id, uint32_t site)
{
    return store_number(store, "SELECT 1 FROM replica" THIS_REPLICA " AND site = ?3", ID(id), INT(site));
}

bool replica_is_borrowed(Store *store, ReplicaId id)
{
    return store_number(store, "SELECT borrowed FROM replica" THIS_REPLICA, ID(id));
}

bool replica_is_stations(Store *store, ReplicaId id)
{
    return store_number(store, "SELECT 1 FROM replica r" THIS_REPLICA " AND " IS_STATIONS("r"), ID(id));
}

bool replicas_any_at(Store *store, uint32_t site, ProtobufCBinaryData path)
{
    return store_number(store, "SELECT 1 FROM replica WHERE site = ?1 AND path = ?2", INT(site), BLOB(path));
}

uint64_t replicas_object_at(Store *store, uint32_t site, ProtobufCBinaryData path)
{
    return store_number(store,
                        "SELECT object FROM replica WHERE site = ?1 AND path = ?2"
                        " AND state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED ")",
                        INT(site), BLOB(path));
}

bool replicas_any_kept_on(Store *store, uint64_t object, uint32_t site)
{
    return store_number(store,
                        "SELECT 1 FROM replica WHERE object = ?1 AND site = ?2"
                        " AND state IN (" REPLICA_LIVE ", " REPLICA_SPENT_STATES ")",
                        INT(object), INT(site));
}

uint64_t replicas_count_not_live(Store *store, uint32_t site)
{
    return store_number(store, "SELECT COUNT(*) FROM replica WHERE state <> " REPLICA_LIVE " AND site = ?1",
                        INT(site));
}

void replicas_add_up_bytes(Store *store, const uint32_t *sites, double *bytes, size_t count)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT r.site, LEAST(o.size, COALESCE(CAST(i.blocks AS NUMERIC) * ?1, o.size))"
                     " FROM replica r JOIN object o ON o.id = r.object LEFT JOIN inode i ON i.ino = o.ino"
                     " WHERE r.state = " REPLICA_LIVE " AND r.borrowed = 0",
                     INT(BLOCK_BYTES));
    while (rows_next(rows))
        for (size_t i = 0; i < count; i++)
            if (sites[i] == rows_u32(rows, 0))
                bytes[i] += (double)rows_u64(rows, 1);
}

bool replicas_find_stale(Store *store, uint64_t object, NewReplica *found, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT r.site, r.tag, r.path FROM replica r JOIN site s ON s.id = r.site"
                     " WHERE r.object = ?1 AND r.state = " REPLICA_STALE " AND s.mode <> ?2"
                     " ORDER BY r.verified DESC NULLS LAST",
                     INT(object), INT(SITE_REMOVED));
    if (!rows_next(rows))
        return false;
    *found = (NewReplica){
        .id = {object, rows_u32(rows, 1)}, .site = rows_u32(rows, 0), .path = rows_copy(rows, 2, arena)};
    return true;
}

uint64_t replicas_count_damaged(Store *store)
{
    return store_number(store, "SELECT COUNT(*) FROM replica WHERE " REPLICA_IS(REPLICA_DAMAGED));
}

#define INSERT_REPLICA                                                                             \
    "INSERT INTO replica(object, tag, site, state, generation, mtime, path, borrowed, stands_for)" \
    " VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)"

static void insert(Store *store, const char *sql, const NewReplica *replica, ReplicaState state)
{
    store_run(store, sql, ID(replica->id), INT(replica->site), checked(ABSENT, state),
              INT_OR_NULL(replica->generation), INT_OR_NULL(replica->mtime_ns),
              replica->path.len ? BLOB(replica->path) : NO_BYTES, INT(replica->borrowed),
              INT_OR_NULL(replica->stands_for));
}

void replica_add(Store *store, const NewReplica *replica, ReplicaState state)
{
    insert(store, INSERT_REPLICA, replica, state);
}

void replica_add_if_new(Store *store, const NewReplica *replica, ReplicaState state)
{
    insert(store, INSERT_REPLICA UNLESS_TAKEN, replica, state);
}

bool replicas_add_all(Store *store, const GPtrArray *files)
{
    g_auto(NewRows) rows = {0};
    Value live = checked(ABSENT, REPLICA_STATE_LIVE);
    for (unsigned i = 0; i < files->len; i++) {
        const Location *location = &((const Attr *)files->pdata[i])->location;
        if (location->site)
            new_rows_add(&rows, ID(*location), INT(location->site), live);
    }
    return store_insert_all(
        store, "INSERT INTO replica(object, tag, site, state) VALUES(?1, ?2, ?3, ?4)" UNLESS_TAKEN, &rows);
}

bool replica_transition(Store *store, ReplicaId id, ReplicaState from, ReplicaState to)
{
    g_assert(from != REPLICA_STATE_ABSENT);
    return store_change(store, "UPDATE replica SET state = ?4" THIS_REPLICA " AND state = ?3", ID(id),
                        INT(from), checked(1U << from, to));
}

bool replica_withdraw(Store *store, ReplicaId id, ReplicaState to, uint64_t generation)
{
    return store_change(
        store, "UPDATE replica SET state = ?3, generation = ?4" THIS_REPLICA " AND state = " REPLICA_LIVE,
        ID(id), checked(LIVE, to), INT(generation));
}

bool replica_finish_copy(Store *store, ReplicaId id, int64_t mtime_ns)
{
    return store_change(store,
                        "UPDATE replica SET state = ?3, mtime = ?4, verified = ?5" THIS_REPLICA
                        " AND state = " REPLICA_COPYING,
                        ID(id), checked(COPYING, REPLICA_STATE_LIVE), INT(mtime_ns), INT(clock_wall_ns()));
}

void replicas_doom_copies(Store *store)
{
    store_run(store, "UPDATE replica SET state = ?1 WHERE " REPLICA_IS(REPLICA_COPYING),
              checked(COPYING, REPLICA_STATE_DOOMED));
}

void replicas_retire_spent(Store *store, uint64_t object)
{
    store_run(store,
              "UPDATE replica SET state = ?2, generation = NULL"
              " WHERE object = ?1 AND state IN (" REPLICA_SPENT_STATES ")"
              " AND EXISTS(SELECT 1 FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE ")",
              INT(object), checked(STALE | DAMAGED, REPLICA_STATE_RETIRED));
}

void replica_revive(Store *store, ReplicaId id)
{
    store_run(store,
              "UPDATE replica SET state = ?3" THIS_REPLICA " AND state IN (" REPLICA_RETIRED
              ", " REPLICA_SPENT_STATES ")",
              ID(id), checked(RETIRED | STALE | DAMAGED, REPLICA_STATE_LIVE));
}

void replicas_outdate_others(Store *store, ReplicaId kept)
{
    store_run(store,
              "UPDATE replica SET generation = NULL, checksum = (SELECT checksum FROM object WHERE id = ?1),"
              " state = CASE WHEN state = " REPLICA_LIVE " AND borrowed = 0 THEN ?3 ELSE ?4 END"
              " WHERE object = ?1 AND tag <> ?2 AND state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED ")",
              ID(kept), checked(LIVE, REPLICA_STATE_STALE), checked(LIVE | DAMAGED, REPLICA_STATE_RETIRED));
}

void replica_forget_mtime(Store *store, ReplicaId id)
{
    store_run(store, "UPDATE replica SET mtime = NULL" THIS_REPLICA " AND mtime IS NOT NULL", ID(id));
}

void replicas_set_successor(Store *store, uint64_t object, uint64_t generation, uint64_t successor)
{
    /* A reader may still have a replica that an earlier move retired, with the same bytes. */
    store_run(store,
              "UPDATE replica SET generation = ?2, successor = ?3 WHERE object = ?1 AND borrowed = 0"
              " AND (state = " REPLICA_LIVE " OR (state = " REPLICA_RETIRED " AND generation = ?2))",
              INT(object), INT(generation), INT(successor));
}

void replicas_clear_successor(Store *store, uint64_t object)
{
    store_run(store, "UPDATE replica SET generation = NULL, successor = NULL WHERE object = ?1", INT(object));
}

#define RETIRE(store, objects, ...)                                                                    \
    store_run(store,                                                                                   \
              "UPDATE replica SET state = ?1 WHERE state NOT IN (" REPLICA_COPYING ", " REPLICA_DOOMED \
              ") AND " objects,                                                                        \
              checked(LIVE | STALE | DAMAGED, REPLICA_STATE_RETIRED), __VA_ARGS__)

void replicas_retire_of_object(Store *store, uint64_t object)
{
    RETIRE(store, "object = ?2", INT(object));
}

void replicas_retire_of_extents(Store *store, uint64_t ino, uint64_t first_start, uint64_t last_start)
{
    RETIRE(store, "object IN (SELECT object FROM extent WHERE ino = ?2 AND start BETWEEN ?3 AND ?4)",
           INT(ino), INT(first_start), INT(last_start));
}

void replicas_retire_of_chunks(Store *store, uint64_t ino, uint64_t first_segment)
{
    RETIRE(store, "object IN (SELECT object FROM chunk WHERE ino = ?2 AND segment >= ?3)", INT(ino),
           INT(first_segment));
}

void replica_set_verified(Store *store, ReplicaId id, int64_t mtime_ns)
{
    store_run(store, "UPDATE replica SET mtime = ?3, verified = ?4" THIS_REPLICA, ID(id), INT(mtime_ns),
              INT(clock_wall_ns()));
}

bool replica_heal(Store *store, ReplicaId id, uint64_t generation)
{
    return store_change(store,
                        "UPDATE replica SET state = ?3" THIS_REPLICA
                        " AND generation = ?4 AND state = " REPLICA_DAMAGED,
                        ID(id), checked(DAMAGED, REPLICA_STATE_LIVE), INT(generation));
}

void replicas_heal_stale(Store *store, uint64_t object, ProtobufCBinaryData checksum)
{
    store_run(store,
              "UPDATE replica SET state = ?3 WHERE object = ?1 AND checksum = ?2 AND state = " REPLICA_STALE
              " AND site NOT IN (SELECT site FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE ")",
              INT(object), BLOB(checksum), checked(STALE, REPLICA_STATE_LIVE));
}

bool replica_mark_lost_writes(Store *store, ReplicaId id)
{
    return store_change(store,
                        "UPDATE replica SET generation = NULL" THIS_REPLICA " AND generation IS NOT NULL"
                        " AND EXISTS(SELECT 1 FROM object WHERE id = ?1 AND checksum IS NULL)",
                        ID(id));
}

bool replica_has_lost_writes(Store *store, ReplicaId id)
{
    return store_number(
        store, "SELECT state = " REPLICA_DAMAGED " AND generation IS NULL FROM replica" THIS_REPLICA, ID(id));
}

bool replica_disown(Store *store, ReplicaId id)
{
    return store_change(store,
                        "UPDATE replica SET state = ?3, borrowed = 1" THIS_REPLICA
                        " AND state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED ")",
                        ID(id), checked(LIVE | DAMAGED, REPLICA_STATE_RETIRED));
}

/* Even a doomed one: the file at its path is now somebody else's, and must not be removed. */
void replicas_disown_at(Store *store, uint32_t site, ProtobufCBinaryData path)
{
    store_run(store,
              "UPDATE replica SET state = " REPLICA_RETIRED ", borrowed = 1, generation = NULL"
              " WHERE site = ?1 AND path = ?2",
              INT(site), BLOB(path));
}

void replicas_rename(Store *store, uint32_t site, ProtobufCBinaryData from, ProtobufCBinaryData to)
{
    store_run(store, "UPDATE replica SET path = ?3 WHERE site = ?1 AND path = ?2", INT(site), BLOB(from),
              BLOB(to));
}

void replicas_borrow(Store *store, uint64_t object)
{
    store_run(store, "UPDATE replica SET borrowed = 1 WHERE object = ?1 AND path IS NOT NULL", INT(object));
}

void replicas_take_over(Store *store, uint64_t adoption)
{
    store_run(store,
              "UPDATE replica SET borrowed = 0 WHERE borrowed <> 0 AND state = " REPLICA_LIVE
              " AND object IN (SELECT object FROM adopted WHERE adoption = ?1)",
              INT(adoption));
}

#define UNHELD_RETIRED                                                  \
    REPLICA_IS(REPLICA_RETIRED)                                         \
    " AND (object, tag) NOT IN (SELECT object, tag FROM hold UNION ALL" \
    " SELECT object, tag FROM held_replica)"

#define UNNEEDED                                                                                             \
    UNHELD_RETIRED " AND NOT " IS_STATIONS("r") " AND site NOT IN (SELECT site FROM station WHERE state <> " \
                                                "0)"

bool replicas_any_to_doom(Catalog *catalog)
{
    return catalog_number(catalog, "SELECT 1 FROM replica r WHERE " UNNEEDED " LIMIT 1");
}

void replicas_doom_unheld(Store *store)
{
    store_run(store, "DELETE FROM replica AS r WHERE " UNNEEDED
                     " AND path IS NOT NULL AND (borrowed <> 0 OR EXISTS(SELECT 1 FROM replica n"
                     " WHERE n.site = r.site AND n.path = r.path"
                     " AND n.state NOT IN (" REPLICA_RETIRED ", " REPLICA_DOOMED ")))");
    store_run(store, "UPDATE replica AS r SET state = ?1 WHERE " UNNEEDED,
              checked(RETIRED, REPLICA_STATE_DOOMED));
}

void replicas_doom_beside(Store *store, ReplicaId used, uint32_t site)
{
    store_run(
        store,
        "UPDATE replica SET state = ?4 WHERE object = ?1 AND tag <> ?2 AND site = ?3 AND " UNHELD_RETIRED,
        ID(used), INT(site), checked(RETIRED, REPLICA_STATE_DOOMED));
}

void replica_delete(Store *store, ReplicaId id)
{
    store_run(store, "DELETE FROM replica" THIS_REPLICA, ID(id));
}

void replicas_delete_of_object(Store *store, uint64_t object)
{
    store_run(store, "DELETE FROM replica WHERE object = ?1", INT(object));
}

void replicas_delete_of_file(Store *store, uint64_t ino)
{
    store_run(store, "DELETE FROM replica WHERE object IN (SELECT object FROM extent WHERE ino = ?1)",
              INT(ino));
}

void replicas_delete_on_site(Store *store, uint64_t object, uint32_t site)
{
    store_run(store, "DELETE FROM replica WHERE object = ?1 AND site = ?2", INT(object), INT(site));
}

void replicas_delete_transient(Store *store, uint32_t site)
{
    store_run(store,
              "DELETE FROM replica WHERE site = ?1 AND state <> " REPLICA_LIVE
              " AND state NOT IN (" REPLICA_SPENT_STATES ")",
              INT(site));
}

void replicas_reset_after_restore(Store *store)
{
    store_run(store, "DELETE FROM replica WHERE state <> " REPLICA_LIVE " AND state <> " REPLICA_DAMAGED);
    store_run(store, "DELETE FROM replica WHERE object IN (SELECT id FROM object"
                     " WHERE ino IN (SELECT ino FROM inode WHERE nlink = 0 AND trashed = 0))");
    store_run(store, "UPDATE replica SET generation = (SELECT generation FROM object WHERE id = object)");
}

void replica_record_found(Store *store, const NewReplica *replica)
{
    insert(store,
           INSERT_REPLICA " ON CONFLICT(object, tag) DO UPDATE SET state = ?4, generation = ?5, mtime = ?6",
           replica, REPLICA_STATE_LIVE);
}

void replicas_demote(Store *store, uint64_t object)
{
    store_run(store,
              "UPDATE replica SET state = CASE WHEN borrowed = 0 THEN ?2 ELSE ?3 END"
              " WHERE object = ?1 AND state = " REPLICA_LIVE,
              INT(object), checked(LIVE, REPLICA_STATE_STALE), checked(LIVE, REPLICA_STATE_RETIRED));
}

GArray *replicas_mark_missing(Store *store, uint32_t site)
{
    return store_collect(store,
                         "UPDATE replica AS r SET state = ?2, generation = " GENERATION_MISSING
                         " WHERE site = ?1 AND path IS NULL AND state IN (" REPLICA_LIVE
                         ", " REPLICA_SPENT_STATES ")"
                         " AND NOT EXISTS(SELECT 1 FROM found f WHERE f.object = r.object AND f.tag = r.tag)"
                         " AND (SELECT size > 0 OR checksum IS NOT NULL FROM object WHERE id = r.object)"
                         " AND NOT " IS_STATIONS("r") " RETURNING (SELECT ino FROM object WHERE id = object)",
                         INT(site), checked(LIVE | STALE, REPLICA_STATE_DAMAGED));
}
