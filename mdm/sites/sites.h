/* The sites: what their agents last reported, what admins have overridden, and the way to call them.
 * Thread-safe. Only the functions that say so wait, or use the catalog. */
#pragma once

#include "mdm/catalog/objects.h"
#include "mdm/catalog/site_rows.h"
#include "mdm/core/manager.h"
#include "mdm/sites/link_table.h"
#include "placement/hours.h"
#include "proto/rpc.h"

/* What a replica on a site is worth. */
typedef enum {
    STANDING_GOOD,
    STANDING_LEAVING, /* the site is being drained */
    STANDING_AWAY,    /* it cannot be read, but not for `repair_after` yet, or it has homes */
    STANDING_LOST
} Standing;

Sites *sites_load(Manager *manager, Store *store);

/* For a station, which knows only of its own site, and takes that to be up. */
Sites *sites_new_own(Manager *manager, const char *name);

/* Waits, just after a start, until every site has been heard from or has had its chance. */
void sites_await_start(Sites *sites);

/* Tells the clients of sites that have fallen silent, and starts the probes and the saving that are due. Call
 * several times a second. */
void sites_watch(Sites *sites);

/* Says whether a site has home directories. Such a site is metered, and is never lost through silence. */
void sites_note_homes(Sites *sites, uint32_t id, bool any);

/* Whether the site dials out or has home directories. Routine work should spare its link. */
bool sites_is_metered(Sites *sites, uint32_t id);

/* What an admin allows the background copies to and from a site. All zeros for no limit. */
typedef struct {
    double rate;
    Hours hours;
} LinkLimits;

LinkLimits sites_link_limits(Sites *sites, uint32_t id);

/* Whether it is within those hours now. */
bool sites_is_open(Sites *sites, uint32_t id);

/* Stops using the site of that name, if there is one, without waiting for it to fall silent. */
void sites_shut_out(Sites *sites, const char *name);

/* Every site, in order of name, in `arena`. */
Atlas__SiteStatus **sites_list(Sites *sites, size_t *count, Arena *arena);

/* Lists the sites in a notice: all, or those that have changed since the call that set `*told`. After a
 * removal it lists all in any case. */
void sites_fill_notice(Sites *sites, bool only_changed, uint64_t *told, Atlas__Notice *notice, Arena *arena);

typedef struct {
    unsigned up, draining;
} SiteCounts;

SiteCounts sites_count(Sites *sites);

/* One site, or NULL. Finding by name fails with ENOENT. */
Atlas__SiteStatus *sites_get(Sites *sites, uint32_t id, Arena *arena);
Atlas__SiteStatus *sites_find(Sites *sites, const char *name, Arena *arena, GError **error);

/* A replica as the part of its file that ends at `end`, for an agent to read. */
Atlas__Part *sites_part(Sites *sites, const ObjectInfo *object, uint64_t end, const ReplicaInfo *replica,
                        Arena *arena);

/* Whether the site takes new data. */
bool sites_is_up(Sites *sites, uint32_t id);
bool sites_check_up(const Atlas__SiteStatus *site, GError **error);

/* Whether its objects can be read. */
bool sites_serves(Sites *sites, uint32_t id);
bool sites_check_serving(Sites *sites, uint32_t id, GError **error);
Standing sites_standing(Sites *sites, uint32_t id);

/* A number that differs once any site's standing does. */
uint64_t sites_digest(Sites *sites);

/* Whether the site's agent or the manager has started since then, and so may have lost what was not synced.
 */
bool sites_restarted_since(Sites *sites, uint32_t id, int64_t time_ns);

/* The latest such start, of any. */
int64_t sites_last_restart(Sites *sites);

void sites_add_backlog(Sites *sites, uint32_t id, uint64_t bytes);
/* The same for bytes that come from `writer`, which the site has had `elapsed_us` to work off already. */
void sites_add_written(Sites *sites, uint32_t id, Position writer, uint64_t bytes, int64_t elapsed_us);

/* Calls the site's agent and waits. Fails at once, with EIO, if it is silent or unreachable. */
void *sites_call(Sites *sites, uint32_t id, const char *method, const void *request, int64_t timeout_us,
                 Arena *arena, GError **error);

/* The same for a method whose replies stream. */
bool sites_stream(Sites *sites, uint32_t id, const char *method, const void *request, MessageSink take,
                  void *context, GError **error);

/* Sends the site its orders and takes its report, having had it time its resources if `thorough`. */
bool sites_measure(Sites *sites, uint32_t id, bool thorough, GError **error);

/* Takes in a report, and takes it on trust that the site can be reached. Of a site that is known, only the
 * row's name counts. `epoch` is that of the certificate that its agent has shown. */
void sites_take_report(Sites *sites, const SiteRow *row, uint32_t epoch, const Atlas__SiteReport *report,
                       Arena *arena);

/* The same for a heartbeat. A site at a new address is not used until a probe has reached it there. */
void sites_take_heartbeat(Sites *sites, const SiteRow *row, uint32_t epoch, const Atlas__SiteReport *report,
                          Arena *arena);

/* Adds what concerns its link to the orders for the site `name`, which has sent `report` and may be new. */
void sites_give_orders(Sites *sites, const char *name, const Atlas__SiteReport *report,
                       Atlas__SiteOrders *orders, Arena *arena);

bool handle_probe_sites(RpcCall *call, GError **error);

SiteMode sites_mode(Sites *sites, uint32_t id);

/* These use the catalog. Saving stores each site's last report and when it was heard, for the next start. */
bool sites_save(Sites *sites, GError **error);
bool sites_set_mode(Sites *sites, uint32_t id, SiteMode mode, GError **error);
bool sites_end_recovering(Sites *sites, uint32_t id, GError **error);
bool handle_set_site(RpcCall *call, GError **error);
