#include "mdm/catalog/federation.h"

bool federation_differs(Store *store, const char *id)
{
    return store_number(store, "SELECT id <> ?1 FROM federation", TEXT(id));
}

int64_t federation_restored_ns(Store *store)
{
    return (int64_t)store_number(store, "SELECT restored FROM federation");
}

uint64_t federation_next_id(Store *store)
{
    return store_number(store, "SELECT next_id FROM federation");
}

void federation_skip_ids(Store *store, uint64_t id)
{
    store_run(store, "UPDATE federation SET next_id = ?1 + 1 WHERE next_id <= ?1", INT(id));
}
