/* What sealing and scrubbing ask of the catalog. An object is sealed when it is given its checksum.
 *
 * The lists are arrays of uint64_t in ascending order, and are empty if the catalog cannot be read. */
#pragma once

#include "mdm/catalog/catalog.h"

/* Returns false if the object is sealed already. */
bool checksums_seal(Store *store, uint64_t object, ProtobufCBinaryData checksum, uint64_t size);

GArray *checksums_list_unsealed(Catalog *catalog, uint64_t after, int64_t changed_before_ns, unsigned limit);
GArray *checksums_list_objects(Catalog *catalog, uint64_t after, unsigned limit);

/* The object of the replica that was verified longest ago, or 0. */
uint64_t checksums_least_recently_verified(Catalog *catalog);
