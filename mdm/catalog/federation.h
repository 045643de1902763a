/* The catalog's one row about the federation as a whole. */
#pragma once

#include "mdm/store/store.h"

/* Whether the catalog belongs to another federation than `id`. */
bool federation_differs(Store *store, const char *id);

/* When the catalog was last restored from a backup, or 0. */
int64_t federation_restored_ns(Store *store);

/* Inodes and objects take their numbers from one sequence. This is the first that nobody has. */
uint64_t federation_next_id(Store *store);

/* Makes sure that no number up to `id` will be handed out. */
void federation_skip_ids(Store *store, uint64_t id);
