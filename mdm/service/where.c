/* The call that lists the replicas below a path. */
#include "mdm/service/handlers.h"

#include "mdm/replication/object_walk.h"
#include "mdm/sites/sites.h"

enum {
    LOCATIONS_PER_MESSAGE = 512
};

typedef struct {
    RpcCall *call;
    Arena *arena; /* of the message being filled */
    Atlas__Locations *message;
    const Atlas__SiteStatus *site; /* the last one looked up */
} Where;

static void add_locations(const Visit *file, const ObjectInfo *object, const char *geohash, void *context)
{
    Where *where = context;
    Manager *manager = where->call->context;
    const ReplicaInfo *replicas = object->live_count ? object->live : object->damaged;
    for (size_t i = 0; i < (object->live_count ? object->live_count : object->damaged_count); i++) {
        if (!where->site || where->site->id != replicas[i].site)
            where->site = sites_get(manager->sites, replicas[i].site, where->arena);
        if (!where->site)
            continue;
        Atlas__Location *location = MESSAGE_NEW(where->arena, location);
        location->site = where->site->name;
        location->path = bytes_copy(where->arena, replicas[i].path.data, replicas[i].path.len);
        location->start = object->start;
        location->size = object->size;
        location->kind = (char *)(object->pack     ? "pack"
                                  : object->bricks ? "bricks"
                                  : geohash        ? "chunk"
                                                   : "file");
        location->geohash = arena_text(where->arena, geohash);
        location->file = bytes_of(arena_text(where->arena, file->path));
        location->checksum = bytes_copy(where->arena, object->checksum.data, object->checksum.len);
        location->object_start = object->pack_start;
        location->damaged = !object->live_count;
        MESSAGE_APPEND(where->arena, where->message, locations, location);
    }
}

static void start_message(Where *where)
{
    g_clear_pointer(&where->arena, arena_free);
    where->arena = arena_new();
    where->message = MESSAGE_NEW(where->arena, locations);
    where->site = NULL;
}

static bool send_if_full(void *context, GError **error)
{
    Where *where = context;
    if (where->message->n_locations < LOCATIONS_PER_MESSAGE)
        return true;
    bool sent = rpc_send(where->call, where->message, error);
    start_message(where);
    return sent;
}

bool handle_where(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Where where = {.call = call};
    start_message(&where);
    leases_flush(manager->leases, false);
    ObjectWalk walk = {((const Atlas__PathRequest *)call->request)->path, add_locations, &where,
                       .after = send_if_full};
    bool ok = object_walk_run(manager, &walk, error) && rpc_send(call, where.message, error);
    arena_free(where.arena);
    return ok;
}
