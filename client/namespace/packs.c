#include "client/namespace/packs.h"

#include "base/error.h"
#include "base/paths.h"
#include "client/objects/site_table.h"
#include "client/readcache/read_path.h"
#include "client/session/batcher.h"
#include "client/session/session.h"
#include "dcm/checksum.h"
#include "dcm/pack.h"

static Replica *write_replica(Client *client, const Location *location, const GByteArray *pack,
                              GError **error)
{
    Replica *replica = replica_open(client->session->site_table, location, NULL, REPLICA_CREATE, error);
    bool written = replica;
    for (size_t offset = 0; written && offset < pack->len; offset += TRANSFER_BLOCK_BYTES)
        written = replica_write(replica, pack->data + offset, MIN(TRANSFER_BLOCK_BYTES, pack->len - offset),
                                offset, error);
    if (written && replica_call(replica, OBJECT_CALL(SYNC), &(Atlas__ObjectState){0}, error))
        return replica;
    g_clear_pointer(&replica, replica_discard);
    return NULL;
}

/* Tries each site in turn. */
static Replica *place(Client *client, GBytes *sites, Location *location, const GByteArray *pack,
                      GError **error)
{
    g_autoptr(GArray) avoid = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(GError) refusal =
        g_error_new(ATLAS_ERROR, ENOSPC, "no site that it may go to is up and has room");
    while ((location->site = site_table_choose(client->session->site_table, sites, avoid, pack->len))) {
        g_clear_error(&refusal);
        location->tag = replica_new_pack_tag();
        Replica *replica = write_replica(client, location, pack, &refusal);
        if (replica)
            return replica;
        error_prefix(&refusal, "site %s", site_table_name(client->session->site_table, location->site));
        g_array_append_val(avoid, location->site);
    }
    error_move(error, &refusal);
    return NULL;
}

const Atlas__Result *packs_store(Client *client, Atlas__PackIndex *index, const uint8_t *const *contents,
                                 GBytes *sites, GByteArray *scratch, Arena *arena, GError **error)
{
    for (size_t i = 0; i < index->n_members; i++)
        if (!(index->members[i]->ino = session_new_id(client->session, error)))
            return NULL;
    Location location = {.object = session_new_id(client->session, error)};
    Replica *replica = location.object && pack_write(index, contents, scratch, arena, error)
                           ? place(client, sites, &location, scratch, error)
                           : NULL;
    if (!replica)
        return NULL;
    Atlas__Placed placed = location_to_placed(&location);
    Checksum checksum = checksum_bytes(scratch->data, scratch->len);
    Atlas__AddPack add = ATLAS__ADD_PACK__INIT;
    add = (Atlas__AddPack){add.base, &placed, scratch->len, {CHECKSUM_BYTES, checksum.bytes}, index};
    g_autoptr(GError) cause = NULL;
    const Atlas__Result *result =
        batcher_call(client->session->batcher, &OP(ADD_PACK, add_pack, &add), false, arena, &cause);
    /* After any other failure, the catalog may have it. */
    (error_is(cause, EDQUOT) || error_is(cause, ENOENT) ? replica_discard : replica_free)(replica);
    if (!result)
        error_move(error, &cause);
    return result;
}

bool packs_read(Client *client, const Attr *attr, void *buffer)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(Extents) extents =
        attr->location.pack_start ? extents_new(client->session->site_table, attr, NULL, NULL) : NULL;
    return extents && extents_open(extents, false, false, &error) &&
           read_path_read(client, extents, attr, false, buffer, attr->size, 0, &(bool){false}, &error) ==
               (ssize_t)attr->size;
}
