#include "mdm/catalog/checksums.h"

bool checksums_seal(Store *store, uint64_t object, ProtobufCBinaryData checksum, uint64_t size)
{
    return store_change(store,
                        "UPDATE object SET checksum = ?2, size = ?3 WHERE id = ?1 AND checksum IS NULL",
                        INT(object), BLOB(checksum), INT(size));
}

GArray *checksums_list_unsealed(Catalog *catalog, uint64_t after, int64_t changed_before_ns, unsigned limit)
{
    return catalog_collect(
        catalog,
        "SELECT id FROM object WHERE checksum IS NULL AND id > ?1 AND changed < ?2 ORDER BY id LIMIT ?3",
        INT(after), INT(changed_before_ns), INT(limit));
}

GArray *checksums_list_objects(Catalog *catalog, uint64_t after, unsigned limit)
{
    return catalog_collect(catalog, "SELECT id FROM object WHERE id > ?1 ORDER BY id LIMIT ?2", INT(after),
                           INT(limit));
}

uint64_t checksums_least_recently_verified(Catalog *catalog)
{
    return catalog_number(catalog,
                          "SELECT object FROM replica WHERE verified IS NOT NULL ORDER BY verified LIMIT 1");
}
