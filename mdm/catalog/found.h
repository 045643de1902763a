/* What the sites hold, while a restored catalog is compared with them. The table `found` has a row for each
 * file among the objects of the sites that are being compared, and is empty otherwise. */
#pragma once

#include "mdm/catalog/replicas.h"
#include "proto/site.pb-c.h"

typedef struct {
    ReplicaId id;
    uint32_t site;
    uint64_t size, blocks;
    int64_t mtime_ns;
    const Atlas__Label *label; /* or NULL */
    bool described;            /* its size and time are still those in its label */
} Found;

/* The sites that have yet to be compared, as uint64_t, or NULL on failure. */
GArray *found_list_pending_sites(Catalog *catalog, GError **error);
/* Whether every site has been. A failure to read gives false. */
bool found_all_compared(Catalog *catalog);

/* Without its label. */
void found_add(Store *store, const Found *found);
/* Returns false if the site has no such replica. */
bool found_set_label(Store *store, uint32_t site, const Atlas__Label *label);
/* Forgets what was found on one site, or on all for 0. */
bool found_clear(Catalog *catalog, uint32_t site, GError **error);

/* Those after `after` that have not been taken, in order: either the ones with a label or the others. */
Found *found_list(Store *store, ReplicaId after, bool labelled, unsigned limit, size_t *count, Arena *arena);
void found_mark_taken(Store *store, ReplicaId id);
/* Appends the Location of each replica of a pack that the catalog lacks. */
void found_list_unknown_packs(Store *store, GArray *replicas);

/* What the catalog has of a replica: 0 for what it does not know. Returns false if it has no row. */
bool found_look_up(Store *store, ReplicaId id, uint64_t *generation, int64_t *mtime_ns);

/* Gives the object the size of `found`, and the checksum and time of its label if that describes it. The time
 * is never later than `restored_ns`. */
void found_update_object(Store *store, const Found *found, uint64_t generation, int64_t restored_ns);

/* Where the file's last extent that has any bytes ends. */
uint64_t found_file_size(Store *store, uint64_t ino);

/* The files whose bytes are on no site, as uint64_t. */
GArray *found_list_vanished(Store *store, unsigned limit);

/* A pack that was found keeps its index in the catalog until all its files have been made. */

void found_keep_pack_index(Store *store, uint64_t pack, ProtobufCBinaryData index);
/* Returns false if there is no such pack. */
bool found_load_pack_index(Store *store, uint64_t pack, ProtobufCBinaryData *index, Arena *arena);
/* Those that have one, the oldest first, as uint64_t; or NULL on failure. */
GArray *found_list_packs(Catalog *catalog, GError **error);
void found_set_pack_checksum(Store *store, uint64_t pack, ProtobufCBinaryData checksum);
