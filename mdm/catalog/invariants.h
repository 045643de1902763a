/* What must hold between the catalog's rows, and the repairs that need only a statement. */
#pragma once

#include "mdm/store/store.h"

typedef enum {
    VIOLATION_DANGLING_NAME,
    VIOLATION_LOST_NAME,
    VIOLATION_LINK_COUNT,
    VIOLATION_PARENT,
    VIOLATION_EXTENT_WITHOUT_OBJECT,
    VIOLATION_OBJECT_WITHOUT_FILE,
    VIOLATION_MISSING_PACK,
    VIOLATION_PACKED_AND_EXTENT,
    VIOLATION_VERSION_WITHOUT_FILE,
    VIOLATION_NO_FIRST_EXTENT,
    VIOLATION_NO_REPLICA,
    VIOLATION_QUOTA_COUNT,
    VIOLATION_COUNT
} Violation;

/* The inodes that have it, as uint64_t. For VIOLATION_QUOTA_COUNT it is every directory with a quota, since
 * only a recount can tell. */
GArray *invariants_search(Store *store, Violation violation);

void invariants_remove_dangling_names(Store *store, uint64_t dir);
void invariants_recount_links(Store *store, uint64_t ino);
void invariants_reset_parent(Store *store, uint64_t dir);
