/* Clients' sessions as rows of the catalog. A row has the last batch that the session committed, so that none
 * is applied twice, and says whether the session caches, so that a restarted manager waits for its leases. */
#pragma once

#include "mdm/catalog/catalog.h"

/* Returns the highest sequence number that the session has committed. If that is `seq`, sets the packed
 * reply. */
uint64_t session_load_batch(Store *store, uint64_t session, uint64_t seq, ProtobufCBinaryData *reply,
                            Arena *arena);
void session_save_batch(Store *store, uint64_t session, uint64_t seq, ProtobufCBinaryData reply);

/* Records that it caches. Returns whether it has lost locks, and has yet to be told. */
bool session_start_caching(Store *store, uint64_t session);
void session_clear_lost_locks(Store *store, uint64_t session);
/* Records that it no longer caches, and drops its file locks. */
void session_lapse(Store *store, uint64_t session);
void session_delete(Store *store, uint64_t session);

/* The numbers that a session may give to new inodes and objects. */
void session_add_reservation(Store *store, uint64_t session, uint64_t first, uint64_t count);
void session_drop_reservations(Store *store, uint64_t session);

/* Those that cache, as uint64_t. NULL on failure. */
GArray *sessions_list_caching(Catalog *catalog, GError **error);
/* Those that cache, or have a hold or a lock. A failure gives none. */
GArray *sessions_list_active(Catalog *catalog);
