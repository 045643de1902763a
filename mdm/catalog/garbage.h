/* Finding what can be removed. Lists of numbers are arrays of uint64_t. */
#pragma once

#include "mdm/catalog/replicas.h"

/* A file is unreferenced if nothing keeps it: no name, no hold, no job, and neither the trash nor a list of
 * versions. The list is empty if the catalog cannot be read. */
GArray *garbage_list_unreferenced(Catalog *catalog, unsigned limit);
bool garbage_is_unreferenced(Store *store, uint64_t ino);

/* Packs that have lost their last file. A failure to read gives false. */
bool garbage_any_empty_pack(Catalog *catalog);
GArray *garbage_list_empty_packs(Store *store);

typedef struct {
    ReplicaId id;
    ProtobufCBinaryData path;
} DoomedReplica;

/* A site's doomed replicas after `after`, in order. */
DoomedReplica *garbage_list_doomed(Store *store, uint32_t site, ReplicaId after, unsigned limit,
                                   size_t *count, Arena *arena);

/* The session that has reserved the number `object`, or 0. */
uint64_t garbage_reserving_session(Store *store, uint64_t object);

/* Whether the object exists, but no client has yet said where its replica is. */
bool garbage_awaits_replica(Store *store, uint64_t object);
