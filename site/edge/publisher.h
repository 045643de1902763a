/* Making a site's own part of the feature graph from the paths in its chunks. */
#pragma once

#include "site/edge/ledger.h"

/* What was last made. Start with zeros. */
typedef struct {
    GBytes *graph;
    uint64_t holdings, limit_bytes;
    char *order;
    GHashTable *digests; /* of the holdings */
} Publisher;

bool publisher_is_current(const Publisher *publisher, const Ledger *ledger);

/* Reads only the new chunks, unless one has gone. Returns whether that was enough. */
bool publisher_update(Publisher *publisher, const Root *root, const Ledger *ledger);
