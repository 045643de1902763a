#include "mdm/namespace/trash.h"

#include "mdm/catalog/policies.h"
#include "mdm/catalog/trash_rows.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/lineage.h"

enum {
    MAX_EXPIRED_PER_COMMIT = 10000
};

void trash_consider(Change *change, uint64_t dir, ProtobufCBinaryData name, const Attr *attr)
{
    if (S_ISDIR(attr->mode) && attr->xattrs)
        xattrs_keep_for_trash(change->store, attr->ino, change->arena);
    if (!policies_in_use(change->manager, POLICY_TRASH) || attr->nlink != 1 ||
        !(S_ISREG(attr->mode) || S_ISLNK(attr->mode)))
        return;
    Store *store = change->store;
    Policy policy = policies_load(store, dir, change->arena);
    if (policy_number(&policy, POLICY_TRASH) * SECOND_NS < 1)
        return;
    const Atlas__Lineage *lineage = lineage_of_name(store, dir, name, attr->ino, change->arena);
    trash_put(store, attr->ino, lineage_path(lineage, change->arena), lineage, &policy, change->arena);
}

static bool release_expired(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    GArray *inos = context;
    store_use_reserve(store);
    for (unsigned i = 0; i < inos->len; i++)
        trash_release_if_expired(store, g_array_index(inos, uint64_t, i));
    xattrs_prune_kept(store);
    return true;
}

void trash_expire(Catalog *catalog)
{
    g_autoptr(GArray) inos = trash_list_expired(catalog, MAX_EXPIRED_PER_COMMIT);
    if (inos->len)
        catalog_write(catalog, release_expired, inos, LAZILY, NULL);
}
