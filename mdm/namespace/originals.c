#include "mdm/namespace/originals.h"

#include "base/paths.h"
#include "base/text.h"
#include "mdm/catalog/adoptions.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/sites/sites.h"

#include <errno.h>

void originals_attach(Store *store, Attr *attr, uint64_t object, const ReplicaInfo *original)
{
    attr->location =
        (Location){.object = object, .generation = 1, .tag = replica_new_tag(), .irregular = true};
    objects_attach(store, attr);
    attr->location.site = original->site;
    NewReplica replica = {.id = replica_at(&attr->location),
                          .site = original->site,
                          .path = original->path,
                          .borrowed = original->borrowed,
                          .mtime_ns = original->mtime_ns};
    replica_add(store, &replica, REPLICA_STATE_LIVE);
}

void originals_replace(Store *store, Attr *attr, uint64_t object, const ReplicaInfo *original)
{
    replicas_borrow(store, attr->location.object);
    objects_detach(store, attr->ino);
    originals_attach(store, attr, object, original);
}

/* Growth or a new time shows a write. Anything else that differs is damage, which a good copy may mend. */
static bool was_written(Change *change, const ObjectInfo *object, const ReplicaInfo *replica,
                        const Atlas__Sealed *sealed)
{
    if (sealed->size > object->size)
        return true;
    /* It was last written through a mount, and a crash of its site may have cut it short. */
    if (!replica->mtime_ns)
        return sealed->size < object->size && sealed->mtime_ns > object->changed_ns &&
               !sites_restarted_since(change->manager->sites, replica->site, object->changed_ns);
    if (sealed->mtime_ns == replica->mtime_ns)
        return false;
    /* Where checksums can tell, a file that has only been touched keeps its copies. */
    return sealed->size != object->size || !object->checksum.len || sealed->code == ETXTBSY ||
           (sealed->checksum.len && !bytes_equal(sealed->checksum, object->checksum));
}

/* So that adopting again knows this version, under each of its names, for the one that came from the site. */
static void remember(Change *change, const ReplicaInfo *original, const Attr *attr)
{
    const char *path = bytes_text(original->path);
    size_t count = 0;
    const Adoption *trees = adoptions_list(change->store, original->site, &count, change->arena);
    for (size_t i = 0; i < count; i++) {
        if (!text_path_is_within(path, trees[i].path))
            continue;
        const char *below = path + strlen(trees[i].path);
        adopted_save_contents(change->store, &trees[i], bytes_of(below + (*below == '/')), attr);
    }
}

bool originals_follow(Change *change, const ObjectInfo *object, const ReplicaInfo *replica,
                      const Atlas__Sealed *sealed)
{
    Store *store = change->store;
    bool described = !sealed->code || (sealed->code == ETXTBSY && sealed->mtime_ns);
    const ReplicaInfo *live = objects_replica_on(object, replica->site);
    Attr attr = {0};
    if (!replica->adopted || !live || live->tag != replica->tag || object->start || object->bounded ||
        !described || !was_written(change, object, replica, sealed) ||
        !change_load(change, object->ino, &attr, NULL) || attr.location.object != object->id)
        return false;
    ReplicaInfo original = *replica;
    original.mtime_ns = sealed->mtime_ns;
    attr.size = sealed->size;
    attr.blocks = sealed->blocks;
    attr.mtime_ns = sealed->mtime_ns;
    /* Whoever wrote it must not gain the privileges that its old contents had. */
    attr_set(&attr, &(Atlas__SetAttr){.fields = ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES}, change->time_ns);
    attr.xattrs -= xattr_remove(store, attr.ino, bytes_of("security.capability"));
    originals_replace(store, &attr, schema_take_ids(store, 1), &original);
    remember(change, &original, &attr);
    change_save(change, &attr);
    return true;
}
