/* Manager.Heartbeat: how a site joins, and stays known. */
#include "mdm/service/handlers.h"

#include "base/address.h"
#include "base/error.h"
#include "mdm/sites/members.h"
#include "mdm/sites/sites.h"
#include "mdm/views/ledgers.h"
#include "proto/site.pb-c.h"

#define RIVAL_TIMEOUT_US (2 * SECOND_US)

/* An agent that listens on every interface is reached where its heartbeat came from. */
static bool complete_address(RpcCall *call, char **address, GError **error)
{
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (!address_split(*address, &host, &port, error))
        return false;
    if (address_is_wildcard(host))
        *address = arena_take(call->arena, address_join(rpc_peer_host(call), port));
    return true;
}

static bool save_site(Store *store, void *site, GError **error G_GNUC_UNUSED)
{
    store_use_reserve(store);
    site_rows_register(store, site);
    return true;
}

/* An agent may take the place of one that no longer answers. */
static bool check_sole_agent(Sites *sites, const Atlas__SiteStatus *known, Arena *arena, GError **error)
{
    const Atlas__SiteReport *other = sites_call(
        sites, known->id, "Measure", MESSAGE_NEW(arena, measure_request), RIVAL_TIMEOUT_US, arena, NULL);
    return !other || other->boot != known->report->boot ||
           fail(error, EBUSY, "site %s already has an agent: process %u at %s", known->name, other->pid,
                known->report->rpc_address);
}

bool handle_heartbeat(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Sites *sites = manager->sites;
    Atlas__SiteReport report = *(const Atlas__SiteReport *)call->request;
    Atlas__SiteOrders *orders = call->reply;
    report.clock_ahead_ms = report.clock_ns ? report.clock_ns / 1000000 - clock_wall_ns() / 1000000 : 0;
    report.heard_ns = clock_wall_ns();
    link_table_hear_site(sites, call->peer.name, report.links, report.n_links);
    report.n_links = 0;
    if (!complete_address(call, &report.rpc_address, error) ||
        !complete_address(call, &report.http_address, error))
        return false;
    const Atlas__SiteStatus *known = sites_find(sites, call->peer.name, call->arena, NULL);
    SiteMode mode = known ? sites_mode(sites, known->id) : SITE_FRESH;
    if (mode == SITE_REMOVED)
        return fail(error, EPERM, "site %s has been removed: 'atlasctl site resume %s' lets it join again",
                    known->name, known->name);
    members_give_orders(manager->members, known ? known->id : 0, orders, call->arena);
    ledgers_give_orders(manager->ledgers, orders);
    sites_give_orders(sites, call->peer.name, &report, orders, call->arena);
    /* A directory is marked once, before it becomes a site. After that, a missing marker is a missing disk.
     */
    orders->mark = mode == SITE_FRESH && report.state == ATLAS__SITE_STATE__NO_MARKER;
    if (orders->mark)
        return true;
    SiteRow row = {.name = call->peer.name, .report = message_bytes(call->arena, &report)};
    if ((!known || known->report->boot != report.boot) &&
        ((known && !check_sole_agent(sites, known, call->arena, error)) ||
         !catalog_write(manager->catalog, save_site, &row, DURABLY, error)))
        return false;
    if (known && mode == SITE_FRESH && !sites_set_mode(sites, known->id, SITE_ACTIVE, error))
        return false;
    sites_take_heartbeat(sites, &row, call->peer.epoch, &report, call->arena);
    return true;
}
