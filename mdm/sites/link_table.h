/* The links by pair, as agents and clients have reported them. The table is only in memory: after a restart
 * they report them again. Thread-safe, and nothing here waits.
 *
 * A site's row has the copies that it has fetched. Clients at one address share a row, so that a command
 * which has only just started gains from what a mount beside it has learned. */
#pragma once

#include "dcm/link_meter.h"
#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* Whoever has some bytes or wants them: a site or a client. All zeros stands for the manager's machine. */
typedef struct {
    uint32_t site;
    const char *address;
    /* The client's. They say which sites are local, which its address cannot, since it may be a router's. */
    Atlas__SiteLink *const *links;
    size_t link_count;
} Position;

/* Takes in what the client that makes `call` says of its links. The result lasts as long as both do. */
Position link_table_hear_client(RpcCall *call, Atlas__SiteLink *const *links, size_t count);

void link_table_hear_site(Sites *sites, const char *name, Atlas__SiteLink *const *links, size_t count);

/* The link from `position` to each of `others`, or with LINK_RECEIVE from each of them, in `arena`. They
 * are as sites_list() gave them. */
Link *link_table_row(Sites *sites, Position position, LinkDirection direction,
                     Atlas__SiteStatus *const *others, size_t count, Arena *arena);

/* The same for one site. It has no rate if there is no such site. */
Link link_table_get(Sites *sites, Position position, LinkDirection direction, uint32_t other);

bool handle_list_links(RpcCall *call, GError **error);
