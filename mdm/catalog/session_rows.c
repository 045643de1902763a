#include "mdm/catalog/session_rows.h"

#include "mdm/catalog/schema.h"

uint64_t session_load_batch(Store *store, uint64_t session, uint64_t seq, ProtobufCBinaryData *reply,
                            Arena *arena)
{
    g_autoptr(Rows) rows = store_select(store, "SELECT seq, reply FROM session WHERE id = ?1", INT(session));
    uint64_t committed = rows_next(rows) ? rows_u64(rows, 0) : 0;
    if (committed && committed == seq)
        *reply = rows_copy(rows, 1, arena);
    return committed;
}

void session_save_batch(Store *store, uint64_t session, uint64_t seq, ProtobufCBinaryData reply)
{
    store_run(store,
              "INSERT INTO session(id, seq, reply) VALUES(?1, ?2, ?3)"
              " ON CONFLICT(id) DO UPDATE SET seq = ?2, reply = ?3",
              INT(session), INT(seq), BLOB(reply));
}

bool session_start_caching(Store *store, uint64_t session)
{
    store_run(store, "INSERT INTO session(id, caches) VALUES(?1, 1) ON CONFLICT(id) DO UPDATE SET caches = 1",
              INT(session));
    return store_number(store, "SELECT locks_lost FROM session WHERE id = ?1", INT(session));
}

void session_clear_lost_locks(Store *store, uint64_t session)
{
    store_run(store, "UPDATE session SET locks_lost = 0 WHERE id = ?1", INT(session));
}

void session_lapse(Store *store, uint64_t session)
{
    bool lost = store_change(store, "DELETE FROM file_lock WHERE session = ?1", INT(session));
    store_run(store, "UPDATE session SET caches = 0, locks_lost = GREATEST(locks_lost, ?2) WHERE id = ?1",
              INT(session), INT(lost));
}

void session_delete(Store *store, uint64_t session)
{
    store_run(store, "DELETE FROM session WHERE id = ?1", INT(session));
}

void session_add_reservation(Store *store, uint64_t session, uint64_t first, uint64_t count)
{
    store_run(store, "INSERT INTO reservation VALUES(?1, ?2, ?3)", INT(first), INT(count), INT(session));
}

void session_drop_reservations(Store *store, uint64_t session)
{
    store_run(store, "DELETE FROM reservation WHERE session = ?1", INT(session));
}

GArray *sessions_list_caching(Catalog *catalog, GError **error)
{
    return catalog_select(catalog, error, "SELECT id FROM session WHERE caches <> 0");
}

GArray *sessions_list_active(Catalog *catalog)
{
    return catalog_collect(catalog,
                           "SELECT id FROM session WHERE caches <> 0 UNION SELECT session FROM hold"
                           " WHERE session > " ABANDONED_SESSION " UNION SELECT session FROM file_lock");
}
